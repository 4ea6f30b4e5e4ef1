"""Apply `control_bounds` to a control, exactly or with rounded corners."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from malgpro.problems.base import Problem
from malgpro.problems.bounds import crossed, limits, own_limits
from malgpro.problems.sets import clip


class SoftBounds(NamedTuple):
    """A clipped open-loop control has a kink, and beyond it no gradient to return by. So a fit rounds the corners off,
    and charges for the square of what is cut. Both fields are (k,), and shrink from stage to stage."""

    widths: Tensor
    charges: Tensor

    def clip(self, u: Tensor, low: Tensor, high: Tensor) -> Tensor:
        return u + self.widths * (softplus((low - u) / self.widths) - softplus((u - high) / self.widths))

    def cost(self, asked: Tensor, applied: Tensor, dt: Tensor) -> Tensor:
        return self.charges @ (asked - applied) ** 2 * dt


def within(problem: Problem, t: Tensor, x: Tensor, u: Tensor, soft_bounds: SoftBounds | None) -> Tensor:
    """The nearest control within the `limits`, or NaN if there is none. `faults` then says what went wrong."""
    pair = limits(problem, t, x)
    if soft_bounds is not None:  # The optimiser itself keeps to a Box.
        return torch.where(crossed(*pair), torch.nan, soft_bounds.clip(u, *own_limits(problem, t, x)))
    return torch.where(crossed(*pair), torch.nan, clip(u, *pair))
