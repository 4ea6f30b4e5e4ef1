"""What a wall does within one step, where the distance to it is a Brownian bridge from a to b with variance v."""

from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.problems.boundaries import Boundary
from malgpro.problems.sets import clip

_OUT_OF_REACH = 25  # From ab/v on, the chance exp(−2ab/v) of touching the wall is below rounding.


class Exits(NamedTuple):
    """One entry for each wall."""

    misses: Tensor  # The probability that the step does not touch it.
    shares: Tensor  # The share of the step that has passed if it does,
    points: Tensor  # and the state at that moment, (walls, n).


class Walls:
    """The finite sides of a boundary. A step's `loading` is the (n, d) matrix B √(Q Δt)."""

    def __init__(self, boundary: Boundary, like: Tensor) -> None:
        """`like` is a state."""
        self.low, self.high = (bound.to(like).expand(len(like)).clone() for bound in (boundary.low, boundary.high))
        bounds, identity = torch.cat([self.low, self.high]), torch.eye(len(like)).to(like)
        self.levels, self.normals = bounds[bounds.isfinite()], torch.cat([identity, -identity])[bounds.isfinite()]
        self.axes = self.normals != 0  # (walls, n): the component that each wall bounds.
        self.offsets = self.normals.sum(1) * self.levels

    def __len__(self) -> int:
        return len(self.levels)

    def distances(self, x: Tensor) -> Tensor:
        """(..., n) to (..., walls). They are positive inside."""
        return x @ self.normals.T - self.offsets

    def push(self, x: Tensor, lowest: Tensor) -> tuple[Tensor, Tensor]:
        """The end of a path that was free to reach these `lowest` distances, once reflected, and the amounts pushed."""
        amounts = torch.where(lowest < 0, -lowest, 0.0)
        return clip(x + amounts @ self.normals, self.low, self.high), amounts

    def lowest(self, start: Tensor, end: Tensor, loading: Tensor, exponentials: Tensor) -> Tensor:
        """The bridge's minimum, ½ (a + b − √((a − b)² + 2vE)) for a standard exponential E (Lépingle)."""
        a, b = self.distances(start), self.distances(end)
        square = (a - b) ** 2 + 2 * ((self.normals @ loading) ** 2).sum(1) * exponentials
        return (a + b - torch.where(square > 0, torch.where(square > 0, square, 1.0).sqrt(), 0.0)) / 2

    def exits(self, start: Tensor, end: Tensor, loading: Tensor) -> Exits:
        """The bridge misses a wall with probability 1 − exp(−2ab/v) (Gobet)."""
        a, b, across = self.distances(start), self.distances(end), self.normals @ loading
        variance, inside = (across**2).sum(1), (a > 0) & (b > 0)
        near = inside & (a * b < _OUT_OF_REACH * variance)
        touches = torch.exp(-2 * torch.where(near, a * b, 0.0) / torch.where(near, variance, 1.0))
        misses = torch.where(near, 1 - touches, inside.to(a.dtype))
        shares = quotient(a, a + b.abs())
        # The rest of the way to the wall is the work of the noise, which moves correlated components along.
        rest = quotient(a + shares * (b - a), variance)
        points = start + shares[:, None] * (end - start) - rest[:, None] * (across @ loading.T)
        return Exits(misses, shares, torch.where(self.axes, self.levels[:, None], clip(points, self.low, self.high)))


def fading(before: Tensor, after: Tensor, bands: Tensor) -> Tensor:
    """A smooth stand-in for the chance of missing a wall that no noise leads to, from the distances to it.

    A path's weight falls from 1 to 0 across a band along the wall. A band of zero changes nothing.
    """

    def weight(distance: Tensor) -> Tensor:
        depth = (distance / torch.where(bands > 0, bands, 1.0)).clamp(0, 1)
        return depth * depth * (3 - 2 * depth)

    return torch.where((bands > 0) & (weight(after) < weight(before)), quotient(weight(after), weight(before)), 1.0)


def quotient(part: Tensor, whole: Tensor) -> Tensor:
    """Zero, with a finite derivative, where the whole is."""
    return torch.where(whole > 0, part / torch.where(whole > 0, whole, 1.0), 0.0)
