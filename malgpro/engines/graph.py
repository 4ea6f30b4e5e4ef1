"""A graph of operations that folds zeros and ones and shares common terms."""

from enum import IntEnum
from typing import Any

MAX_NODES = 20_000
COMPARISONS = ("lt", "le", "eq", "ne")


class Unsupported(Exception):
    """Why an engine that traces cannot run this problem."""


class Tier(IntEnum):
    """How often a value changes, and so in which loop it is computed."""

    FIXED = 0
    TIMED = 1
    PATH = 2


class Graph:
    def __init__(self) -> None:
        self.nodes: dict[tuple[object, ...], Node] = {}
        self.limit: float = MAX_NODES
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def node(self, op: str, args: tuple["Node", ...], tier: Tier, value: Any = None) -> "Node":
        key = (op, repr(value), *(arg.index for arg in args))
        if key not in self.nodes:
            if len(self.nodes) >= self.limit:
                raise Unsupported(f"the problem is too large (over {MAX_NODES:,} scalar operations a step)")
            self.nodes[key] = Node(self, len(self.nodes), op, args, tier, value)
        return self.nodes[key]

    def constant(self, value: float) -> "Node":
        return self.node("constant", (), Tier.FIXED, float(value) + 0.0)

    def input(self, name: str, position: int, tier: Tier) -> "Node":
        return self.node("input", (), tier, (name, position))

    def lift(self, value: "Node | float") -> "Node":
        return value if isinstance(value, Node) else self.constant(value)

    def apply(self, op: str, *operands: "Node | float") -> "Node":
        args = tuple(self.lift(operand) for operand in operands)
        if op in ("add", "mul"):
            args = tuple(sorted(args, key=lambda arg: arg.index))  # Zero and one come first.
        folded = self._fold(op, *args)
        return folded or self.node(op, args, max(arg.tier for arg in args))

    def _fold(self, op: str, first: "Node", *rest: "Node") -> "Node | None":
        last = rest[-1] if rest else first
        if (op == "add" and first is self.zero) or (op == "mul" and first is self.one):
            return last
        if (op in ("mul", "div", "neg") and first is self.zero) or (op, last) in (
            ("sub", self.zero),
            ("div", self.one),
        ):
            return first
        # Division is slow, so do it in the outer loop. Terms in t keep their rounding, as floor(t / 0.1) shows it.
        if op == "div" and last.tier < first.tier == Tier.PATH:
            return first * (1 / last)
        if op == "where" and (first.op == "constant" or rest[0] is last):
            return last if first is self.zero else rest[0]
        if op == "ne" and last is self.zero and first.op in COMPARISONS:
            return first
        return None


class Node:
    """A float64 scalar, whose truth values are 0 and 1, or in a TensorGraph a tensor."""

    __slots__ = ("args", "graph", "index", "op", "tier", "value")

    def __init__(self, graph: Graph, index: int, op: str, args: tuple["Node", ...], tier: Tier, value: Any) -> None:
        self.graph, self.index, self.op, self.args, self.tier, self.value = graph, index, op, args, tier, value

    def call(self, op: str, *others: "Node | float") -> "Node":
        return self.graph.apply(op, self, *others)

    def with_args(self, *args: "Node") -> "Node":
        """The same operation on other values of the same tiers."""
        graph = self.graph
        return graph.apply(self.op, *args) if self.value is None else graph.node(self.op, args, self.tier, self.value)

    def __add__(self, other: "Node | float") -> "Node":
        return self.call("add", other)

    def __mul__(self, other: "Node | float") -> "Node":
        return self.call("mul", other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: "Node | float") -> "Node":
        return self.call("sub", other)

    def __rsub__(self, other: float) -> "Node":
        return self.graph.apply("sub", other, self)

    def __truediv__(self, other: "Node | float") -> "Node":
        return self.call("div", other)

    def __rtruediv__(self, other: float) -> "Node":
        return self.graph.apply("div", other, self)

    def __neg__(self) -> "Node":
        return self.call("neg")

    def __lt__(self, other: "Node | float") -> "Node":
        return self.call("lt", other)

    def __le__(self, other: "Node | float") -> "Node":
        return self.call("le", other)

    def __gt__(self, other: "Node | float") -> "Node":
        return self.graph.apply("lt", other, self)

    def __ge__(self, other: "Node | float") -> "Node":
        return self.graph.apply("le", other, self)
