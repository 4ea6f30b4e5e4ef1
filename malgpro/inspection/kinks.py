"""Kinks and discontinuities of a system, near the paths that it takes."""

import torch
from torch import Tensor

from malgpro.frontend.discontinuities import is_discontinuous
from malgpro.inspection.convexity import is_continuous_at_bounds
from malgpro.problems.sets import project
from malgpro.sde.system import Paths, System

_SEGMENTS = 64
FAR = 30  # How many times the paths' own spread a discontinuity or a kink may lie away, and still be found.
_INDICATORS = " Only comparisons with <, <=, > or >= in costs, constraints and rates are smoothed for you."


def needs_probing(system: System) -> bool:
    """Whether any function could have a discontinuity, or a kink that matters and that its operations do not show."""
    parts = system.structure.values()
    return any(part.switches_on or (system.controlled_diffusion and part.roots_of & system.moving) for part in parts)


def find_kink(system: System, paths: Paths | None) -> str | None:
    """The name of a function whose derivative may be discontinuous as the noise moves."""
    for method, part in system.structure.items():
        if method == "policy" and is_continuous_at_bounds(system, paths):
            continue
        if method == "jump_rate" and not system.model.controlled_rates:  # Then it reads nothing that the noise moves.
            continue
        if part.switches_on & system.moving:
            return system.label(method)
        for argument in sorted(part.roots_of & system.moving):
            if paths is not None and any(_probe(system, method, argument, paths, reach, True) for reach in (1, FAR)):
                return system.label(method)
    return None


def find_discontinuity(system: System, paths: Paths, argument: str, reach: float) -> str | None:
    """A sentence about a function that is discontinuous in x or in u, within `reach` times the spread of `paths`."""
    for method, part in system.structure.items():
        if argument in part.switches_on and _probe(system, method, argument, paths, reach, False):
            return (
                f"{system.label(method)} has a discontinuity in {argument}, which no gradient can see. "
                f"Smooth it, for example with torch.sigmoid(({argument} - level) / width) for {argument} > level."
                + _INDICATORS
                * (argument == "x")
            )
    return None


def _probe(system: System, method: str, argument: str, paths: Paths, reach: float, derivative: bool) -> bool:
    model, generator = system.model, torch.Generator().manual_seed(0)
    count, steps = paths.controls.shape[:2]
    path = torch.randint(count, (2, _SEGMENTS), generator=generator)
    step = torch.arange(_SEGMENTS) * (steps - 1) // (_SEGMENTS - 1)
    t, x, u = paths.times[step + 1, None], paths.states[path, step + 1], paths.controls[path, step]
    moved = x if argument == "x" else u
    if reach > 1 or argument == "u":
        size = moved.abs().amax((0, 1))
        size = torch.where(size > 0, size, 1.0) * reach ** torch.rand(_SEGMENTS, 1, generator=generator).to(size)
        moved = moved + size * torch.randn(moved.shape, generator=generator).to(size)
        moved = moved if argument == "x" else project(model.constraint, moved, model.horizon / _SEGMENTS)
    else:  # Begin at the extremes, so that the segments span the range that the paths visit.
        extremes = paths.states.flatten(0, 1)
        moved[0, ::2], moved[1, ::2] = extremes.amin(0), extremes.amax(0)
    if argument == "x" and model.smoothing is not None:  # A discrete component has no values in between.
        moved = torch.where(model.smoothing.continuous, moved, paths.states[path[0], step + 1])
    starts, ends = (torch.cat([t, end, u[0]] if argument == "x" else [t, x[0], end], 1) for end in moved)

    def function(point: Tensor) -> Tensor:
        return system.functions[method](point[0], *point[1:].split([len(model.start), model.control_dim]))

    return is_discontinuous(function, starts, ends, derivative)
