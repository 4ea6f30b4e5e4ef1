"""Other points to go on from: off a saddle, or towards another local optimum."""

import math

import torch
from torch import Tensor

from malgpro.optimise.variables import Variables

NUDGE = 0.01  # Of the point's size: enough to outlast the tolerance, and too little to lose a good point.
_WAVES = 8  # Enough to reach a plant's resonances, and few enough not to average out in its state.


def perturbation(variables: Variables, point: Tensor, number: int, faint: float = 0.0) -> Tensor:
    """A move of about the point's own size, smooth in time and with no symmetry. Each number gives another.

    A component below the share `faint` of its range, or of the largest, counts as at zero.
    """
    generator = torch.Generator().manual_seed(number)
    move = torch.randn(len(point), generator=generator, dtype=torch.float64)
    variables.designs.of(move).mul_(variables.designs.sizes(point) / 2)
    own = len(point) - variables.designs.size
    if variables.table is None:
        move[:own] *= float(point[:own].square().mean().sqrt()) or 1.0
        return move
    times, k = variables.table
    waves = torch.cos(math.pi * torch.outer((torch.arange(times) + 0.5) / times, torch.arange(_WAVES))).double()
    weights = 1 / (1 + torch.arange(_WAVES).double())  # The slowest matter most.
    shapes = waves * weights @ torch.randn(_WAVES, k, generator=generator, dtype=torch.float64)
    move[:own] = 0
    move[: times * k] = (shapes * _sizes(variables, point[: times * k].view(times, k), faint)).flatten()
    return move


def _sizes(variables: Variables, values: Tensor, faint: float) -> Tensor:
    """Of each component. One that is at zero takes half of its range, or else the size of the largest, or else 1."""
    sizes = values.abs().amax(0)
    fallback = torch.full_like(sizes, float(sizes.max()) if sizes.max() > variables.margin else 1.0)
    if (bounds := variables.bounds()) is not None:
        ranges = bounds.diff(dim=0)[0, : len(sizes)] / 2
        fallback = torch.where(ranges.isfinite(), ranges, fallback)
    return torch.where(sizes > max(faint, variables.clearance) * fallback, sizes, fallback)
