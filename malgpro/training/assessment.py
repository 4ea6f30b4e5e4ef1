"""Judge a fit's last point on paths that training never saw."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.engines.eager import pilot
from malgpro.engines.guard import checked, confirm
from malgpro.inspection.kinks import find_discontinuity, find_kink, needs_probing
from malgpro.messages import percent
from malgpro.optimise.base import Optimiser, Verdict
from malgpro.optimise.objective import FINEST, Objective, grid_weights
from malgpro.optimise.settings import ACCEPTABLE, AIM, SIGNIFICANT, Stream
from malgpro.solvers.malgpro import MalGPro, Malliavin
from malgpro.training.discretisation import BIAS_WEIGHTS
from malgpro.training.evaluation import Evaluation, Precision
from malgpro.training.preparation import exact_engine, make_engine
from malgpro.training.result import Record

# The full sample has the usual size, or what a second buys if that is less, or twice the fit's if that is more.
_FEWEST_PATHS, _USUAL_PATHS, _MOST_PATHS, _NANOSECONDS = 1024, 16384, 2**22, 1e9
_GROWTH = 4  # A first round draws the full sample divided by this, and shows how much of the rest is needed.
_PRECISION = 2  # The objective's relative standard error that is enough, in tolerances. The grid's error is as large.
_BIAS_PRECISION = 0.25  # The discretisation error needs one digit, or to be seen to be below the objective's noise.
_SMALL_SHARE = 8  # Of the objective's paths, for the costlier gradient, and for the less noisy difference of grids.
_SAMPLES = 2  # For the gradient, whose 16 replicates give its noise to about 20%.
_NOTABLE, _COARSE = 0.005, 0.1  # Discretisation errors, relative to the objective's scale, for a remark and a warning.
_VANISHED = 1e-12  # An objective that the control has driven to zero is measured against this share of its start.
_REACH, _GAINFUL = 0.01, 1e-6  # A Newton step's probe, relative to the point, and the least relative gain that counts.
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


class _Optimality:
    """The projected gradient, with its noise."""

    def __init__(self, objective: Objective, point: Tensor, multipliers: Tensor | None, paths: int) -> None:
        self.objective, self.point, variables = objective, point, objective.variables
        # Where the engine sums all lanes of a gradient together, only samples are replicates, so more are needed.
        count = _SAMPLES if variables.policy is None else 2 * _SAMPLES
        self.samples = [objective.sample(paths // count, Stream.OPTIMALITY + index) for index in range(count)]
        self.estimates = estimates = [objective.estimate(point, sample, multipliers) for sample in self.samples]
        for sample, estimate in zip(self.samples, estimates, strict=True):
            if not estimate.finite:
                raise objective.explain(point, sample)
        gradients = torch.stack([estimate.gradient for estimate in estimates])
        mean, noise = gradients.mean(0), torch.cat([estimate.deviations for estimate in estimates]) / count
        if not len(noise):
            noise = (gradients - mean) / math.sqrt(count * (count - 1))
        projected = variables.projected(point, torch.cat([mean[None], mean + noise]))
        self.gradient = projected[0]
        self.norm, self.stderr = variables.norm(projected[0]), variables.norm(projected[1:] - projected[0])

    def try_downhill(self) -> None:
        """A rate that would turn negative, or too high for the grid, stops an optimiser. This raises the reason."""
        variables, size = self.objective.variables, float(self.point.abs().max()) or 1.0
        step = (self.gradient * (_REACH * size / self.gradient.abs().max())).nan_to_num(0.0)
        coefficients = variables.coefficients(variables.project(self.point - step))
        pilot(self.objective.engine.system, variables.grid, coefficients)
        variables.coefficients(self.point)

    def distance(self) -> float:
        """A Newton step along the gradient shows how far the point is from the optimum, relative to its size."""
        point, gradient, size = self.point, self.gradient, float(self.point.norm())
        here = self.estimates[0]
        step = self.objective.variables.project(point - gradient * (_REACH * (size or 1.0) / gradient.norm())) - point
        there = self.objective.estimate(point + step, self.samples[0], here.multipliers)
        bend = float((there.gradient - here.gradient) @ step)
        distance = float(step.norm()) * -float(gradient @ step) / bend if bend > 0 else 0.0
        # A control at zero has no size, so there the step is judged by what it gains.
        gainful = distance * float(gradient.norm()) > _GAINFUL * (abs(here.objective) + here.spread)
        return distance / max(size, distance) if gainful else 0.0


def assess(trained: Objective, optimiser: Optimiser, history: Sequence[Record], converged: bool) -> Assessment:
    objective, point, latest = _unbiased(trained, optimiser.point), optimiser.point, optimiser.latest
    variables, settings, model = objective.variables, objective.settings, objective.model
    trusted = trained.engine.estimator.unbiased
    unchecked = not trusted or (settings.lr != "auto" and variables.policy is None)  # By the optimiser's own test.
    twice = 2 * (history[-1].batch_size if history else 0)
    affordable = 2 ** int(math.log2(max(_FEWEST_PATHS, min(_USUAL_PATHS, _NANOSECONDS / objective.nanoseconds))))
    full = min(_MOST_PATHS, max(affordable, twice))
    # The noise of the mean says little about a violation, or about the tail that a risk measure rests on.
    growth = 1 if model.has_mean_constraints or model.risk is not None else min(_GROWTH, full // _FEWEST_PATHS)
    first, last = (history[0].objective, history[-1].objective) if history else (0.0, 0.0)
    # A constant in the cost says nothing of the precision that is needed, so the improvement counts if it is smaller.
    paths, stderr = full // growth, _PRECISION * min(settings.aim, AIM) * min(abs(last), abs(last - first))

    confirm(trained.engine, variables.grid, coefficients := variables.coefficients(point))
    control = variables.policy or variables.control(point)
    exact = exact_engine(objective.engine, variables.grid, settings)
    exact = exact if exact is trained.engine else checked(exact, variables.grid, coefficients, gradient=False)
    evaluate = functools.partial(Evaluation, exact, variables.grid, control, settings)
    weights = FINEST if objective.weights == FINEST else grid_weights(settings.extrapolate)
    evaluation = evaluate(paths, Stream.OBJECTIVE, weights, Precision(growth, absolute=stderr))
    enough = Precision(growth, _BIAS_PRECISION, evaluation.objective_stderr / 2)
    bias = evaluate(paths // _SMALL_SHARE, Stream.DISCRETISATION, BIAS_WEIGHTS[evaluation._weights], enough)
    checking = (2 * full if unchecked else paths) // _SMALL_SHARE  # A verdict may rest on it.
    optimality = _Optimality(objective, point, latest.multipliers if latest else None, checking)

    scale = abs(evaluation.objective) + evaluation._spread + _VANISHED * abs(first)
    excess = abs(bias.objective) - SIGNIFICANT * bias.objective_stderr
    coarse, remark = excess > _COARSE * scale, ""
    if excess > _NOTABLE * scale:
        remark = f"The time step moves the objective by about {abs(bias.objective):.2g}."

    if model.sources and not converged:
        optimality.try_downhill()
    objection = _roughness(trained, point) if converged else None
    if objection is None and evaluation._caution:
        objection = Verdict("noise", evaluation._caution)
    suspect = converged and objection is None and unchecked and optimality.norm > SIGNIFICANT * optimality.stderr
    if suspect and (share := optimality.distance()) > max(ACCEPTABLE, settings.aim):
        status, advice = ("stalled", _SLOW) if trusted else ("biased", _BIASED)
        objection = Verdict(
            status, f"The control has settled about {percent(share)} short of the optimum. {advice}", share
        )
    return Assessment(evaluation, abs(bias.objective), optimality.norm, optimality.stderr, remark, coarse, objection)


def _unbiased(trained: Objective, point: Tensor) -> Objective:
    """The same objective, with a gradient that can be trusted and is quick."""
    engine, variables, settings = trained.engine, trained.variables, trained.settings
    if engine.estimator.unbiased and not engine.estimator.unfusable:
        return trained
    engine = make_engine(
        MalGPro(), engine.system, variables.grid, variables.coefficients(point), settings, announce=False
    )
    objective = Objective(engine, variables, settings)
    objective.weights = trained.weights
    return objective


def _roughness(objective: Objective, point: Tensor) -> Verdict | None:
    """The control may have led the paths to a discontinuity or a kink that was out of reach at the start."""
    system = objective.engine.system
    if not (needs_probing(system) or system.model.events):
        return None
    paths = pilot(system, objective.variables.grid, objective.variables.coefficients(point))
    if found := find_discontinuity(system, paths, "x", 1) or find_discontinuity(system, paths, "u", 1):
        return Verdict("biased", found)
    if isinstance(objective.engine.estimator, Malliavin) and (kink := find_kink(system, paths)):
        return Verdict("biased", f"The paths have reached a kink of {kink}. Fit again from this control, or use AdSGD.")
    return None
