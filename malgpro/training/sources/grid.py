"""What the time step costs: the bias in the objective of this control, and what a finer control would gain."""

import math
from typing import NamedTuple

import torch

from malgpro.errors import InputError
from malgpro.inspection.stiffness import find_stiffness
from malgpro.messages import percent, two_digits
from malgpro.optimise.base import Verdict
from malgpro.optimise.objective import FINEST, PLAIN, RICHARDSON
from malgpro.optimise.settings import ACCEPTABLE, AIM, Stream
from malgpro.optimise.sqp.optimality import Prediction
from malgpro.optimise.variables import OpenLoopVariables
from malgpro.problems.sets import Budget
from malgpro.training.approximation import Approximation
from malgpro.training.evaluation import Measured, evaluate, reported_weights
from malgpro.training.sources.base import Answer, Finding
from malgpro.training.sources.optimisation import unbiased
from malgpro.training.transcription import Transcription

MOST_STEPS = 1600  # Sixteen times the default grid, which divides a second-order error by 256.
# For each way to combine grids, the change from halving Δt once more, scaled by the order of the method.
BIAS = {PLAIN: (-2.0, 2.0), FINEST: (0.0, -2.0, 2.0), RICHARDSON: (4 / 3, -4.0, 8 / 3)}
_USUAL_STEPS = 100
_REMAINDER = 1.5  # Times what one halving would gain, for all of them together.
_MOVE = 0.005  # The relative error that the grid may leave in an open-loop control, if that matters to the objective.
GROSS = 20  # Times what is allowed: an error that counts before the control has settled, and on a grid that was given.
_FEWEST_PATHS, _PATH_SHARE, _SECONDS = 128, 8, 0.25  # Grids share their noise, so a share of the fit's paths is enough.
_BETTER = 4  # Runge-Kutta must gain this factor, as Euler's extrapolated steps do by being halved.
_MARGIN = 1.02  # A free horizon may still grow this much, and keep to the step that was given.
_COARSE = 0.1  # Of the objective's size and spread.
_UNRESOLVED = "The finest grid that is tried still changes the objective by more than its own size."


class _Bias(NamedTuple):
    found: Measured
    objective: float  # As a multiple of what is allowed, beyond noise,
    constraints: float  # and likewise.
    step: Measured  # The change in the objective from the grid of training to that of the report.

    @property
    def excess(self) -> float:
        return max(self.objective, self.constraints)


class _Refit(NamedTuple):
    """What fitting the control to a halved grid would do."""

    gain: float = 0.0
    move: float = 0.0  # Relative to the control,
    telling: float = 0.0  # and the part of it that counts: a switch that moves by a step, or an idle move, does not.
    sampled: bool = False  # Whether the gain differs from one sample to the next.
    noise: float = 0.0  # In the gain. It is stated with the error, but is no reason for a finer grid.


