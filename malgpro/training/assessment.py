"""Judge a fit's last point on the exact model, with paths that nothing before has seen."""

import math
from typing import NamedTuple

import numpy as np
import torch

from malgpro.engines.eager import pilot
from malgpro.engines.guard import confirm
from malgpro.inspection.kinks import find_discontinuity, find_kink, needs_probing
from malgpro.messages import two_digits
from malgpro.optimise.base import Verdict
from malgpro.optimise.objective import Objective
from malgpro.optimise.settings import ACCEPTABLE, AIM, FEASIBLE, SIGNIFICANT, Stream
from malgpro.solvers.malgpro import Malliavin
from malgpro.training.backtest import Backtest
from malgpro.training.errors import Errors
from malgpro.training.evaluation import Evaluation, Measured, evaluate, reported_weights
from malgpro.training.loop import Ending
from malgpro.training.rare_jumps import variance_of_jumps
from malgpro.training.sources.base import Answer
from malgpro.training.sources.optimisation import unbiased

_FIRST_PATHS, _USUAL_PATHS, _MOST_PATHS = 4096, 16384, 2**22
_USUAL_SECONDS, _MOST_SECONDS = 1.0, 6.0  # As `Answer.affordable` counts them.
_TRAINING_SHARE = 8  # Beyond its usual size, the sample may be this share of all the paths of training.
_PRECISION = 2.5  # The objective's relative standard error that is enough, in tolerances. Twice that for a policy.
_DOMINANT, _MANY = 0.1, 1000  # A share of the deviations of many costs. Under a lognormal law the largest has far less.
_GRADIENT_PATHS, _FEWEST_GRADIENT_PATHS = 512, 64
_REACH = 0.01  # Of the point's size: a step downhill that shows what stopped an optimiser.
_POLE = (
    "whose mean may not exist. A state may be crossing a pole of the cost, as wealth does that falls below 0. Keep it "
    "away, with control_bounds or a wall, or let the control be a share of that state."
)


class Assessment(NamedTuple):
    evaluation: Evaluation
    stderr: float
    errors: Errors
    projected_gradient: float
    projected_gradient_stderr: float
    verdict: Verdict  # The loop's, unless these paths overrule it.


def assess(answer: Answer, ending: Ending, trained_paths: int) -> Assessment:
    fit, verdict = answer.fit, ending.verdict
    confirm(fit.engine, fit.grid, coefficients := fit.variables.coefficients(answer.point))
    if fit.exact.engine is not fit.engine:
        confirm(fit.exact.engine, fit.grid, coefficients, gradient=False)
    extend = verdict.status == "converged" and fit.model.scenarios is None
    evaluation = _precise(answer, trained_paths) if extend else _evaluation(answer)
    found = evaluation._measure(evaluation._weights, answer.multipliers)
    stderr, unseen = evaluation.objective_stderr, 0.0
    if fit.model.sources and verdict.status != "stopped":
        unseen = variance_of_jumps(fit.exact, answer.point, len(evaluation.costs)) ** 0.5
        stderr = math.hypot(stderr, unseen)
    errors = Errors(sampling := evaluation._coverage * max(stderr, found.stderr), **ending.errors)
    # A violation makes the objective better than it should be, and slack worse.
    if errors.optimisation is not None and math.isfinite(sampling):
        stake = math.hypot(float(answer.multipliers @ found.means), sampling) - sampling  # Its noise counts once.
        errors = errors._replace(optimisation=errors.optimisation + stake)
    gradient = _projected_gradient(unbiased(answer), answer, downhill=verdict.status not in ("converged", "stopped"))
    if verdict.status == "converged":
        objection = (
            _discontinuity(answer)
            or _noise(answer, evaluation, unseen)
            or _swamped(evaluation, errors)
            or _violation(answer, found)
        )
        verdict = objection or verdict
    return Assessment(evaluation, stderr, errors, *gradient, verdict)


def _evaluation(answer: Answer) -> Evaluation:
    exact, paths = answer.fit.exact, min(_FIRST_PATHS, answer.affordable(_USUAL_SECONDS / 4))
    kind = Evaluation if exact.model.scenarios is None else Backtest
    return evaluate(exact, answer.point, paths, Stream.OBJECTIVE, reported_weights(exact), kind)


