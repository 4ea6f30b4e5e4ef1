"""The derivative at zero of a function that is estimated on common noise.

A function gives independent replicates of its value, or NaN where it is not defined. Its argument is relative: a move
of 1 changes a number by its own size.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.optimise.settings import SIGNIFICANT

Function = Callable[[float], Tensor]

_SHORT_STEPS = (1e-3, 6e-5, 4e-6)  # The first is far above float32's rounding, and is nearly always short enough.
_STRAIGHT = 0.01  # Slopes on the two sides that agree to this share leave their mean an error of about its square.
_KINK = 0.25  # Their gap falls with the step if the function is smooth. At a kink more than this share of it stays.
_LONG_STEPS = tuple(0.2 / 2.3**rung for rung in range(12))  # An odd ratio, so that no two fit a grid alike.
_AGREED, _ROUGHLY = 2e-3, 0.2  # Relative changes from one long step to the next.


class Slope(NamedTuple):
    replicates: Tensor
    bias: float = 0.0  # What the step may have added.
    kinked: bool = False

    @property
    def value(self) -> float:
        return float(self.replicates.mean())

    @property
    def stderr(self) -> float:
        return math.hypot(float(standard_error(self.replicates)), self.bias)


def standard_error(replicates: Tensor) -> Tensor:
    return replicates.std(0) / math.sqrt(len(replicates))


def slope(function: Function, discontinuous: bool) -> Slope:
    """With `discontinuous`, a path's value may jump. A short step would then miss the jumps, or be all noise."""
    function = functools.cache(function)
    if not discontinuous and ((found := _by_short_steps(function)).replicates.any() or found.kinked):
        return found
    return _by_long_steps(function)  # A number that only times a switch moves nothing until it passes a grid time.


def _sides(function: Function, step: float) -> Tensor:
    """The slopes (2, replicates) on the left and on the right. At the edge of the domain one stands for both."""
    sides = torch.stack([function(0.0) - function(-step), function(step) - function(0.0)]) / step
    return torch.where(sides.isfinite().all(1, keepdim=True), sides, sides.flip(0))


def _by_short_steps(function: Function) -> Slope:
    gaps = []
    for step in _SHORT_STEPS:
        sides = _sides(function, step)
        found, gap = Slope(sides.mean(0)), Slope(sides[1] - sides[0])
        if abs(gap.value) <= max(_STRAIGHT * abs(found.value), found.stderr):
            return found
        gaps.append(abs(gap.value))
    kinked = gaps[-1] > _KINK * max(gaps) and gaps[-1] > SIGNIFICANT * gap.stderr
    return Slope(found.replicates, gaps[-1] / 2, kinked)


def _by_long_steps(function: Function) -> Slope:
    """Shorten the step until that changes nothing but noise, or only makes matters worse, as in Ridders' method."""
    best = Slope(function(0.0) * math.nan, math.inf)
    for long, short in itertools.pairwise(_LONG_STEPS):
        before, after = (_sides(function, step).mean(0) for step in (long, short))
        change = Slope(after - before)
        found = Slope(after, abs(change.value) / 2)
        if found.stderr >= best.stderr and best.stderr <= _ROUGHLY * abs(best.value):
            return best
        if abs(change.value) <= max(_AGREED * abs(found.value), change.stderr):
            return found
        best = found if math.isfinite(found.value) else best
    return best
