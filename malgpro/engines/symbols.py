"""A tensor of a graph, with the arithmetic that the rules for PyTorch's operations are written in."""

from typing import Any

import numpy as np

from malgpro.engines.graph import Graph, Ids, Tier


class Symbol:
    __array_ufunc__ = None  # So that NumPy leaves mixed arithmetic to this class.

    def __init__(self, graph: Graph, ids: Any) -> None:
        self.graph, self.ids = graph, np.asarray(ids)

    def like(self, ids: Ids) -> "Symbol":
        return Symbol(self.graph, ids)

    def lift(self, value: "Operand") -> "Symbol":
        return value if isinstance(value, Symbol) else self.like(self.graph.constant(value))

    def call(self, op: str, *others: "Operand") -> "Symbol":
        return self.like(self.graph.apply(op, self.ids, *(self.lift(other).ids for other in others)))

    @property
    def number(self) -> float | None:
        """Its value, if that is one constant."""
        return self.graph.numbers.get(self.ids.item()) if self.ids.size == 1 else None

    def __add__(self, other: "Operand") -> "Symbol":
        return self.call("add", other)

    def __mul__(self, other: "Operand") -> "Symbol":
        return self.call("mul", other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: "Operand") -> "Symbol":
        return self.call("sub", other)

    def __rsub__(self, other: float) -> "Symbol":
        return self.lift(other) - self

    def __truediv__(self, other: "Operand") -> "Symbol":
        divisor = self.lift(other)
        along = self.graph.tier(divisor.ids) < Tier.PATH and (self.graph.tiers(self.ids) == Tier.PATH).all()
        if along and not self.graph.literal:  # Division is slow, so it leaves the loop over paths.
            return self * (1 / divisor)
        return self.call("div", divisor)

    def __rtruediv__(self, other: float) -> "Symbol":
        return self.lift(other).call("div", self)

    def __matmul__(self, other: "Symbol") -> "Symbol":
        left, right = self.ids, other.ids
        if left.ndim == 3:
            return self.like(np.stack([self.graph.matmul(*pair) for pair in zip(left, right, strict=True)]))
        product = self.graph.matmul(np.atleast_2d(left), right if right.ndim == 2 else right[:, None])
        return self.like(product.reshape(left.shape[:-1] + right.shape[1:]))

    def __neg__(self) -> "Symbol":
        return self.call("neg")

    def __lt__(self, other: "Operand") -> "Symbol":
        return self.call("lt", other)

    def __le__(self, other: "Operand") -> "Symbol":
        return self.call("le", other)

    def __gt__(self, other: "Operand") -> "Symbol":
        return self.lift(other) < self

    def __ge__(self, other: "Operand") -> "Symbol":
        return self.lift(other) <= self


Operand = Symbol | float
