"""Take the sum over paths as early as linearity allows, so that what follows is done once rather than for each path."""

from malgpro.engines.algebra import Form, along_paths, depending
from malgpro.engines.graph import Graph, Node, Tier

_LINEAR = ("add", "sub", "neg", "product", "element")


class NotLinear(Exception):
    """The carry meets a factor that differs from path to path."""


class Totals:
    """`terms` maps each value that the kernel has to sum to the input that stands for its sum."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.terms = graph, dict[Node, Node]()
        self._sums: dict[Node, Node] = {}

    def of_form(self, form: Form) -> Form:
        return {self._through_products(term): factor for term, factor in form.items()}

    def through_carry(self, carry: list[Node], gradient: list[Node], states: list[Node]) -> list[list[Node]]:
        """The sums of both, with the input "carry" as the sum of the paths' carries.

        That works if the flow is the same on all paths, as it is for linear dynamics with noise that ignores the state.
        The state's components are the first terms, so the sums of the next `states` are among the next step's totals.
        """
        nodes = along_paths([*carry, *gradient], states)
        carries = [node for node in nodes if node.op == "input" and node.value[0] == "carry"]
        if not all(_linear(node) for node in depending(nodes, carries) if node.args):
            raise NotLinear
        self._sums = {node: node for node in carries}
        for i, state in enumerate(states):
            self._sum(self.graph.input("x", i, Tier.PATH))
            if state.tier == Tier.PATH and state.args:
                self._sums[state] = self.graph.input("next_totals", i, Tier.PATH)
        sums = self.of_parts([*carry, *gradient], states)
        return [sums[: len(carry)], sums[len(carry) :]]

    def of_parts(self, roots: list[Node], known: list[Node]) -> list[Node]:
        """The sums of `roots`, from the sums of what they are linear in. A `known` value is not taken apart."""
        whole = [node for node in along_paths(roots, known) if not _linear(node)]
        for node in along_paths(roots, [*known, *whole]):
            if node.op == "mul":
                factor, term = sorted(node.args, key=lambda arg: arg.tier)
                self._sums[node] = factor * self._sum(term)
            else:
                self._sums[node] = self._like(node, [self._sum(arg) for arg in node.args])
        return [self._sum(node) for node in roots]

    def work(self, known: list[Node]) -> int:
        """The operations that the terms take on each path."""
        return len(self.terms) + len(along_paths(self.terms, known))

    def _through_products(self, node: Node) -> Node:
        if node.op in ("product", "element") and node not in self._sums:
            self._sums[node] = self._like(node, [self._through_products(arg) for arg in node.args])
        return self._sum(node)

    def _like(self, node: Node, args: list[Node]) -> Node:
        return self.graph.node(node.op, tuple(args), Tier.PATH, node.value)

    def _sum(self, node: Node) -> Node:
        if node in self._sums:
            return self._sums[node]
        if node.tier < Tier.PATH:
            return node * self.graph.input("count", 0, Tier.PATH)
        return self.terms.setdefault(node, self.graph.input("totals", len(self.terms), Tier.PATH))


def _linear(node: Node) -> bool:
    return node.op in _LINEAR or (node.op == "mul" and min(arg.tier for arg in node.args) < Tier.PATH)
