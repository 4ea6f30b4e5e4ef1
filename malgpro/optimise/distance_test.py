"""Stopping, for an open-loop control: its distance to the optimum is small relative to its size."""

import math

from torch import Tensor

from malgpro.messages import percent
from malgpro.optimise.base import Verdict
from malgpro.optimise.constraints import AugmentedLagrangian
from malgpro.optimise.descent import Descent
from malgpro.optimise.open_loop import SETTLED, OpenLoopMetric
from malgpro.optimise.sampled import Sampled
from malgpro.optimise.settings import ACCEPTABLE, SIGNIFICANT

_MARGIN = 0.01  # A quasi-Newton step can understate the distance, so a sample is solved this far below the tolerance.
_LOOSEST_CONSTRAINED = 1e-3  # The multipliers' update needs this accuracy, however large the residual is.
_NOISE_SHARE, _LOOSEST = (
    0.05,
    0.01,
)  # A sample is solved to this share of its own noise, but at least this closely.
_ROUGH_STEPS = 20  # Among the kinks of a sample's paths, more steps than this only crawl.
_UNSETTLED = 0.5  # On a rough objective, a gradient over this share of its noise is not explained by noise,
_FLATTEST_SHARE = 0.1  # and is followed for this share of the longest reach so far, since kinks shorten the model's.
_CHANCE = 1.5  # Two samples' answers often differ by this many standard errors.
_SIZELESS = 0.3  # Noise that is this share of the control suggests an optimum at zero.
_ROUNDING = 1e-10  # A distance that no step can be expected to close.
_GROWTH_POWER = 1.5  # Noise falls as paths^(−1/2) for plain sampling and up to paths^(−1) for Sobol's.
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 16.0  # The noise is itself a rough estimate, so growth is checked on the way.


class DistanceTest:
    STATE = ("last_paths",)

    def __init__(
        self, function: Sampled, descent: Descent, constraints: AugmentedLagrangian | None, metric: OpenLoopMetric
    ) -> None:
        self.descent, self.constraints, self.metric = descent, constraints, metric
        self.size, self.aim, self.rough = function.size, function.objective.settings.aim, function.objective.rough
        self.epsilon = function.objective.epsilon
        self.last_paths = 0  # Of the sample before this one, whose answer is the descent's origin.

    def validate(self) -> None:
        """The last sample's answer is judged in `review`, by how far this one moves it."""

    def solved(self, direction: Tensor) -> bool:
        """Whether more steps on this sample would be wasted."""
        distance, wanted, count = self._distance(direction), _MARGIN * self.aim, self.descent.count
        if self.constraints:
            wanted = max(wanted, min(_LOOSEST_CONSTRAINED, _MARGIN * self.constraints.unmet))
        if distance <= wanted or count <= 1:
            return distance <= wanted
        if self.rough:
            signal = self.metric.signal(self.descent.here)
            if count >= _ROUGH_STEPS and signal <= SIGNIFICANT:
                return True
            if signal <= SETTLED and distance <= SETTLED * self._noise():
                return True
        return distance <= _LOOSEST and distance <= _NOISE_SHARE * self._noise()

    def review(self, direction: Tensor) -> Verdict | float:
        """A verdict on a solved sample, or the factor by which the next should grow."""
        descent, size, noise = self.descent, self.size, self._noise()
        if self.last_paths:  # The last sample's answer is an independent check on the replicates.
            moved = self.metric.relative(descent.point - descent.origin)
            noise = max(noise, moved / math.sqrt(1 + size.paths / self.last_paths) / _CHANCE)
        distance, signal = self._distance(direction), self.metric.signal(descent.here)
        stuck = descent.stuck and distance > max(size.tolerance, noise, _ROUNDING) and signal > SIGNIFICANT
        if self.rough and _UNSETTLED < signal <= SIGNIFICANT and distance > _MARGIN * self.aim:
            noise = max(noise, 2 * ACCEPTABLE)  # Too few paths to smooth the kinks: no tolerance may accept this.
        share = self._share_by_cost(noise)
        noise = max(noise * share, self.constraints.noise if self.constraints else 0.0)
        error = max(noise, distance * share)
        if self.last_paths and error <= size.tolerance and self.aim > 0:
            return Verdict("converged", f"The control is within about {percent(error)} of this grid's optimum.", error)
        if self.last_paths and stuck:
            return Verdict(
                "stalled",
                "No step improves the objective, yet its gradient is not zero. A kink can do this, if it joins several "
                "components or moves with x, and so can an unbounded slope. Smooth |z| to sqrt(z**2 + 1e-4).",
            )
        if 2 * self.last_paths >= size.limit and size.exhausted and self.aim > 0:
            return Verdict(
                "noise",
                f"Noise leaves an error of {percent(noise)} in the control at {size.paths:,} paths. "
                "Raise max_batch_size or tolerance, or use a larger dt.",
                error,
            )
        self.last_paths = size.paths
        return min(_MOST_GROWTH, max(_LEAST_GROWTH, (noise / (size.tolerance or self.epsilon)) ** _GROWTH_POWER))

    def _noise(self) -> float:
        """The relative standard error of this sample's optimum."""
        return self.metric.relative(self.metric.shifts(self.descent.here.deviations))

    def _distance(self, direction: Tensor) -> float:
        """The quasi-Newton step, checked by a gradient step as long as the flattest direction seen would need."""
        metric, point, here = self.metric, self.descent.point, self.descent.here
        reach = _MARGIN * metric.reach
        if self.rough and (signal := metric.signal(here)) > _UNSETTLED:
            reach = max(reach, _FLATTEST_SHARE * metric.flattest * (1 - _UNSETTLED / signal))
        cautious = self.descent.project(point - reach * metric.precondition(here.gradient))
        return max(metric.relative(direction), metric.relative(cautious - point))

    def _share_by_cost(self, noise: float) -> float:
        """An optimum at zero has no size, so there an error counts only for the share that its cost justifies."""
        here = self.descent.here
        if not (noise > _SIZELESS and here.spread > 0):
            return 1.0
        shifts = self.metric.shifts(here.deviations)
        cost = float((shifts * here.deviations).sum().abs()) / 2
        at_zero = self.descent.point.norm() <= SIGNIFICANT * shifts.norm() or cost < self.epsilon * here.spread
        return min(1.0, math.sqrt(cost / here.spread) / noise) if at_zero else 1.0
