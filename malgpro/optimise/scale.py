"""What errors are measured against. No scale depends on the units, or on an offset in a state or a constraint."""

import math

import torch
from torch import Tensor

from malgpro.optimise.objective import Estimate, Objective
from malgpro.optimise.settings import Stream
from malgpro.sde.model import Model

_SPREAD_SHARE = 0.05  # Noise makes a finer resolution of the objective meaningless.
_VANISHED = 1e-3  # An objective that the control has driven to zero is measured against this share of the effort.
_PATHS, _TIMES = 16, 5  # At which a constraint is tried.
_MOVES = torch.cat([sign * 0.5 ** torch.arange(16.0) for sign in (1, -1)]).double()  # Shares of a range.
_MOST_AXES = 32  # More states move in groups.
_ROUNDING = 1e-6  # Of the values that a constraint takes.


def effort(slopes: Tensor, curvatures: Tensor, displacement: Tensor) -> float:
    """What the control is worth to the objective: Σ |g Δ| + ½ G Δ², for its displacement Δ from rest."""
    return float(((slopes * displacement).abs() + curvatures.abs() * displacement.square() / 2).sum())


def objective_scale(estimate: Estimate, effort: float) -> float:
    return scale_of(estimate.objective, estimate.spread, effort)


def scale_of(objective: float, spread: float, effort: float) -> float:
    """The control's effort, since a constant in the cost must not loosen a tolerance, or the objective if less."""
    size = min(effort, max(abs(objective), _VANISHED * effort))
    rounding = torch.finfo(torch.float64).eps * abs(objective)
    return max(size, min(_SPREAD_SHARE * spread, effort or math.inf), _VANISHED * spread, rounding)


@torch.no_grad()
def constraint_scales(objective: Objective, point: Tensor) -> Tensor:
    """For each row: how far on the feasible side it gets, as one state, control or design moves by its own range.

    That is α for P(event) − α, r for x² − r, and the range of x for a limit on x.
    """
    model, layout, variables = objective.model.smoothed(None), objective.layout, objective.variables
    if not layout.count:
        return layout.floors
    coefficients = model.tensor(variables.coefficients(point))
    states = model.tensor(objective.states(point, objective.sample(_PATHS, Stream.PILOT))).nan_to_num(0.0, 0.0, 0.0)
    steps = torch.linspace(0, layout.steps - 1, _TIMES).long()
    times = model.tensor(variables.grid.times)
    act = torch.vmap(torch.vmap(objective.engine.system.act, (None, None, 0)))
    points = torch.cat([states[steps + 1], act(coefficients[steps], times[steps], states[steps])], -1)
    ranges = torch.cat([(states - states[0].mean(0)).abs().amax((0, 1)), points.abs().amax((0, 1))[len(model.start) :]])
    axes = torch.arange(len(ranges)) % _MOST_AXES
    moves = (model.tensor(_MOVES)[:, None, None] * ranges * (axes == axes.unique()[:, None]).to(ranges)).flatten(0, 1)
    found = [_values(model, times[steps + 1], points + moves[:, None, None])]
    for sign in (1, -1) if variables.designs.size else ():
        moved = point.clone()
        variables.designs.of(moved).add_(sign * variables.designs.sizes(point) / 2)
        variables.designs.load(moved)
        found.append(_values(model, times[steps + 1], points[None]))
    variables.designs.load(point)
    values = torch.cat(found).nan_to_num(0.0, 0.0, 0.0).to("cpu", torch.float64)
    depth, height = ((sign * values).amax((0, 1)).mean(0)[layout.components] for sign in (-1, 1))
    scales = torch.where(layout.floors < 0, depth.minimum(height), depth)
    return scales.maximum(_ROUNDING * height.abs()).clamp(min=torch.finfo(torch.float32).tiny)


def _values(model: Model, times: Tensor, points: Tensor) -> Tensor:
    """Of every component at (moves, times, paths, n + k). The terminal ones are those of the last time."""
    x, u = points.tensor_split([len(model.start)], -1)
    t = model.clock(times)[:, None].expand(points.shape[:-1])

    def at(method: str, *arguments: Tensor) -> Tensor:
        flat = torch.vmap(lambda *point: model.call(method, *point))(*(part.flatten(0, 2) for part in arguments))
        return flat.unflatten(0, arguments[0].shape[:3]).expand(*points.shape[:3], -1)

    terminal = (at(method, x[:, -1:]) for method in ("terminal_constraints", "terminal_equalities"))
    return torch.cat([at("path_constraints", t, x, u), *terminal], -1)
