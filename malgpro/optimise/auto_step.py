"""lr="auto": quasi-Newton steps on one fixed sample at a time, each larger than the last while noise dominates."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from malgpro import checks
from malgpro.optimise.base import ACCEPTABLE, Rule, Verdict
from malgpro.optimise.curvature import local_curvature
from malgpro.optimise.line_search import Trial, search
from malgpro.optimise.multipliers import Multipliers
from malgpro.optimise.objective import Estimate, Objective
from malgpro.optimise.quasi_newton import QuasiNewton
from malgpro.sde.noise import Sample

_MEMORY = 50
_MEMORY_NUMBERS = 5e6
_RELAXED = 1e-2
_FEWEST_PATHS = 16  # Fewer leave no replicates to measure noise by.


class AutoStep(Rule):
    """A stage is the work on one sample. Subclasses say when a stage is solved, and what follows it."""

    STATE = (
        *Rule.STATE,
        *("steps", "changes", "scale", "curvature", "fresh", "anchor", "solved_at", "count", "failures", "gain"),
    )
    DEFAULT_ITERATIONS = 2000
    # With no max_batch_size, a sample whose gradient takes this long is dear, and GROWTH times that is the limit.
    DEAR_SECONDS: ClassVar[float]
    GROWTH: ClassVar[int]
    steps: Tensor  # The quasi-Newton memory: recent steps, and their changes of gradient.
    changes: Tensor

    def __init__(self, objective: Objective, before_estimate: Callable[[], None]) -> None:
        super().__init__(objective, before_estimate)
        model = objective.model
        self.paths = max(self.paths, _FEWEST_PATHS)
        self.dear = max(self.paths, 2 ** round(math.log2(1e9 * self.DEAR_SECONDS / objective.nanoseconds)))
        self.limit = min(checks.MAX_PATHS, self.GROWTH * self.dear)
        if self.settings.max_batch_size is not None:
            self.dear = self.limit = max(self.paths, self.settings.max_batch_size)
        self.memory = int(min(_MEMORY, max(4, _MEMORY_NUMBERS / len(self.point))))
        self.multipliers = None
        if model.has_mean_constraints:
            self.multipliers = Multipliers(model, self.variables.grid, objective.engine.estimator.pathwise)
        parts, risk = objective.engine.system.structure.values(), model.risk
        # A sample's objective may then have a kink for every path, and steps across kinks look infinitely curved.
        self.rough = any(part.switches_on or part.roots_of for part in parts) or not (risk is None or risk.smooth)
        self.rounding = torch.finfo(model.dtype).eps
        self.curvature: Tensor | None = None
        self.fresh = True  # Whether the stage's sample is still unused.
        self.anchor = self.point  # Where the stage began.
        self.solved_at = self.point  # Where the multipliers were last updated.
        self.count = self.failures = 0  # Steps, and failed searches in a row, since the objective last changed.
        self.gain = 0.0  # What this stage has gained on its own sample.
        self.scale = 1.0
        self._forget()
        self._sample: Sample | None = None

    @abstractmethod
    def precondition(self, gradients: Tensor) -> Tensor: ...

    @abstractmethod
    def solved(self, model: QuasiNewton, direction: Tensor) -> bool: ...

    @abstractmethod
    def review(self, model: QuasiNewton, direction: Tensor) -> Verdict | None:
        """Give a verdict on a solved stage, or call `next_stage`."""

    @property
    def here(self) -> Estimate:
        assert self.current is not None
        return self.current

    @property
    def sample(self) -> Sample:
        if self._sample is None or self._sample.stream != self.stream:
            self._sample = self.objective.sample(self.paths, self.stream, keep=True)
        return self._sample

    @property
    def allowed(self) -> float:
        """The error that counts as converged on this sample. The default relaxes as paths become dear."""
        if self.settings.tolerance is not None or self.paths < self.dear:
            return self.aim
        return _RELAXED if self.paths < self.limit / 4 else ACCEPTABLE

    def model(self) -> QuasiNewton:
        return QuasiNewton(self.steps, self.changes, self.precondition, self.scale)

    def step(self) -> Verdict | None:
        if self.fresh:
            self.fresh = False
            self.open_stage()
            return None
        model = self.model()
        direction = model.step(self.point, self.here.gradient, self.variables.project)
        if self.failures < 2 and not self.solved(model, direction):
            self._descend(direction)
        elif self.reopen():
            self.failures = 0
        elif self.multipliers is not None and self.multipliers.unmet(self.here) > max(0.1 * self.aim, 1e-12):
            return self._update_multipliers(self.multipliers)
        else:
            return self.review(model, direction)
        return None

    def open_stage(self) -> None:
        self.settle(self.point)
        if self.stream == 0:
            if not self.here.gradient.any():  # It may be a saddle, as zero often is.
                self._nudge()
            self.measure_curvature()
            if self.multipliers is not None:
                self.multipliers.begin(self.here, self._typical_cost())
                self.settle(self.point)

    def reopen(self) -> bool:
        """Whether a stage that looked solved has been given more room to descend."""
        return False

    def next_stage(self, paths: float) -> None:
        wanted = self.paths * 2 ** math.ceil(math.log2(max(1.0, paths / self.paths)))
        self.paths = min(wanted, self.dear if self.paths < self.dear else self.limit)
        self.stream, self.fresh, self.count, self.failures = self.stream + 1, True, 0, 0
        if self.multipliers is not None:
            self.multipliers.values, self.multipliers.residual = self.here.prices, math.inf

    def evaluate(self, point: Tensor) -> Estimate:
        return self.estimate(point, self.sample, self.multipliers)

    def settle(self, point: Tensor) -> None:
        """Stand at a point that has to be finite."""
        estimate = self.evaluate(point)
        if not estimate.finite:
            raise self.objective.explain(point, self.sample)
        self.point, self.current = point, estimate

    def measure_curvature(self) -> None:
        self._forget()
        self.scale = 1.0
        if self.variables.table is None:
            self.scale = 0.01 * (float(self.point.norm()) or 1.0) / (float(self.here.gradient.norm()) or 1.0)
            return
        prices = self.here.prices  # Held fixed, so that the penalty does not hide the curvature of the cost.
        self.curvature = local_curvature(
            self.variables, self.point, self.here, lambda point: self.estimate(point, self.sample, prices)
        )

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "multipliers": self.multipliers and self.multipliers.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if self.multipliers is not None:
            vars(self.multipliers).update(state["multipliers"])

    def _descend(self, direction: Tensor) -> None:
        estimator = self.objective.engine.estimator
        start = Trial(self.point, self.here)
        found = search(start, direction, self.evaluate, self.variables.project, estimator, self.rounding)
        self.count += 1
        if found is None:
            self.failures += 1
            self._forget()
            return
        step, change = found.point - self.point, found.estimate.gradient - self.here.gradient
        bend = float(step @ change)
        slopes = -float(step @ self.here.gradient) - bend / 2
        self.gain += self.here.value - found.estimate.value if estimator.pathwise else slopes
        self.keep(*found)
        # Steps that have shrunk to nothing are the mark of a kink, or of rounding.
        tiny = step.norm() <= max(1e3 * self.rounding * self.point.norm(), 1e-6 * direction.norm())
        self.failures = self.failures + 1 if tiny else 0
        if bend > 1e-6 * abs(slopes):
            self.steps = torch.cat([self.steps[1 - self.memory :], step[None]])
            self.changes = torch.cat([self.changes[1 - self.memory :], change[None]])
            self.scale = bend / float(change @ self.precondition(change))
        else:
            self.scale *= max(1.0, float(step.norm() / direction.norm()))

    def _update_multipliers(self, multipliers: Multipliers) -> Verdict | None:
        moved = bool((self.point - self.solved_at).norm() > 0.01 * self.point.norm())
        if multipliers.update(self.here, moved):
            self._forget()
        if multipliers.infeasible:
            return Verdict(
                "infeasible",
                "The constraints on means look infeasible: a far stiffer penalty did not reduce their "
                "violation. Relax them, or widen the set that the control lies in.",
            )
        self.solved_at, self.count, self.failures = self.point, 0, 0
        self.settle(self.point)
        if multipliers.futile >= 2:  # The point may be a saddle of a constraint.
            self._nudge()
        return None

    def _typical_cost(self) -> float:
        """What moving the control costs, whatever constant the cost includes. Too little is safer than too much."""
        here = self.here
        cost = self.scale * float(here.gradient @ self.precondition(here.gradient)) + 1e-3 * here.spread
        if self.curvature is not None:
            cost += float(self.curvature.flatten() @ self.point[: self.curvature.numel()].square())
        return min(cost, abs(here.value) + here.spread) or 1e-8

    def _nudge(self) -> None:
        shape = torch.linspace(1, 2, len(self.point), dtype=torch.float64)
        for sign in (1, -1):
            point = self.variables.project(self.point + sign * 1e-3 * (float(self.point.abs().max()) or 1.0) * shape)
            if not point.equal(self.point) and (estimate := self.evaluate(point)).finite:
                self.point, self.current = point, estimate
                return

    def _forget(self) -> None:
        self.steps = self.changes = self.point.new_zeros(0, len(self.point))
