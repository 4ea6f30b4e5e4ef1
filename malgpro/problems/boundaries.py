"""Walls that the state cannot pass."""

import math

import torch
from torch import Tensor

from malgpro import checks
from malgpro.errors import InputError
from malgpro.problems.sets import read_bound


class Boundary:
    """The box low ≤ x ≤ high. A bound is a number, or one number per state, with None or ±inf for no wall."""

    def __init__(self, low: object = None, high: object = None) -> None:
        name = type(self).__name__
        self.low, self.high = read_bound("low", low, -math.inf), read_bound("high", high, math.inf)
        if len({self.low.numel(), self.high.numel()} - {1}) > 1:
            raise InputError(f"{name} has {self.low.numel()} lower and {self.high.numel()} upper bounds; match them.")
        if (self.low >= self.high).any():
            raise InputError(f"{self} leaves no room: low must be below high. Swap or correct the bounds.")
        if not (self.low.isfinite().any() or self.high.isfinite().any()):
            raise InputError(f"{name} has no wall. Give low, high or both, or leave out boundary.")

    def check(self, states: Tensor) -> None:
        """Refuse initial states (..., n) that it has the wrong size for, or that lie outside it."""
        sizes = {value.numel() for value in vars(self).values() if isinstance(value, Tensor) and value.ndim}
        if wrong := sizes - {1, states.shape[-1]}:
            raise InputError(f"{self} has {max(wrong)} components; expected a number, or {states.shape[-1]} like x0.")
        outside = ((states < self.low) | (states > self.high)).any(-1)
        if outside.any():
            raise InputError(
                f"x0 = {states[outside][0].tolist()} lies outside the boundary {self}. Start within the walls."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.low.tolist()}, {self.high.tolist()})"


class Absorbing(Boundary):
    """A path stops where it first meets a wall, pays `exit_cost(t, x)`, and then pays nothing more.

    A bound is a number, or one number per state, with None or ±inf for no wall. A jump may end beyond the wall.

    >>> Absorbing(low=[0, None])
    Absorbing([0.0, -inf], inf)
    """


class Reflecting(Boundary):
    """The state is pushed back at a wall, by as little as keeps it inside.

    A bound is a number, or one number per state, with None or ±inf for no wall. `cost`, a number or one per state, is
    added to the objective for each unit pushed. Like every cost it is a reward under sense="max".

    >>> Reflecting(low=0, high=10, cost=2.5)
    Reflecting(0.0, 10.0)
    """

    def __init__(self, low: object = None, high: object = None, cost: object = 0.0) -> None:
        super().__init__(low, high)
        self.cost = read_bound("cost", checks.array("cost", cost), 0.0)


def check_boundary(boundary: object, x0: object) -> None:
    if boundary is not None and not isinstance(boundary, Absorbing | Reflecting):
        raise InputError(f"boundary must be Reflecting(low, high) or Absorbing(low, high); got {boundary!r}.")
    if boundary is not None and isinstance(x0, Tensor):
        boundary.check(x0.to("cpu", torch.float64))
