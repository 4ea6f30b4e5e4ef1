"""Move work out of the loop over paths, by gathering the factors and the terms that all paths share.

Only rounding changes. No product is multiplied out over a sum, so a difference that is exactly zero stays so, and the
argument of a root, a comparison or any other function is computed exactly as it was written.
"""

from collections import Counter
from collections.abc import Iterable
from typing import ClassVar

from malgpro.engines.graph import Graph, Node, Tier

# Σ coefficient · term, as {term: coefficient}. Paths share the coefficients, and the term `one` holds the offset.
Form = dict[Node, Node]


class Algebra:
    """The forms of `roots`. `states` are the roots that the kernel stores, and so each is one term for its users."""

    # The arguments that must be left as written. For an operation that is not listed, all of them.
    AS_WRITTEN: ClassVar[dict[str, tuple[int, ...]]] = {
        "add": (),
        "sub": (),
        "neg": (),
        "mul": (),
        "div": (1,),
        "where": (0,),
        "product": (),
        "element": (),
    }

    def __init__(self, graph: Graph, roots: list[Node], states: list[Node]) -> None:
        self.graph, self._forms = graph, dict[Node, Form]()
        nodes, stored, exact = along_paths(roots), set(states), set[Node]()
        uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
        for node in reversed(nodes):
            if node in stored:
                exact.discard(node)
            loose = node not in exact and node.op in self.AS_WRITTEN
            exact.update([node.args[i] for i in self.AS_WRITTEN[node.op]] if loose else node.args)
        for node in nodes:
            form = {self._rebuilt(node): graph.one} if node in exact else self._expand(node)
            # A sum that is used twice is computed once, rather than copied into both users.
            whole = node in stored or (len(form) > 1 and uses[node] > 1)
            self._forms[node] = self._single(self.build(form)) if whole else form

    def form(self, node: Node) -> Form:
        return self._forms[node] if node.tier == Tier.PATH else self._single(node)

    def value(self, node: Node) -> Node:
        return self.build(self.form(node))

    def build(self, form: Form) -> Node:
        total = self.graph.zero
        for term, coefficient in sorted(form.items(), key=lambda item: self.order(*item)):
            total = total + coefficient * term
        return total

    def order(self, term: Node, coefficient: Node) -> tuple[int, ...]:
        """Terms with no coefficient come first, so that each of the others is one fused multiply-add."""
        return (self.graph.one not in (term, coefficient),)

    def _single(self, node: Node) -> Form:
        return {node: self.graph.one} if node.tier == Tier.PATH else {self.graph.one: node}

    def _rebuilt(self, node: Node) -> Node:
        return node.with_args(*map(self.value, node.args))

    def _factored(self, node: Node) -> tuple[Node, Node]:
        """(term, coefficient)."""
        form = self.form(node)
        return next(iter(form.items())) if len(form) == 1 else (self.build(form), self.graph.one)

    def _expand(self, node: Node) -> Form:
        if node.op in ("add", "sub", "neg"):
            form = {} if node.op == "neg" else dict(self.form(node.args[0]))
            for term, coefficient in self.form(node.args[-1]).items():
                form[term] = form.get(term, self.graph.zero) + (coefficient if node.op == "add" else -coefficient)
            return form
        if node.op == "mul":
            (left, a), (right, b) = map(self._factored, node.args)
            return {left * right: a * b}
        if node.op == "div":
            term, coefficient = self._factored(node.args[0])
            return {term / self.value(node.args[1]): coefficient}
        return self._single(self._rebuilt(node))


def along_paths(roots: Iterable[Node], known: Iterable[Node] = ()) -> list[Node]:
    """The values that differ from path to path and are needed for `roots`, each after its arguments."""
    pending, stop, found = list(roots), set(known), set[Node]()
    while pending:
        node = pending.pop()
        if node.tier == Tier.PATH and node not in found and node not in stop:
            found.add(node)
            pending += node.args
    return sorted(found, key=lambda node: node.index)


def depending(nodes: list[Node], sources: Iterable[Node]) -> set[Node]:
    """The sources, and those of `nodes` that depend on one. Each node must come after its arguments."""
    found = set(sources)
    for node in nodes:
        if found.intersection(node.args):
            found.add(node)
    return found
