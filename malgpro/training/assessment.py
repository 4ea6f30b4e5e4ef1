"""Judge a fit's last point on paths that training never saw."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.messages import percent
from malgpro.optimise.base import ACCEPTABLE, AIM, Rule, Verdict
from malgpro.optimise.objective import FINEST, RICHARDSON, Estimate, Objective
from malgpro.optimise.schedule_stages import ScheduleStages
from malgpro.optimise.settings import Stream
from malgpro.optimise.variables import OpenLoopVariables
from malgpro.sde.noise import Sample
from malgpro.sde.smoothness import find_discontinuity, find_kink, needs_probing
from malgpro.solvers.malgpro import MalGPro, Malliavin
from malgpro.training.evaluation import Evaluation
from malgpro.training.preparation import make_engine, pilot

_SAMPLES = 4
_FEWEST_PATHS, _USUAL_PATHS, _MOST_PATHS = 1024, 16384, 2**22
_NANOSECONDS = 1e9
_REFINEMENT_PATHS = 128
# For each way to combine grids, the change from halving Δt once more, scaled by the order of the method.
_BIAS = {(1.0,): (-2.0, 2.0), FINEST: (0.0, -2.0, 2.0), RICHARDSON: (4 / 3, -4.0, 8 / 3)}
_SLOW = 'A fixed lr is too slow in some direction. Use lr="auto".'
_BIASED = "The solver's gradient is biased here; those of MalGPro() and AdSGD() are not."


class Assessment(NamedTuple):
    evaluation: Evaluation
    discretisation_error: float
    projected_gradient: float
    projected_gradient_stderr: float
    remark: str  # On the effect of the time step, if it is worth one.
    coarse: bool  # Whether the time step is too long for the result to be trusted.
    objection: Verdict | None  # A reason to overrule a verdict of convergence.


def assess(rule: Rule, first_objective: float, converged: bool) -> Assessment:
    objective, variables, settings, point = rule.objective, rule.variables, rule.settings, rule.point
    engine, grid = objective.engine, variables.grid
    trusted = engine.estimator.unbiased
    if not trusted or engine.estimator.unfusable:
        engine = make_engine(MalGPro(), engine.system, grid, variables.rows(point), settings, announce=False)
        objective = Objective(engine, variables, settings)
        objective.weights = rule.objective.weights

    affordable = 2 ** int(math.log2(max(_FEWEST_PATHS, min(_USUAL_PATHS, _NANOSECONDS / objective.nanoseconds))))
    paths = min(_MOST_PATHS, max(affordable, 2 * rule.paths))
    variables.rows(point)
    control = variables.policy or variables.control(point)
    weights = FINEST if objective.weights == FINEST else None
    evaluation = Evaluation(engine, grid, control, settings, paths, Stream.OBJECTIVE, weights)
    bias = Evaluation(
        engine, grid, control, settings, paths // 8, Stream.DISCRETISATION, _BIAS[tuple(evaluation._weights)]
    )
    # An objective that the control has driven to zero is no measure of its own error.
    scale = abs(evaluation.objective) + evaluation._spread + 1e-12 * abs(first_objective)
    excess = abs(bias.objective) - 3 * bias.objective_stderr
    coarse = excess > 0.1 * scale
    remark = f"The time step moves the objective by about {abs(bias.objective):.2g}." if excess > 0.005 * scale else ""
    if converged and not coarse and isinstance(rule, ScheduleStages) and rule.multipliers is None:
        moved, worth = _refinement(rule, objective)
        remark = f"Halving the time step would move the control by about {percent(moved)}." if moved > AIM else remark
        # A switch between two bounds moves far in L² when it moves by one step, but that is worth next to nothing.
        coarse = moved > ACCEPTABLE and worth > 1e-4 * scale

    prices = None if rule.current is None else rule.current.prices
    samples = [objective.sample(paths // 4 // _SAMPLES, Stream.OPTIMALITY + index) for index in range(_SAMPLES)]
    estimates = [objective.estimate(point, sample, prices) for sample in samples]
    for sample, estimate in zip(samples, estimates, strict=True):
        if not estimate.finite:
            raise objective.explain(point, sample)
    gradients = torch.stack([estimate.gradient for estimate in estimates])
    mean = gradients.mean(0)
    noise = torch.cat([estimate.deviations for estimate in estimates]) / _SAMPLES
    if not len(noise):
        noise = (gradients - mean) / math.sqrt(_SAMPLES * (_SAMPLES - 1))
    projected = variables.projected(point, torch.cat([mean[None], mean + noise]))
    norm, stderr = variables.norm(projected[0]), variables.norm(projected[1:] - projected[0])

    objection = _roughness(rule) if converged else None
    if objection is None and evaluation._caution:
        objection = Verdict("noise", evaluation._caution)
    unchecked = not trusted or (settings.lr != "auto" and variables.policy is None)
    if converged and objection is None and unchecked and norm > 3 * stderr:
        share = _distance(objective, point, projected[0], samples[0], estimates[0])
        if share > max(ACCEPTABLE, settings.tolerance or 0.0):
            status, advice = ("stalled", _SLOW) if trusted else ("biased", _BIASED)
            objection = Verdict(
                status, f"The control has settled about {percent(share)} short of the optimum. {advice}"
            )
    return Assessment(evaluation, abs(bias.objective), norm, stderr, remark, coarse, objection)


def _refinement(rule: ScheduleStages, objective: Objective) -> tuple[float, float]:
    """Compare the gradient with that of the returned control on a halved grid, under the same noise."""
    variables, grid = rule.variables, rule.variables.grid.refined(2)
    halved = OpenLoopVariables(objective.model, grid, variables.control(rule.point)(grid.midpoints), linear=False)
    finer = Objective(objective.engine, halved, objective.settings)
    finer.weights = objective.weights
    sample = finer.sample(_REFINEMENT_PATHS, Stream.DISCRETISATION)
    before, after = objective.estimate(rule.point, sample), finer.estimate(halved.start, sample)
    change, deviations = (
        fine.unflatten(-1, (-1, 2, objective.model.control_dim)).sum(-2).flatten(-2) - coarse
        for fine, coarse in ((after.gradient, before.gradient), (after.deviations, before.deviations))
    )
    moved, worth = rule.sensitivity(change, deviations)
    if moved < 0.01 or not variables.linear:
        return moved, worth
    # A layer thinner than a step shows mostly in the difference between a step's halves, where curvature is local.
    halves = torch.cat([after.gradient[None], after.deviations]).unflatten(-1, (-1, 2, objective.model.control_dim))
    steps = ((halves - halves.flip(-2)) / rule.stiffness.view(-1, 1, objective.model.control_dim)).flatten(1)
    shifts = (halved.project(halved.start - steps) - halved.start).square().sum(1) / halved.start.square().sum()
    return math.sqrt(moved**2 + max(0.0, float(shifts[0] - 4 * shifts[1:].sum()))), worth


def _roughness(rule: Rule) -> Verdict | None:
    """The control may have led the paths to a jump or a kink that was out of reach at the start."""
    system = rule.objective.engine.system
    if not needs_probing(system):
        return None
    paths = pilot(system, rule.variables.grid, rule.variables.rows(rule.point))
    if jump := find_discontinuity(system, paths, "x", 1) or find_discontinuity(system, paths, "u", 1):
        return Verdict("biased", jump)
    if isinstance(rule.objective.engine.estimator, Malliavin) and (kink := find_kink(system, paths)):
        return Verdict("biased", f"The paths have reached a kink of {kink}. Fit again from this control, or use AdSGD.")
    return None


def _distance(objective: Objective, point: Tensor, gradient: Tensor, sample: Sample, here: Estimate) -> float:
    """A Newton step along the true gradient shows how far the point is from the optimum, relative to its size."""
    size = float(point.norm())
    step = objective.variables.project(point - gradient * (0.01 * (size or 1.0) / gradient.norm())) - point
    there = objective.estimate(point + step, sample, here.prices)
    bend = float((there.gradient - here.gradient) @ step)
    distance = float(step.norm()) * -float(gradient @ step) / bend if bend > 0 else 0.0
    # A control at zero has no size, so there the step is judged by what it gains.
    worthwhile = distance * float(gradient.norm()) > 1e-6 * (abs(here.objective) + here.spread)
    return distance / max(size, distance) if worthwhile else 0.0
