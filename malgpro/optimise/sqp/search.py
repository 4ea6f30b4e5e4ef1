"""The length of a step: a line search on the ℓ1 merit function, with second-order corrections."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.optimise.base import require_bounded
from malgpro.optimise.objective import Estimate, Objective, standard_error
from malgpro.optimise.sqp.programme import Programme, Step

_SUFFICIENT, GOOD, _BETTER = 0.01, 0.5, 1.1  # Shares of the predicted fall: to accept, to be content, and to go on.
_TRIALS, _CORRECTIONS = 12, 8
_SHORTEST, _LONGEST, _LONGER = 0.1, 0.5, 3.0  # What a trial leaves of the last one's length.
_POLE = 1e2  # Times the usual slope, against the step: it has landed beside a pole, as that of √u at a bound.
_TO_BOUNDARY = 0.9  # The share of the way to it that is then taken, as in an interior point method.
_ROUNDING = 1e3  # What a sum over paths and steps can lose, in units of the dtype's epsilon.
_NOISE_ERRORS, _NOISE_SHARE = 5, 0.1  # A step may raise the sample's cost by this many errors, and share of a spread.


class Trial(NamedTuple):
    point: Tensor
    estimate: Estimate
    length: float
    fall: float  # Of the merit function,
    ratio: float  # and as a share of the predicted one.
    change: Tensor  # Of the Lagrangian's gradient, at the new multipliers.


class Search:
    """The merit function is objective + weights · violations."""

    def __init__(
        self,
        objective: Objective,
        evaluate: Callable[[Tensor, Tensor], Estimate],
        programme: Programme,
        step: Step,
        weights: Tensor,
    ) -> None:
        self.objective, self.evaluate, self.programme, self.step = objective, evaluate, programme, step
        self.point, self.here, self.weights = programme.metric.point, programme.here, weights
        self.room = [torch.from_numpy(side) for side in (programme.region.low, programme.region.high)]
        self.violations = objective.layout.violations(self.here.means)
        unmended = float(step.multipliers.abs() @ step.left)  # The gain counts on mending that too.
        self.predicted = max(step.gain - unmended, float(weights @ (self.violations - step.left)) - step.cost)

    def __call__(self) -> Trial | None:
        best = trial = self._try(self.step.move, 1.0)
        inside = self.step.move.clamp(*(_TO_BOUNDARY * side for side in self.room))
        if trial.fall == -math.inf and not inside.equal(self.step.move):  # The pole may be on a bound.
            self.step = self.step._replace(move=inside)
            best = trial = self._try(inside, 1.0)
        for _ in range(_CORRECTIONS):  # The constraints curve, so aim where they turned out to be.
            missed = self.weights @ (self.objective.layout.violations(trial.estimate.means) - self.step.left)
            if not (trial.estimate.finite and trial.ratio < GOOD < trial.ratio + 2 * missed / self.predicted):
                break
            aim = trial.estimate.means - self.programme.model.change(trial.point - self.point)
            if (trial := self._try(self.programme.solve(means=aim).move, 1.0)).fall <= best.fall:
                break
            best = trial
        while best.ratio > _BETTER / best.length and not self.step.multipliers.any():
            trial = self._try(self.step.move, _LONGER * best.length)
            if not trial.fall > _BETTER * best.fall or self.objective.layout.violations(trial.estimate.means).any():
                break
            best = trial
        bend = best.point - self.point - self.step.move if best.length == 1 else 0.0  # Mayne and Polak's arc.
        for _ in range(_TRIALS):
            if best.ratio >= _SUFFICIENT:
                require_bounded(best.point)
                return best
            cut = min(_LONGEST, max(_SHORTEST, 1 / (2 - best.ratio)))  # The minimum of a parabola.
            best = self._try(self.step.move + cut * best.length * bend, cut * best.length)
        return None

    def _try(self, move: Tensor, length: float) -> Trial:
        here, variables, point = self.here, self.objective.variables, self.point + (length * move).clamp(*self.room)
        point[point.abs() < variables.clearance * self.point.abs()] = 0  # What cancellation leaves has no size.
        point = require_bounded(variables.project(point))
        there = self.evaluate(point, torch.lerp(here.multipliers, self.step.multipliers, min(1.0, length)))
        before = here.gradient + self.programme.model.pull(there.multipliers - here.multipliers)
        fall = -math.inf
        if there.finite:
            worse = self.weights @ (self.objective.layout.violations(there.means) - self.violations)
            by_slopes = (before + there.gradient) @ (point - self.point) / 2 - there.multipliers @ (
                there.means - here.means
            )
            fall = -self._rise(there, float(by_slopes)) - float(worse)
            metric = self.programme.metric
            if ((there.gradient * move.sign()) > _POLE * (before.abs() + metric.uniform * metric.sizes)).any():
                fall = -math.inf
        return Trial(point, there, length, fall, fall / (length * self.predicted), there.gradient - before)

    def _rise(self, there: Estimate, by_slopes: float) -> float:
        """Of the objective. The slopes at the step's ends tell it where the sample's own costs cannot."""
        here, estimator = self.here, self.objective.engine.estimator
        rise = (there.finest if there.exploits and not here.exploits else there.objective) - here.objective
        doubt = _ROUNDING * self.objective.epsilon * (abs(here.objective) + here.spread)
        if not estimator.unbiased:
            doubt += here.spread + _NOISE_SHARE * abs(here.objective)
        elif not estimator.pathwise:  # A Malliavin gradient is not the derivative of its own sample's mean cost.
            noise = _NOISE_ERRORS * standard_error(there.lanes - here.lanes)
            doubt += min(noise + _NOISE_SHARE * here.spread, here.spread)
        return min(max(by_slopes, rise - doubt), rise + doubt)