def _precise(answer: Answer, trained_paths: int) -> Evaluation:
    """Paths are added while they are cheap, to resolve the objective's scale, and then to resolve its size."""
    evaluation, model = _evaluation(answer), answer.fit.model
    share = _PRECISION * min(answer.fit.settings.aim, AIM) * (1 if answer.fit.variables.policy is None else 2)
    usual = max(min(_USUAL_PATHS, answer.affordable(_USUAL_SECONDS)), trained_paths // _TRAINING_SHARE)
    # The noise of the mean says little about a violation, or about the tail that a risk measure rests on.
    uneven = (evaluation._spread > 0 and model.risk is not None) or bool(answer.latest.errors.any())
    size = max(answer.scale, abs(evaluation.objective), ACCEPTABLE * evaluation._spread)
    for wanted, most in (
        (share * answer.scale * (not uneven), usual),
        (share * size, answer.affordable(_MOST_SECONDS)),
    ):
        while (paths := len(evaluation.costs)) < min(most, _MOST_PATHS):
            stderr = max(
                evaluation.objective_stderr, evaluation._measure(evaluation._weights, answer.multipliers).stderr
            )
            if stderr <= wanted and wanted:
                break
            factor = min(4.0, most / paths, (stderr / wanted) ** 2 if wanted else math.inf)
            evaluation._extend(2 ** math.ceil(math.log2(paths * max(1.0, factor - 1))))
    return evaluation


def _projected_gradient(objective: Objective, answer: Answer, downhill: bool) -> tuple[float, float]:
    """Its norm, and the norm that noise alone would give it."""
    variables, point = objective.variables, answer.point
    count = 2 if variables.policy is None else 4  # A policy's lanes are summed, so only samples are replicates.
    paths = int(np.clip(1e9 * _USUAL_SECONDS / objective.nanoseconds, _FEWEST_GRADIENT_PATHS, _GRADIENT_PATHS))
    samples = [objective.sample(paths // count, Stream.OPTIMALITY + index) for index in range(count)]
    estimates = [objective.estimate(point, sample, answer.multipliers) for sample in samples]
    for sample, estimate in zip(samples, estimates, strict=True):
        if not estimate.finite:
            raise objective.explain(point, sample)
    gradients = torch.stack([estimate.gradient for estimate in estimates])
    mean, noise = gradients.mean(0), torch.cat([estimate.deviations for estimate in estimates]) / count
    if not len(noise):
        noise = (gradients - mean) / math.sqrt(count * (count - 1))
    projected = variables.projected(point, torch.cat([mean[None], mean + noise]))
    if downhill and objective.model.sources:  # A rate that would turn negative, or too high, raises its reason here.
        step = (projected[0] * (_REACH * float(point.abs().max()) / projected[0].abs().max())).nan_to_num(0.0)
        pilot(objective.engine.system, variables.grid, variables.coefficients(variables.project(point - step)))
        variables.coefficients(point)
    return variables.norm(projected[0]), variables.norm(projected[1:] - projected[0])


def _discontinuity(answer: Answer) -> Verdict | None:
    """The control may have led the paths to a discontinuity or a kink that was out of reach at the start."""
    fit, system = answer.fit, answer.fit.engine.system
    if not (needs_probing(system) or system.model.events):
        return None
    paths = pilot(system, fit.grid, fit.variables.coefficients(answer.point))
    if found := find_discontinuity(system, paths, "x", 1) or find_discontinuity(system, paths, "u", 1):
        return Verdict("biased", found)
    estimator = fit.engine.estimator
    if isinstance(estimator, Malliavin) and not estimator.guessed and (kink := find_kink(system, paths)):
        return Verdict("biased", f"The paths have reached a kink of {kink}. Fit again from this control, or use AdSGD.")
    return None


def _noise(answer: Answer, evaluation: Evaluation, unseen: float) -> Verdict | None:
    if evaluation._caution:
        return Verdict("noise", evaluation._caution)
    if share := _share_of_one_path(evaluation):
        return Verdict(
            "noise",
            f"One of {len(evaluation.costs):,} paths makes up {min(1.0, share):.0%} of the objective, {_POLE}",
        )
    if unseen <= max(answer.allowed, np.finfo(float).eps * abs(evaluation.objective)):
        return None
    return Verdict(
        "noise",
        f"A jump is too rare for the paths to show it, yet it could move the objective by {two_digits(2 * unseen)}. "
        "Raise batch_size until a sample holds hundreds of jumps, or put its expected cost in running_cost instead.",
    )


def _swamped(evaluation: Evaluation, errors: Errors) -> Verdict | None:
    """A few wild paths in training inflate the scale that the optimiser measures its error against."""
    lowest, *_, highest = evaluation.quantiles.values()
    if lowest < highest and (errors.optimisation or 0.0) > abs(evaluation.objective) + highest - lowest:
        return Verdict("noise", f"What may be left to gain is larger than the objective, {_POLE}")
    return None


def _share_of_one_path(evaluation: Evaluation) -> float:
    """Of the objective, if one path dominates both that and the spread of the costs. Otherwise zero."""
    deviations = (evaluation.costs - evaluation.costs.median()).abs()
    worst = float(deviations.max())
    share = worst / len(deviations) / (abs(evaluation.objective) or math.inf)
    return share if len(deviations) > _MANY and share > ACCEPTABLE and worst > _DOMINANT * deviations.sum() else 0.0


def _violation(answer: Answer, found: Measured) -> Verdict | None:
    """Each constraint on its own scale."""
    layout = answer.fit.objective.layout
    if not layout.count:
        return None
    trained = answer.latest.errors if answer.fit.variables.policy is None else found.errors
    share = max(FEASIBLE, answer.fit.settings.aim)
    allowed = share * answer.constraint_scales + SIGNIFICANT * torch.hypot(found.errors, trained) * (
        1.5 if layout.along else 1
    )
    violations = layout.violations(found.means)
    if (violations <= allowed).all():
        return None
    worst = two_digits(float(violations[(violations / allowed).argmax()]))
    return Verdict(
        "infeasible",
        f"The control meets the constraints in training, but misses one by {worst} on fresh "
        "paths"
        + (
            ". Use a larger batch_size."
            if answer.fit.model.staged
            else " and a finer grid. Use a smaller dt or a larger batch_size."
        ),
    )
