"""Find discontinuities numerically. Operations cannot tell: where(x > 0, x, 0) has none, and where(x > 0, 1, 0) one."""

from collections.abc import Callable

import torch
from torch import Tensor

_POINTS = 32  # Intervals in a pass, so each pass zooms in about tenfold.
_PASSES = {torch.float64: 7, torch.float32: 3}  # As many as rounding allows.
_LOWER, _HIGHER = 0.7, 3  # A height that two passes change by a factor between these has been kept.
_NEGLIGIBLE, _ROUNDING_UNITS = 1e-6, 1e3  # A height under this share of the values, or under rounding, is none.


def is_discontinuous(
    function: Callable[[Tensor], Tensor], starts: Tensor, ends: Tensor, derivative: bool = False
) -> bool:
    """Whether `function`, or its derivative, is discontinuous on a segment from `starts` to `ends`, each (S, m).

    Each pass zooms in on the interval whose change differs most from its neighbours'. A discontinuity keeps its
    height as the interval shrinks, and anything continuous loses it.
    """
    low, width = starts.new_zeros(len(starts), 1), 1.0
    offsets = torch.linspace(0, 1, _POINTS + 1).to(starts)
    rounding = torch.finfo(starts.dtype).eps
    heights, scale = [], None
    for _ in range(_PASSES[starts.dtype]):
        position = (low + width * offsets).requires_grad_(derivative)
        points = starts[:, None] + position[..., None] * (ends - starts)[:, None]
        values = torch.vmap(function)(points.flatten(0, 1)).reshape(*position.shape, -1)
        # Fixed irrational weights fold a vector into one number without letting discontinuities cancel.
        values = values @ torch.arange(2, values.shape[-1] + 2).to(values).log()
        if derivative:
            if not values.requires_grad:
                return False
            (values,) = torch.autograd.grad(values.sum(), position, materialize_grads=True)
        values = values.detach()
        scale = values.abs().nan_to_num(0, 0).amax(1) if scale is None else scale
        changes = values.diff()
        padded = torch.cat([changes[:, 1:2], changes, changes[:, -2:-1]], 1)
        height, index = (changes - (padded[:, :-2] + padded[:, 2:]) / 2).abs().nan_to_num(0, 0).max(1)
        heights.append(height)
        # Three intervals, because a kink in the middle of one also shows in its neighbours.
        low = low + width * (index[:, None] - 1).clamp(0, _POINTS - 3) / _POINTS
        width *= 3 / _POINTS
    assert scale is not None
    keeps_height = (heights[-1] > _LOWER * heights[-3]) & (heights[-1] < _HIGHER * heights[-3])
    return bool((keeps_height & (heights[-1] > max(_NEGLIGIBLE, _ROUNDING_UNITS * rounding) * scale)).any())
