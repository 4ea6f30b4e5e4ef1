"""Measure the objective's curvature in each component of the control, at each time.

The Hessian of a control problem is a local part, ∂²Hamiltonian/∂u², plus a part that is smooth in time. Moving every
second value separates the two. Dividing by the local part frees the optimiser from the units of the cost and of each
component, and from discounting.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from malgpro.optimise.objective import Estimate
from malgpro.optimise.variables import Variables
from malgpro.problems.sets import Box, Budget, project

Probe = Callable[[Tensor, Tensor], Estimate]  # At a point, with fixed multipliers.

_MAX_PROBES = 20  # More components share one probe, since a probe each would cost more than it saves.
_UNEVEN = 100  # A curvature that varies less than this over time is taken as constant.
_FLATTEST = 1e-30  # Of the largest curvature: it keeps the inverse finite, and still allows for any discounting.
_REACH = 0.01  # Of the control's size, or absolute at zero: local, yet far above rounding.
_RETRIES = 4  # With another reach, which the next three lines set.
_BACK_OFF = 1e3  # After a probe that is not finite.
_TOO_WEAK, _LENGTHEN = 1e-6, 1e4  # A relative change of slope that rounding could explain, and the remedy.
_TOO_STRONG, _MOST_SHORTENING = 0.3, 1e6  # One that shows an absolute reach to be in the wrong units.
_SMOOTH_SHARE, _SLOPE_SHARE = 1e-2, 1e-9  # A cost with no local curvature gets a scale from these instead.
_NEIGHBOURS = 2  # A time takes the largest curvature this near, since too little would make a step far too long.


def local_curvature(variables: Variables, point: Tensor, here: Estimate, evaluate: Probe) -> Tensor:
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
        # Nor is there any at times that few paths live to see, or that have few jumps.
        if uneven and not isinstance(constraint, Budget) and variables.model.events is None:
            curvature[:, group] = profile.clamp(min=_FLATTEST * float(profile.max()))[:, None]
        else:
            curvature[:, group] = profile.mean()
    return torch.where(curvature > 0, curvature, float(curvature.max()) or 1.0)


def design_curvature(variables: Variables, point: Tensor, here: Estimate, evaluate: Probe) -> Tensor:
    """Positive, for each entry of the designs. Where there is little, it keeps a step within the entry's own size."""
    designs = variables.designs
    values, sizes, slopes = designs.of(point), designs.sizes(point), designs.of(here.gradient)
    moves = _REACH * torch.where(designs.high - values >= values - designs.low, sizes, -sizes)
    moves = (values + moves).clamp(designs.low, designs.high) - values
    curvature = slopes.abs() / sizes
    for first in range(min(designs.size, _MAX_PROBES)):
        group, moved = slice(first, None, _MAX_PROBES), point.clone()
        designs.of(moved)[group] += moves[group]
        if (there := evaluate(moved, here.multipliers)).finite:
            bends = ((designs.of(there.gradient) - slopes) / moves).nan_to_num(0.0, 0.0, 0.0).abs()
            curvature[group] = curvature[group].maximum(bends[group])
    return torch.where(curvature > 0, curvature, (abs(here.objective) + here.spread or 1.0) / sizes.square())


def _probe(variables: Variables, point: Tensor, here: Estimate, evaluate: Probe, group: slice) -> Tensor:
    assert variables.table is not None
    times, k = variables.table

    def table(vector: Tensor) -> Tensor:
        return vector[: times * k].view(times, k)[:, group]

    size, slope = float(table(point).abs().max()), table(here.gradient).norm(dim=1)
    size = size if size > variables.margin else 0.0
    reach, profile = _REACH * size or _REACH, point.new_zeros(times)
    for _ in range(_RETRIES):
        step = _alternating(variables, table(point), group, reach)
        moved = point.clone()
        table(moved).add_(step)
        there = evaluate(moved, here.multipliers)  # Held, so that a penalty does not hide the cost's curvature.
        if not there.finite:
            reach /= _BACK_OFF
            continue
        change, lengths = table(there.gradient - here.gradient), step[::2].norm(dim=1)
        smooth = torch.zeros_like(change[::2])
        if times > 1:
            between = change[1::2]
            smooth = torch.cat([between[:1], between[:-1].lerp(between[1:], 0.5), between[-1:]])[: len(lengths)]
        least = torch.maximum(_SMOOTH_SHARE * smooth.norm(dim=1), _SLOPE_SHARE * slope[::2])
        local = torch.where(lengths > 0, (change[::2] - smooth).norm(dim=1).maximum(least) / lengths, 0.0)
        profile = torch.max_pool1d(local[None], 2 * _NEIGHBOURS + 1, 1, _NEIGHBOURS)[0].repeat_interleave(2)[:times]
        ratio = float(change.norm() / slope.norm()) if slope.any() else 1.0
        if ratio < _TOO_WEAK:
            reach *= _LENGTHEN
        elif ratio > _TOO_STRONG and size == 0:
            reach /= min(ratio / _REACH, _MOST_SHORTENING)
        else:
            break
    return profile


def _alternating(variables: Variables, values: Tensor, group: slice, reach: float) -> Tensor:
    """A move of every second value that stays within the bounds, and leads away from zero if there is room."""
    constraint = variables.model.constraint
    signs = torch.cos(math.pi * torch.arange(values.shape[1], dtype=values.dtype))
    signs = torch.where(values == 0, signs, values.sign()) if type(constraint) in (Box, type(None)) else signs
    moves = [sign * reach * signs.expand_as(values) for sign in (1, -1)]
    if (bounds := variables.bounds()) is not None:
        low, high = bounds[:, : math.prod(variables.table or ())].view(2, len(values), -1)[..., group]
        moves = [(values + move).clamp(low, high) - values for move in moves]
    elif isinstance(constraint, Budget | Box):
        box = constraint.box if isinstance(constraint, Budget) else constraint
        low, high = (bound.expand(variables.model.control_dim)[group] for bound in (box.low, box.high))
        moves = [(values + move).clamp(low, high) - values.clamp(low, high) for move in moves]
    elif constraint is not None and variables.policy is None:
        moves = [project(constraint, values + move, variables.grid.dt) - values for move in moves]
    up, down = moves
    step = torch.where(2 * up.norm(dim=1, keepdim=True) >= down.norm(dim=1, keepdim=True), up, down)
    step[1::2] = 0
    return step
