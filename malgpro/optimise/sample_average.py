"""lr="auto": minimise the objective on one fixed sample after another, each larger while noise dominates.

direction     QuasiNewton, preconditioned by an OpenLoopMetric or a FeedbackMetric
step length   LineSearch, which Descent joins to the direction
sample size   SampleSize
stopping      DistanceTest for an open-loop control, GainTest for a feedback
constraints   AugmentedLagrangian, around the Descent
"""

import torch
from torch import Tensor

from malgpro.messages import percent
from malgpro.optimise.base import Monitor, Part, Verdict
from malgpro.optimise.constraints import AugmentedLagrangian
from malgpro.optimise.descent import Descent
from malgpro.optimise.distance_test import DistanceTest
from malgpro.optimise.feedback import FeedbackMetric
from malgpro.optimise.gain_test import GainTest
from malgpro.optimise.line_search import LineSearch
from malgpro.optimise.objective import Estimate, Objective
from malgpro.optimise.open_loop import OpenLoopMetric
from malgpro.optimise.sample_size import Effort, SampleSize
from malgpro.optimise.sampled import Sampled
from malgpro.optimise.starts import NUDGE, perturbation
from malgpro.optimise.variables import OpenLoopVariables

_OPEN_LOOP = Effort(seconds=0.1, growth=32)
_FEEDBACK = Effort(seconds=1.0, growth=8)  # Many more parameters need more paths not to fit their noise.
_ROUNDING = 1e3  # What a sum over paths and steps can lose, in units of the dtype's epsilon.


class SampleAverage:
    STATE = ("fresh",)
    DEFAULT_ITERATIONS = 2000

    def __init__(self, objective: Objective, monitor: Monitor) -> None:
        variables, estimator = objective.variables, objective.engine.estimator
        effort = _OPEN_LOOP if variables.policy is None else _FEEDBACK
        self.size = SampleSize(objective.settings, objective.nanoseconds, effort)
        self.function = function = Sampled(objective, self.size, monitor)
        search = LineSearch(_ROUNDING * torch.finfo(objective.model.dtype).eps, estimator.pathwise, estimator.unbiased)
        self.descent = descent = Descent(function, variables.project, variables.start, search)
        self.constraints = AugmentedLagrangian(function, descent) if objective.model.has_mean_constraints else None
        self.metric: OpenLoopMetric | FeedbackMetric
        self.stopping: DistanceTest | GainTest
        if variables.policy is None:
            self.metric = OpenLoopMetric(function, descent)
            self.stopping = DistanceTest(function, descent, self.constraints, self.metric)
        else:
            self.stopping = GainTest(function, descent, self.constraints)
            self.metric = FeedbackMetric(function, descent, self.stopping.negligible)
        descent.model.precondition, descent.bounds = self.metric.precondition, variables.bounds
        self.fresh = True  # Whether the sample is still unused.
        self.parts: dict[str, Part] = {
            "loop": self,
            "size": self.size,
            "function": function,
            "descent": descent,
            "model": descent.model,
            "metric": self.metric,
            "stopping": self.stopping,
            **({"constraints": self.constraints, "penalty": self.constraints.penalty} if self.constraints else {}),
        }

    @property
    def point(self) -> Tensor:
        return self.descent.point

    @property
    def latest(self) -> Estimate | None:
        return self.descent.latest

    def step(self) -> Verdict | None:
        self.metric.refresh()
        if self.fresh:
            return self._follow(self._open())
        if self.constraints and isinstance(self.metric, OpenLoopMetric):
            if self.constraints.futile_descent:
                return self.constraints.update()
            self.constraints.refresh()
        direction = self.descent.direction()
        if not self.descent.stuck and not self.stopping.solved(direction):
            self.descent.advance(direction)
        elif self.metric.cross_kinks():
            self.descent.failures = 0
        elif self.constraints and not self.constraints.met:
            return self.constraints.update()
        else:
            return self._follow(self.stopping.review(direction))
        return None

    def halt(self) -> None:
        """The line search has already refused any divergence."""

    def warm_start(self, point: Tensor, multipliers: Tensor | None) -> None:
        self.descent.point = self.descent.origin = point
        if self.constraints and multipliers is not None:
            self.constraints.penalty.values = multipliers

    def _open(self) -> float | None:
        """Begin on a new sample, or say by what factor it is too small."""
        descent, previous, self.fresh = self.descent, self.descent.latest, False
        descent.settle(descent.point, self.function.require(descent.point))
        if previous is None:
            stationary = not descent.here.gradient.any()
            self._leave_saddle()
            self._shrink()
            self.metric.measure()
            if self.constraints:
                self.constraints.begin(self.metric.curvature, stationary)
        growth = self.stopping.validate()
        descent.origin, descent.gain = descent.point, 0.0
        if growth is None:
            self.metric.renew(previous)
        return growth

    def _shrink(self) -> None:
        """A smooth problem with additive noise that shows none in its gradient needs hardly any paths."""
        objective, descent, size = self.function.objective, self.descent, self.size
        if objective.additive and not objective.rough and objective.model.risk is None and size.shrink(descent.here):
            self.function.stream += 1
            descent.settle(descent.point, self.function.require(descent.point, probe=True))

    def _leave_saddle(self) -> None:
        """Nudge each component that has no gradient at all. It may be on a saddle, as zero often is."""
        variables, descent = self.function.objective.variables, self.descent
        still = torch.full(descent.point.shape, not descent.here.gradient.any())
        if isinstance(variables, OpenLoopVariables):
            variables.values(still)[:] = ~variables.values(descent.here.gradient).any(0)
        if still.any():
            descent.leap(NUDGE * still * perturbation(variables, descent.point, 0))

    def _follow(self, outcome: Verdict | float | None) -> Verdict | None:
        """A number asks for a new sample that is this many times larger."""
        if isinstance(outcome, Verdict):
            if outcome.status == "stalled" and self.constraints and self.constraints.soften():
                return None
            aim = self.size.settings.aim
            if outcome.status != "converged" or (outcome.accuracy or 0.0) <= aim:
                return outcome
            loosened = f"Reaching {percent(aim)} would take many more paths; set tolerance to insist."
            return outcome._replace(message=f"{outcome.message} {loosened}")
        if outcome is not None:
            self.size.grow(outcome)
            self.function.stream += 1
            self.fresh, self.descent.count, self.descent.failures = True, 0, 0
            if self.constraints:
                self.constraints.carry_over()
        return None
