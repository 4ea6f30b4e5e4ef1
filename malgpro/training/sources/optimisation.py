"""What is left to gain on this approximation. For an open-loop control that is mostly the noise of its sample."""

import math

from malgpro import checks
from malgpro.messages import percent
from malgpro.optimise.base import Verdict
from malgpro.optimise.objective import Objective
from malgpro.optimise.policy.optimiser import PolicyGradient
from malgpro.optimise.settings import ACCEPTABLE, FEASIBLE, SIGNIFICANT, Stream
from malgpro.optimise.sqp.optimality import Prediction
from malgpro.problems.scenarios import Part
from malgpro.solvers.malgpro import MalGPro
from malgpro.training.approximation import Approximation
from malgpro.training.preparation import make_engine
from malgpro.training.sources.base import Answer, Finding

_EXPENSIVE, _MOST_GROWTH = 0.1, 32  # A sample whose gradient takes these seconds, and the largest as a multiple of it.
_RELAXED = 1e-2  # The default tolerance on an expensive sample, where 0.1% would need 100 times the paths.
_POWER = 1.5  # Noise falls as paths^(−1/2) for plain sampling and up to paths^(−1) for Sobol's.
_STRIDE = 16  # The noise is itself a rough estimate, so a sample grows by at most this factor at a time.
_SLOW = 'A fixed lr is too slow in some direction. Use lr="auto".'
_BIASED = "The solver's gradient is biased here; those of MalGPro() and AdSGD() are not."


def measure_optimisation(answer: Answer) -> Finding:
    fit, verdict = answer.fit, answer.verdict
    if fit.settings.lr != "auto":
        return _checked(answer, Finding(None))
    if fit.variables.policy is not None or verdict.accuracy is None:
        return Finding(verdict.error)
    found = _Sampling(answer).finding()
    return found if fit.engine.estimator.unbiased or found.excess > 1 else _checked(answer, found)


class _Sampling:
    def __init__(self, answer: Answer) -> None:
        self.answer, self.settings, self.paths = answer, answer.fit.settings, answer.fit.approximation.paths
        self.expensive = self.settings.max_batch_size or 2 ** round(
            math.log2(1e9 * _EXPENSIVE / answer.fit.objective.nanoseconds)
        )
        self.expensive = max(self.expensive, self.settings.batch_size)
        self.limit = self.settings.max_batch_size or min(checks.MAX_PATHS, _MOST_GROWTH * self.expensive)
        if (scenarios := answer.fit.model.scenarios) is not None:
            self.limit = min(self.limit, len(scenarios._indices(Part.TRAINING)))

    def tolerance(self, paths: int) -> float:
        """Only the default relaxes, as paths become expensive."""
        settings = self.settings
        if settings.tolerance is not None:
            return settings.tolerance
        if settings.max_batch_size is not None or not self.answer.latest.noisy:
            return ACCEPTABLE if paths >= self.limit or not self.answer.latest.noisy else settings.aim
        return min(ACCEPTABLE, max(settings.aim, _RELAXED * (paths / self.expensive) ** _POWER))

    def excess(self, paths: int) -> float:
        """As predicted for this many paths."""
        answer, latest = self.answer, self.answer.latest
        excess = (answer.verdict.accuracy or 0.0) / (self.tolerance(paths) or answer.fit.objective.epsilon)
        if answer.multipliers.any():  # Noise in a constraint that binds moves the objective to first order.
            share = float((latest.errors * (answer.multipliers != 0) / answer.constraint_scales).max())
            stake = float(answer.multipliers.abs() @ latest.errors) / max(
                answer.allowed, self.tolerance(paths) ** 2 * answer.scale
            )
            excess = max(
                excess, share / max(SIGNIFICANT * FEASIBLE, self.settings.aim), stake / max(1.0, paths / self.expensive)
            )
        return excess * (self.paths / paths) ** (1 / _POWER)

    def finding(self) -> Finding:
        verdict, excess = self.answer.verdict, self.excess(self.paths)
        if not verdict.checked:
            return Finding(verdict.error, math.inf, self.grown)
        accuracy, remark, model = verdict.accuracy or 0.0, "", self.answer.fit.model
        if model.scenarios is not None:  # There are no more to be had, and the result speaks only of its own control.
            return Finding(verdict.error, excess, self.grown, verdict if verdict.status == "stalled" else None)
        if accuracy > self.settings.aim:
            remark = f"Reaching {percent(self.settings.aim)} would take many more paths; set tolerance to insist."
        noisy = Verdict(
            "noise",
            f"Noise leaves an error of {percent(accuracy)} in the control at {self.paths:,} paths, or too much in a "
            "constraint. Raise max_batch_size or tolerance" + ", or use a larger dt" * (not model.staged) + ".",
            accuracy,
        )
        objection = verdict if verdict.status == "stalled" else noisy
        return Finding(verdict.error, excess, self.grown, objection, remark * self.answer.latest.noisy)

    def grown(self) -> Approximation | None:
        """By a power of two, which suits Sobol points. With tolerance=0 the samples go on for ever."""
        answer, approximation = self.answer, self.answer.fit.approximation
        needed = not answer.verdict.checked or not self.settings.aim
        if not needed and (self.paths >= self.limit or not answer.latest.noisy):
            return None
        paths = 2 * self.paths
        while paths < _STRIDE * self.paths and self.excess(paths) > 1:
            paths *= 2
        return approximation._replace(paths=max(self.paths, min(paths, self.limit)), stream=approximation.stream + 1)


def unbiased(answer: Answer) -> Objective:
    """The same objective, with a gradient that can be trusted and is quick."""
    fit, estimator = answer.fit, answer.fit.engine.estimator
    if estimator.unbiased and not estimator.unfusable:
        return fit.objective
    coefficients = fit.variables.coefficients(answer.point)
    return fit.objective.on(
        make_engine(MalGPro(), fit.engine.system, fit.grid, coefficients, fit.settings, announce=False)
    )


def _checked(answer: Answer, found: Finding) -> Finding:
    """For an optimiser whose own test does not rest on the true gradient."""
    fit, objective, point = answer.fit, unbiased(answer), answer.point
    if fit.variables.policy is not None:
        tester = PolicyGradient(objective, lambda *_: None)
        error, scale = tester.left_to_gain(point)
        accuracy = error / scale
    else:
        sample = objective.sample(
            min(answer.affordable(1.0), max(4096, fit.approximation.paths)), Stream.OPTIMALITY + 5
        )
        if not (here := objective.estimate(point, sample, answer.multipliers)).finite:
            raise objective.explain(point, sample)
        prediction = Prediction(objective, point, sample, here)
        error, accuracy = prediction.distance.gain, prediction.distance.accuracy(prediction.metric.scale)
    status, advice = ("stalled", _SLOW) if fit.engine.estimator.unbiased else ("biased", _BIASED)
    objection = Verdict(
        status, f"The control has settled about {percent(min(1.0, accuracy))} short of the optimum. {advice}", accuracy
    )
    excess = accuracy / max(ACCEPTABLE, fit.settings.aim, SIGNIFICANT * (answer.verdict.accuracy or 0.0))
    return Finding(max(error, found.error or 0.0), excess, objection=objection, remark=found.remark)