class Discretised:
    """A control that has not `settled` gets only the quick measure of the bias."""

    def __init__(self, answer: Answer, settled: bool = True) -> None:
        self.answer, self.fit, self.settings, self.settled = answer, answer.fit, answer.fit.settings, settled
        self.leniency: float = 1 if settled and self.settings.dt is None else GROSS
        if self.fit.variables.policy is not None and self.settings.tolerance is None:  # Its steps are expensive.
            self.leniency *= max(1.0, self.fit.grid.steps / _USUAL_STEPS) ** 2
        self.paths = max(_FEWEST_PATHS, self.fit.approximation.paths // _PATH_SHARE)

    def finding(self) -> Finding:
        answer, fit, dt = self.answer, self.fit, self.settings.dt
        if fit.model.staged:
            return Finding(0.0)
        self.bias = bias = self._bias(fit)
        steps = fit.variables.horizon(answer.point) / (dt or math.inf)
        if self.settled and "horizon" in fit.model.designs and fit.grid.steps < steps <= MOST_STEPS * fit.grid.steps:
            return Finding(abs(bias.found.value), math.inf, lambda: self._with(steps=math.ceil(_MARGIN * steps)))
        refit = self._refit() if self.settled else _Refit()
        error = abs(bias.found.value) + _REMAINDER * (refit.gain + refit.noise)
        in_objective = (bias.objective + _REMAINDER * refit.gain / answer.allowed) / self.leniency
        self.excess = max(
            in_objective, bias.constraints / (1 if self.settled else GROSS), refit.telling / _MOVE * (dt is None)
        )

        remark, size = "", abs(answer.latest.objective) + answer.latest.spread
        coarse = max(bias.objective * answer.allowed, refit.gain) > _COARSE * max(
            answer.scale, min(size, 10 * answer.scale)
        )
        if in_objective * self.leniency > 1:
            remark = f"The time step moves the objective by about {two_digits(error)}."
        if refit.move > AIM and not coarse and (refit.telling > _MOVE or not remark):
            remark = f"Halving the time step would move the control by about {percent(refit.move)}."
            coarse = min(refit.move, 4 * refit.telling) > ACCEPTABLE
        remark += " The grid is too coarse: use a smaller dt." * coarse
        unresolved = dt is None and error > abs(answer.latest.objective)  # A given dt is the user's choice.
        return Finding(
            error,
            self.excess,
            self.tightened,
            Verdict("biased", _UNRESOLVED) if unresolved else None,
            remark,
            error if in_objective * self.leniency > 1 else abs(bias.found.value),
            coarse,
        )

    def tightened(self) -> Approximation | None:
        """The first that helps: holding the control over each step, another scheme, or more steps."""
        fit, point, settings, bias = self.fit, self.answer.point, self.settings, self.bias
        scheme, steps = fit.approximation[:2]
        if fit.approximation.linear and bias.excess > 1:
            bias = self._bias(fit.at(held := fit.approximation._replace(linear=False), point))
            if settings.interpolation == "auto" and self.settled and 2 * bias.excess < self.bias.excess:
                return held
        if settings.scheme == "auto" and max(bias.objective / self.leniency, bias.constraints) > 1:
            if scheme != "implicit" and find_stiffness(fit.engine.system, fit.grid, fit.variables.coefficients(point)):
                return self._with(scheme="implicit")
            rival = self._with(scheme="rk4") if scheme == "euler" else None
            if rival and _BETTER * self._bias(fit.at(rival._replace(linear=False), point)).excess < bias.excess:
                return rival
        searching = not self.settled and fit.model.has_mean_constraints  # It may go anywhere before it settles.
        if settings.dt is not None or 2 * steps > MOST_STEPS or searching:
            return None
        # The error is taken to be of second order. Far from that regime it is larger than it will turn out to be.
        doublings = max(1, round(math.log(min(self.excess, MOST_STEPS), 4)))
        doublings = min(doublings, int(math.log2(MOST_STEPS / steps)), 2 if fit.variables.policy is None else 1)
        return self._with(steps=steps * 2**doublings)

    def _with(self, **changes: str | int) -> Approximation | None:
        approximation = self.fit.approximation._replace(**changes)  # type: ignore[arg-type]
        approximation = approximation._replace(weights=self.fit.weights_for(approximation.scheme))
        try:
            self.fit.at(approximation, self.answer.point)
        except InputError:  # It does not fit in memory, or this engine cannot take it.
            return None
        return approximation

    def _bias(self, fit: Transcription) -> _Bias:
        """Of the control as it is returned. The sample grows until the bias is clearly small, or clearly not."""
        answer, paths = self.answer, self.paths
        reported = reported_weights(fit.objective)
        limit = tuple(sum(pair) for pair in zip((*reported, 0.0), BIAS[reported], strict=True))
        while True:
            evaluation = evaluate(fit.objective, answer.point, paths, Stream.DISCRETISATION, limit)
            found = evaluation._measure(BIAS[reported], answer.multipliers)
            if reported == RICHARDSON:  # What extrapolation leaves is less than what it removes, which has less noise.
                removed = evaluation._measure((-1.0, 1.0, 0.0), answer.multipliers)
                found = min(found, removed, key=lambda each: abs(each.value) + 2 * each.stderr)
            clear = 2 * found.stderr <= max(answer.allowed, abs(found.value) - answer.allowed)
            if clear or not self.settled or 4 * paths > answer.affordable(_SECONDS):
                break
            paths *= 4
        # A constraint must hold for the control that is returned, as reported and in the limit, as it did in training.
        worse, trained = 0.0, (*fit.approximation.weights, 0.0, 0.0)[: len(limit)]
        if fit.objective.layout.count:
            held = fit.at(fit.approximation._replace(linear=False), answer.point) if fit.approximation.linear else fit
            base = (
                evaluation
                if held is fit
                else evaluate(held.objective, answer.point, paths, Stream.DISCRETISATION, limit)
            )
            for weights in (limit, (*reported, 0.0)):
                change = evaluation._measure(weights, answer.multipliers, (base, trained))
                lost = abs(answer.multipliers @ change.means) - 3 * answer.multipliers.abs() @ change.errors
                worsening = answer.worsening(answer.latest.means, change.means, 3 * change.errors)
                worse = max(worse, worsening, float(lost) / answer.allowed / self.leniency)
        step = evaluation._measure((*reported, 0.0), answer.multipliers, (evaluation, trained))
        beyond_noise = max(0.0, abs(found.value) - 2 * found.stderr)
        return _Bias(found, beyond_noise / answer.allowed, worse, step)

    def _refit(self) -> _Refit:
        answer, fit = self.answer, self.fit
        if not isinstance(variables := fit.variables, OpenLoopVariables):
            # A policy is tuned to its grid. That costs to second order, but to first in the steep layer at a wall.
            removed = math.hypot(self.bias.step.value, self.bias.step.stderr)
            if fit.model.events is not None and fit.model.events.absorbing:
                return _Refit(removed, noise=2 * self.bias.step.stderr)
            return _Refit(removed * min(1.0, removed / answer.scale) / _REMAINDER)
        paths = self.paths  # A small sample can show a gain that is only its own.
        while (found := self._halved(variables, paths)).gain * _REMAINDER > answer.allowed * self.leniency:
            if not found.sampled or (paths := 4 * paths) > answer.affordable(_SECONDS):
                break
        return found

    def _halved(self, variables: OpenLoopVariables, paths: int) -> _Refit:
        answer, fit, point = self.answer, self.fit, self.answer.point
        coarse, layout, latest = unbiased(answer), fit.objective.layout, answer.latest
        halved = fit.regridded(fit.grid.refined(2), point, variables.linear)
        assert isinstance(halved, OpenLoopVariables)
        fine, steps = coarse.on(variables=halved), 2 * fit.grid.steps
        sample = fine.sample(paths, Stream.DISCRETISATION + 50, keep=True)
        before = coarse.estimate(point, sample, answer.multipliers)
        after = fine.estimate(halved.start, sample, layout.regridded(answer.multipliers, steps, additive=True))
        if not (before.finite and after.finite):
            return _Refit(answer.scale, 1.0, 1.0)

        def spread(gradients: torch.Tensor) -> torch.Tensor:
            split = halved.table[0] // variables.table[0]
            values = variables.values(gradients).repeat_interleave(split, -2).flatten(-2) / split
            return torch.cat([values, variables.designs.of(gradients)], -1)

        # Most of this small sample's noise is the same on both grids, and the training sample's takes its place.
        settled = (
            latest.gradient
            if fit.settings.lr == "auto" and fit.engine.estimator.unbiased
            else before.gradient - variables.projected(point, before.gradient)
        )
        free = spread(variables.resting(point)) == 0  # A kink holds its entries on any grid.
        instead = after._replace(
            gradient=(after.gradient + spread(settled - before.gradient)) * free,
            deviations=after.deviations - spread(before.deviations),
            means=after.means + layout.regridded(latest.means - before.means, steps),
        )
        found = Prediction(fine, halved.start, sample, after, instead)
        moves, values = (halved.values(part).abs() for part in (found.move, halved.start))
        by_cost = math.sqrt(found.distance.gain / answer.scale)
        telling, bounds = min(found.distance.move, 3 * by_cost), variables.bounds()
        if bounds is not None and (point == bounds).any():  # A switch moves few values, and those far.
            telling = min(telling, float((moves.sum() / values.sum()).nan_to_num(0.0)))
        move = min(found.distance.move, 10 * by_cost)
        if variables.linear and isinstance(fit.model.constraint, Budget) and len(u := variables.values(point)) > 1:
            level = float(((u[[0, -1]] - u[[1, -2]]).norm() / u.norm()).nan_to_num(0.0)) / 24**0.5  # Its level ends.
            move, telling = max(move, level), max(telling, level)
        smooth = not (layout.count or fit.model.discontinuous or fit.model.has_bounds)
        return _Refit(
            found.distance.gain + found.at_stake * bool(layout.along),
            move,
            telling * smooth,
            bool(instead.deviations.norm() > variables.clearance * instead.gradient.norm()),
        )
