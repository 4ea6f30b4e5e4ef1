"""Measure the objective's curvature in each component of the control, at each time.

The Hessian of a control problem is a local part, ∂²Hamiltonian/∂u², plus a part that is smooth in time. Moving every
second value separates the two. Dividing by the local part frees the step rule from the units of the cost and of each
component, and from discounting.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from malgpro.optimise.objective import Estimate
from malgpro.optimise.variables import Variables
from malgpro.problems.sets import Box, Budget

_MAX_PROBES = 20
_UNEVEN = 100  # A curvature that varies less than this over time is taken as constant.
_RETRIES = 4


def local_curvature(
    variables: Variables, point: Tensor, here: Estimate, evaluate: Callable[[Tensor], Estimate]
) -> Tensor:
    """A positive (times, k). It is uniform wherever the constraint set ties entries together."""
    assert variables.table is not None
    times, k = variables.table
    constraint = variables.model.constraint
    separable = constraint is None or type(constraint) in (Box, Budget)
    groups = [slice(index, index + 1) for index in range(k)] if separable and k <= _MAX_PROBES else [slice(0, k)]
    curvature = point.new_zeros(times, k)
    for group in groups:
        profile = _probe(variables, point, here, evaluate, group)
        # A policy that is cut off by its constraint shows no curvature where there is some.
        uneven = profile.max() > _UNEVEN * profile.min() and (variables.policy is None or profile.min() > 0)
        if uneven and not isinstance(constraint, Budget):
            curvature[:, group] = profile.clamp(min=1e-30 * float(profile.max()))[:, None]
        else:
            curvature[:, group] = profile.mean()
    return torch.where(curvature > 0, curvature, float(curvature.max()) or 1.0)


def _probe(
    variables: Variables, point: Tensor, here: Estimate, evaluate: Callable[[Tensor], Estimate], group: slice
) -> Tensor:
    assert variables.table is not None
    times, k = variables.table

    def table(vector: Tensor) -> Tensor:
        return vector[: times * k].view(times, k)[:, group]

    size, slope = float(table(point).abs().max()), table(here.gradient).norm(dim=1)
    size = size if size > variables.margin else 0.0
    reach, profile = 0.01 * size or 0.01, point.new_zeros(times)
    for _ in range(_RETRIES):
        step = _comb(variables, table(point), group, reach)
        moved = point.clone()
        table(moved).add_(step)
        there = evaluate(moved)
        if not there.finite:
            reach /= 1e3
            continue
        change, lengths = table(there.gradient - here.gradient), step[::2].norm(dim=1)
        smooth = torch.zeros_like(change[::2])
        if times > 1:
            between = change[1::2]
            smooth = torch.cat([between[:1], between[:-1].lerp(between[1:], 0.5), between[-1:]])[: len(lengths)]
        # A cost with no local curvature still gets a scale, from the smooth part or from the slope.
        response = torch.stack([(change[::2] - smooth).norm(dim=1), 1e-2 * smooth.norm(dim=1), 1e-9 * slope[::2]]).amax(
            0
        )
        local = torch.where(lengths > 0, response / lengths, 0.0)
        profile = torch.nn.functional.max_pool1d(local[None], 5, 1, 2)[0].repeat_interleave(2)[:times]
        ratio = float(change.norm() / slope.norm()) if slope.any() else 1.0
        if ratio < 1e-6:
            reach *= 1e4
        elif ratio > 100 and size == 0:
            reach /= min(ratio, 1e6)
        else:
            break
    return profile


def _comb(variables: Variables, values: Tensor, group: slice, reach: float) -> Tensor:
    """A move of every second value that stays within the bounds, and leads away from zero if there is room."""
    constraint = variables.model.constraint
    signs = torch.cos(math.pi * torch.arange(values.shape[1], dtype=values.dtype))
    signs = torch.where(values == 0, signs, values.sign()) if type(constraint) in (Box, type(None)) else signs
    moves = [sign * reach * signs.expand_as(values) for sign in (1, -1)]
    if isinstance(constraint, Budget | Box):
        box = constraint.box if isinstance(constraint, Budget) else constraint
        low, high = (bound.expand(variables.model.control_dim)[group] for bound in (box.low, box.high))
        moves = [(values + move).clamp(low, high) - values.clamp(low, high) for move in moves]
    elif constraint is not None and variables.policy is None:
        moves = [variables.project((values + move).flatten()).view_as(values) - values for move in moves]
    up, down = moves
    step = torch.where(up.norm(dim=1, keepdim=True) >= 0.5 * down.norm(dim=1, keepdim=True), up, down)
    step[1::2] = 0
    return step
