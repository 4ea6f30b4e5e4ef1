"""`control_bounds(t, x)`: limits on the control that depend on the time and the state."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from malgpro.errors import InputError
from malgpro.problems.base import Problem
from malgpro.problems.sets import Box

_ROUNDING = 1e-6  # Bounds that meet may cross by this much, relative to their size or to 1.


def limits(problem: Problem, t: Tensor, x: Tensor) -> Tensor:
    """The lowest and the highest control of one path, (2, k), within the problem's Box if it has one."""
    low, high = own_limits(problem, t, x)
    if isinstance(box := problem.constraint, Box):
        low, high = box.inwards(low.maximum(box.low.to(x)), high.minimum(box.high.to(x)))
    return torch.stack([low, high])


def own_limits(problem: Problem, t: Tensor, x: Tensor) -> list[Tensor]:
    name, pair, k = f"{type(problem).__name__}.control_bounds", problem.control_bounds(t, x), problem.control_dim
    if not isinstance(pair, Sequence | Tensor) or getattr(pair, "ndim", 1) == 0 or len(pair) != 2:
        raise InputError(f"{name} must return a pair (low, high), each of shape ({k},).")
    sides = []
    for side, missing in zip(pair, (-math.inf, math.inf), strict=True):
        side = torch.as_tensor(missing if side is None else side, dtype=x.dtype, device=x.device)
        if side.shape not in ((), (k,)):
            raise InputError(f"{name} returned a bound of shape {tuple(side.shape)}; expected ({k},).")
        sides.append(side.expand(k))
    return sides


def crossed(low: Tensor, high: Tensor) -> Tensor:
    return low - high > _ROUNDING * (1 + low.abs())
