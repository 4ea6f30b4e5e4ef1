"""Turn a graph into a Python function on a block of steps. Only what waits for the step before stays in a loop."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from malgpro.engines.algebra import depending
from malgpro.engines.graph import Node, Tier
from malgpro.engines.replay.batching import batched, mapped
from malgpro.engines.replay.tensors import ARITHMETIC, TensorGraph


class Routine:
    """Called with the values of `inputs`, the carries before the block, and the function that sums over paths.

    Inputs and outputs are (..., steps, paths), and carries (..., paths). `loops` maps each carry to its value one step
    on. It returns the outputs, and the carries after the block. Only generated names reach the source.
    """

    def __init__(
        self,
        graph: TensorGraph,
        inputs: list[Node],
        loops: dict[Node, Node],
        outputs: list[Node],
        backwards: bool = False,
    ) -> None:
        self.graph, self.loops, self.backwards = graph, loops, backwards
        self.space: dict[str, Any] = {name: getattr(torch, name) for name in (*ARITHMETIC, "addcmul", "addmm")}
        self.lines: list[str] = []
        self.names = {node: f"i{i}" for i, node in reversed(list(enumerate(inputs)))}
        needed = _needed([*outputs, *loops.values()], self.names)
        self.uses = Counter([*outputs, *loops.values(), *(arg for node in needed for arg in node.args)])
        self.widest = max((graph.examples[node].numel() for node in needed if node.tier == Tier.PATH), default=1)
        self.sequential = self.unruled = 0  # Operations in the loops, and those of them that go through vmap.
        for carry in loops:
            self._loop(carry)
            if not backwards and loops[carry].tier == Tier.PATH:
                self._share(carry, outputs)
        results = self._compute(outputs, self.names, 2, self.lines)
        carries = [f"c{carry.index}" for carry in loops]
        self.lines.append(f"return [{', '.join(results)}], [{', '.join(carries)}]")
        header = f"def run({', '.join([*(f'i{i}' for i in range(len(inputs))), *carries, 'total'])}):"
        self.source = "\n    ".join([header, *_freeing(self.lines)])
        exec(compile(self.source, "<replayed step>", "exec"), self.space)
        self.run: Callable[..., tuple[list[Tensor], list[Tensor]]] = self.space["run"]

    def _loop(self, carry: Node) -> None:
        """Leaves the carry's values at all times in the generated `kept`. A carry may depend on those before it."""
        update, name = self.loops[carry], f"c{carry.index}"
        needed = _needed([update], self.names)
        inside = depending(needed, [carry])
        # A number that multiplies a term of a sum costs nothing there.
        terms = {arg for node in inside if node.op == "add" for arg in node.args if self.uses[arg] == 1}
        inside |= {node for node in terms.intersection(needed) if _scaled(node)[1] is not node}
        outside = {arg for node in inside for arg in node.args} | {update}
        sliced = sorted((node for node in outside - inside if node.tier > Tier.FIXED), key=lambda node: node.index)
        names, body = {carry: name} | {node: f"s{node.index}" for node in sliced}, list[str]()
        (result,) = self._compute([update], names, 1, body)
        self.sequential += len(body)
        order = "[::-1]" if self.backwards else ""
        self.lines += [
            f"kept = {name}.new_empty(len(i0) + 1, *{name}.shape)",
            f"first, *later = kept.unbind(){order}",
            f"first.copy_({name})",
        ]
        if update in inside and update.op in ARITHMETIC:
            function, first, rest = _call(body.pop())
            base = next((node for node in sliced if names[node] == first), None)
            if function == "addmm" and base is not None and self._compute_into_kept(base):
                sliced.remove(base)  # Or addmm would copy it there at every step.
                body.append(f"{name} = into.addmm_({rest.removeprefix(', ')})")
            else:
                body.append(f"{name} = {function}({first}{rest}, out=into)")
        else:
            body.append(f"{name} = into.copy_({result})")
        sources = [f"{source}.unbind(-2){order}" for source in self._compute(sliced, self.names, 2, self.lines)]
        targets = ", ".join(["into", *(names[node] for node in sliced)])
        loop = f"for {targets}, in zip({', '.join(['later', *sources])}):"
        self.lines.append("\n        ".join([loop, *body]))
        for node, later in ((carry, self.backwards), (update, not self.backwards)):
            if node.tier == Tier.PATH and node not in self.names:
                self.names[node] = f"v{node.index}"
                self.lines.append(f"v{node.index} = kept[{'1:' if later else ':-1'}].movedim(0, -2)")

    def _share(self, carry: Node, outputs: list[Node]) -> None:
        """What is computed both from the carry and from its next value, as a running cost is, is computed once.

        It reads `kept`, and so must follow the carry's loop.
        """
        twins, needed = {carry: self.loops[carry]}, _needed(outputs, self.names)
        for node in needed:
            if all(arg in twins or arg.tier == Tier.FIXED for arg in node.args):
                twin = self.graph.operation(node.op, node.value, *(twins.get(arg, arg) for arg in node.args))
                if twin in needed and twin is not node:
                    twins[node] = twin
        others = set(needed) - {*twins, *twins.values()}
        read = {*outputs, *(arg for node in others for arg in node.args)}
        shared = [node for node, twin in twins.items() if node is not carry and read & {node, twin}]
        sources = self._compute(shared, {carry: "kept.movedim(0, -2)"}, 2, self.lines)
        for node, source in zip(shared, sources, strict=True):
            self.names |= {each: f"v{each.index}" for each in (node, twins[node])}
            self.lines.append(f"v{node.index}, v{twins[node].index} = {source}[..., :-1, :], {source}[..., 1:, :]")

    def _compute_into_kept(self, node: Node) -> bool:
        """Write a value that is read only once straight into the slots that the loop will fill, if it can be done."""
        if node in self.names or self.uses[node] > 1 or node.op not in ARITHMETIC:
            return False
        self._compute([node], self.names, 2, self.lines)
        function, first, rest = _call(self.lines.pop())
        del self.names[node]
        self.lines.append(f"slots = kept[{':-1' if self.backwards else '1:'}].movedim(0, -2)")
        self.lines.append(f"{function}({first}.expand_as(slots){rest}, out=slots)")
        return True

    def _compute(self, roots: list[Node], names: dict[Node, str], batch: int, lines: list[str]) -> list[str]:
        """Append the lines that compute `roots`, and return their names."""

        def name(node: Node) -> str:
            if node.tier > Tier.FIXED:
                return names[node]
            return self._bind(self.graph.examples[node][(..., *[None] * batch)])

        needed = _needed(roots, names)
        free = {node for node in needed if self.uses[node] == 1} - set(roots)
        fused = {node: found for node in needed if (found := self._fusion(node, free, batch))}
        absorbed = {part for *_, parts in fused.values() for part in parts}
        for node in needed:
            if node not in absorbed:
                template, args = fused[node][:2] if node in fused else (self._template(node, batch), node.args)
                names[node] = f"{'v' if batch == 2 else 's'}{node.index}"
                lines.append(f"{names[node]} = {template.format(*map(name, args))}")
        return [name(root) for root in roots]

    def _fusion(self, node: Node, free: set[Node], batch: int) -> tuple[str, list[Node], list[Node]] | None:
        """A sum with a product as one operation: its template, its arguments and the nodes that it makes needless."""
        graph, best = self.graph, None
        for base, whole in (node.args, node.args[::-1]) if node.op == "add" else ():
            scale, term = _scaled(whole) if whole in free else (1.0, whole)
            vector = batch == 1 and len(graph.shape(node)) == 1 and graph.shape(term) == graph.shape(node)
            if term in free and term.op == "matmul" and term.args[0].tier == Tier.FIXED and vector:
                matrix = self._bind((graph.examples[term.args[0]] * scale).contiguous())
                weight, rest = _scaled(base) if base in free else (1.0, base)
                if weight:  # With a weight of zero, addmm would drop a NaN.
                    needless = [whole, term, *([base] if rest is not base else [])]
                    return f"addmm({{}}, {matrix}, {{}}, beta={self._bind(weight)})", [rest, term.args[1]], needless
            if term in free and term.op == "mul":
                best = f"addcmul({{}}, {{}}, {{}}, value={self._bind(scale)})", [base, *term.args], [whole, term]
            elif term is not whole and best is None:
                best = f"add({{}}, {{}}, alpha={self._bind(scale)})", [base, term], [whole]
        return best

    def _template(self, node: Node, batch: int) -> str:
        if node.op == "total":
            return "total({})"
        function = node.op
        if node.op not in ARITHMETIC:
            rule = batched(self.graph, node, batch)
            self.unruled += rule is None and batch == 1
            function = self._bind(rule or mapped(self.graph, node, batch))
        return f"{function}({', '.join('{}' for _ in node.args)})"

    def _bind(self, value: object) -> str:
        self.space[name := f"k{len(self.space)}"] = value
        return name


def _call(line: str) -> tuple[str, ...]:
    """The function of a generated assignment, its first argument, and the text of the others."""
    return re.findall(r"= (\w+)\((\w+)(.*)\)$", line)[0]


def _scaled(node: Node) -> tuple[float, Node]:
    """The node as a number times another, or else as one times itself."""
    for factor, other in (node.args, node.args[::-1]) if node.op == "mul" else ():
        if factor.op == "constant":
            return factor.value, other
    return 1.0, node


def _needed(roots: Iterable[Node], known: Iterable[Node]) -> list[Node]:
    pending, stop, found = list(roots), set(known), set[Node]()
    while pending:
        node = pending.pop()
        if node.tier > Tier.FIXED and node not in found and node not in stop:
            found.add(node)
            pending += node.args
    return sorted(found, key=lambda node: node.index)


def _freeing(lines: list[str]) -> list[str]:
    """The lines, with each value deleted after its last use, so that its memory is used again while it is hot."""
    seen, result = set[str](), list[str]()
    for line in reversed(lines):
        last = set(re.findall(r"\bv\d+\b", line)) - seen
        result += [f"del {', '.join(sorted(last))}", line] if last and result else [line]
        seen |= last
    return result[::-1]
