"""The test of a policy's optimality: one step of policy improvement, which must gain nothing on fresh paths.

At an optimum E[g | t, x] is zero, or points out of the set. So regress the gradient in u, taken before the bounds are
applied, on the state; turn it into a Newton step with the curvature; and simulate that. Neither a saturated policy nor
a shrunken rate can hide a gain from it.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.optimise.objective import Estimate, Objective
from malgpro.optimise.policy import saturation
from malgpro.optimise.policy.coordinates import Coordinates, FeedbackCoordinates
from malgpro.optimise.policy.holdout import Holdout, mark
from malgpro.optimise.scale import effort
from malgpro.optimise.settings import SIGNIFICANT, Stream

_REPLICATES = 4  # Of the gradient, whose spread tells its signal from its noise.
_SEEN_PATHS, _SEEN_TIMES = 128, 64  # At which the features are measured.
_RIDGE = 1e-3  # Of the features' mean square.
_SHRINKAGE = 3  # A coefficient counts for what its square exceeds this many of its variances by.
_HELD = 0.02  # The weight in the fit of a state where the control is rightly on its bound.
_FACTOR, _TRIALS = 4.0, 6  # Of the search for the step's length.


class Improvement(NamedTuple):
    gain: float  # On held-out paths,
    noise: float  # and its standard error.
    point: Tensor
    effort: float | None  # As in `scale.py`, if it can be told.


def improve(
    objective: Objective,
    coordinates: Coordinates,
    holdout: Holdout,
    point: Tensor,
    here: Estimate,
    paths: int,
    negligible: float,
) -> Improvement:
    """`here` is the holdout's estimate at the point. A change of the objective that is `negligible` ends the search."""
    with saturation.straight_through(objective.engine.system, 1.0):
        samples = (objective.sample(paths // _REPLICATES, Stream.OPTIMALITY + 10 + i) for i in range(_REPLICATES))
        gradients = torch.stack([objective.estimate(point, sample, here.multipliers).gradient for sample in samples])
    gradients, control_effort = gradients.nan_to_num(0.0, 0.0, 0.0), None
    if isinstance(coordinates, FeedbackCoordinates):
        move, control_effort = _newton_step(objective, coordinates, point, gradients)
    else:
        steps = coordinates.pull(gradients.mean(0))
        lengths = (
            block.rate / (math.sqrt((part**2).mean()) or math.inf)
            for block, part in zip(coordinates.blocks, steps, strict=True)
        )
        move = -coordinates.push([length * part for length, part in zip(lengths, steps, strict=True)])
    best = Improvement(0.0, 0.0, point, control_effort)

    def tried(start: Tensor, move: Tensor, length: float) -> Improvement:
        there = holdout.estimate(trial := objective.variables.project(start + length * move))
        gain, noise = holdout.fall(mark(here), mark(there)) if there.finite else (-math.inf, 0.0)
        return Improvement(gain, noise, trial, control_effort)

    padded = torch.nn.functional.pad(move, (0, len(point) - len(move)))
    for move in (padded, _design_step(objective, point, gradients)):
        if move.any():
            best = _search(functools.partial(tried, best.point, move), best, negligible)
    return best


def _search(along: Callable[[float], Improvement], start: Improvement, negligible: float) -> Improvement:
    """Longer while the gain grows nearly in proportion, since the step rests on a guess at the control's size."""
    best, length = along(1.0), 1.0
    for _ in range(_TRIALS):
        gain = best.gain - start.gain
        if gain <= SIGNIFICANT * best.noise or (longer := along(_FACTOR * length)).gain - start.gain < 2 * gain:
            break
        best, length = longer, _FACTOR * length
    for _ in range(_TRIALS // 2 * (length == 1)):
        if abs(best.gain - start.gain) < negligible:
            break
        shorter = along(length := length / _FACTOR)
        if start.gain < best.gain > shorter.gain:
            break
        best = shorter
    return max(start, best, key=lambda each: each.gain)


def _design_step(objective: Objective, point: Tensor, gradients: Tensor) -> Tensor:
    """Downhill by half of its size, for each design whose slope stands out from its noise."""
    designs, move = objective.variables.designs, torch.zeros_like(point)
    if designs.size:
        slopes = _significant(designs.of(gradients), designs.of(gradients).var(0))
        designs.of(move).copy_(-slopes.sign() * designs.sizes(point) / 2)
    return move


def _significant(replicates: Tensor, variances: Tensor) -> Tensor:
    mean = replicates.mean(0)
    return mean * (1 - _SHRINKAGE * variances / len(replicates) / mean.square()).nan_to_num(0.0).clamp(min=0)


@torch.no_grad()
def _newton_step(
    objective: Objective, coordinates: FeedbackCoordinates, point: Tensor, gradients: Tensor
) -> tuple[Tensor, float]:
    """The move of the head that comes nearest to u − E[g | t, x] / curvature, and the control's effort."""
    policy, model, system, size = coordinates.policy, objective.model, objective.engine.system, coordinates.size
    grid, decisions = objective.variables.grid, model.decisions or objective.variables.grid.steps
    steps = (torch.linspace(0, decisions - 1, min(decisions, _SEEN_TIMES)).round() * (grid.steps // decisions)).long()
    whole = model.tensor(
        objective.states(point, objective.sample(_SEEN_PATHS, Stream.PILOT), True)[steps].nan_to_num(0, 0, 0)
    )
    t, x, alive = model.tensor(grid.times[steps]), whole[..., : len(model.start)], torch.ones_like(whole[..., :1])
    if model.events is not None and model.events.absorbing:
        alive = model.events.alive(model.events.split(whole))
    coefficients = policy.coefficients(t)
    hidden = policy.inputs(t[:, None], x)[1:]
    z, u = policy.propose(coefficients[:, None], t[:, None], x), saturation.applied(system, coefficients, t, x)
    z, u, alive, *hidden = (part.to(point) for part in (z, u, alive, *hidden))
    features = torch.cat([torch.ones_like(alive), (x.to(point) - coordinates.mean) * coordinates.inverse, *hidden], -1)
    hats = objective.variables.time_basis(t)  # type: ignore[attr-defined]
    duration = decisions / len(steps)  # The decisions that each of these times stands for.

    def gram(weights: Tensor) -> Tensor:
        by_time = (features * weights).mT @ features * (duration / features.shape[1])
        matrices = torch.einsum("tb,tfg->bfg", hats, by_time)
        ridge = _RIDGE * matrices[:, :1, :1] + objective.variables.margin
        return matrices + ridge * torch.eye(features.shape[-1])

    values, vectors = torch.linalg.eigh(plain := gram(alive))
    whitening = vectors * values.rsqrt()[:, None] * (plain[:, :1, :1] > 2 * objective.variables.margin)
    heads = torch.stack([torch.from_numpy(coordinates.pull(gradient)[0][:-1]) for gradient in gradients])
    moments = heads / size[:, None] @ whitening
    variances = moments.var(0)
    fitted = _significant(moments, variances.maximum(variances.mean(-1, keepdim=True))) @ whitening.mT
    slopes = features @ torch.einsum("tb,bkf->tfk", hats, fitted)

    knots = (t.to(point) / policy.horizon * len(coordinates.curvature)).long().clamp(max=len(coordinates.curvature) - 1)
    curvature = coordinates.curvature[knots, None] * (len(coordinates.curvature) / decisions)
    control_effort = effort(slopes * alive, curvature * alive, u - model.rest) * duration / features.shape[1]
    target = u - slopes / (curvature + slopes.abs().mean(1, keepdim=True) / size)
    held = (z != u) & ((target - u) * (z - u) >= 0)
    head = torch.zeros(len(hats.T) + 1, *fitted.shape[1:], dtype=torch.float64)
    for i in range(model.control_dim):
        weights = alive * torch.where(held[..., i, None], _HELD, 1.0)
        wanted = torch.where(held[..., i], 0.0, (target - z)[..., i])[..., None] * weights
        moment = hats.T @ (features * wanted).mean(1) * duration
        head[:-1, i] = torch.linalg.solve(gram(weights) if held[..., i].any() else plain, moment) / size[i]
    return coordinates.push_head(head), control_effort
