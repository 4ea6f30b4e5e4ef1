"""Solve one problem again and again, from a new time and state, on one sample of scenarios."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.guard import checked
from malgpro.engines.selection import updated_engine
from malgpro.optimise.base import Optimiser, Verdict, load_state, state_of
from malgpro.optimise.constraints import AugmentedLagrangian
from malgpro.optimise.distance_test import DistanceTest
from malgpro.optimise.open_loop import OpenLoopMetric
from malgpro.optimise.sample_average import SampleAverage
from malgpro.optimise.settings import SIGNIFICANT, Settings
from malgpro.optimise.variables import OpenLoopVariables
from malgpro.problems.base import Problem
from malgpro.sde.noise import Chunk, Sample
from malgpro.solvers.base import Solver
from malgpro.training.transcription import Transcription

_ITERATIONS = SampleAverage.DEFAULT_ITERATIONS
_HOPELESS = 5e3  # A penalty that has stiffened this much in one call, and found nothing feasible, will not.
_SOFTEN = 10  # As much as one slow update stiffens the penalty.
_PAIRS = 12  # Of the curvature model. Older ones are of other states, and make a step within bounds slow.
_TRUSTED = 0.3  # A model whose step left under this share of the distance can be believed about the rest.
_TAIL_GROWTH = 8  # Of the default sample, where the objective rests on the few paths in a tail.
_INFEASIBLE = Verdict(
    "infeasible",
    "No plan from this state meets the constraints on means, so it gives the one that violates them least.",
)
_SOLVED = Verdict("converged", "The plan is optimal for its scenarios.")


class Plan(NamedTuple):
    """What one call found, and all that the next needs to go on from it."""

    time: float
    values: Tensor  # (pieces, k)
    verdict: Verdict
    iterations: int
    memory: dict[str, Any] | None  # The optimiser's, unless it is not worth keeping.


class _Halt(Exception):
    """Leaves the optimiser before a step that the limit does not allow."""


class _Scenarios(Sample):
    """The noise is drawn once, and the paths start from the model's present state."""

    def chunk(self, rows: range) -> Chunk:
        return super().chunk(rows)._replace(x0=self.initial_states(rows))


class _OneSample(DistanceTest):
    """It never asks for more paths, and stops sooner while a model from earlier calls predicts well."""

    warm, last = False, math.inf

    def solved(self, direction: Tensor) -> bool:
        if self.warm:
            distance, last = self.metric.relative(direction), self.last if self.descent.count else 0.0
            self.last = distance
            if distance <= min(self.aim, _TRUSTED * last):
                return True
            if distance > self.aim and not self.rough:
                return False
        return super().solved(direction)

    def review(self, direction: Tensor) -> Verdict:
        unsolved = self.descent.stuck and self.metric.relative(direction) > self.aim
        if unsolved and self.metric.signal(self.descent.here) > SIGNIFICANT:
            return Verdict("stalled", "No step improves the plan, yet its gradient is not zero. A kink can do this.")
        return _SOLVED


class Planner:
    def __init__(
        self, problem: Problem, solver: Solver, settings: Settings, t: float, x: Tensor, choose_paths: bool
    ) -> None:
        self._limit, self._iterations, self._stepping = settings.max_iterations or _ITERATIONS, 0, True
        transcription = Transcription.begin(problem, None, solver, settings, self._before_estimate, t)
        objective, variables = transcription.objective, transcription.variables
        assert isinstance(variables, OpenLoopVariables)
        self.objective, self.variables = objective, variables
        if not isinstance(transcription.optimiser, SampleAverage):
            self._choose_smoothing(transcription.optimiser, t, x)

        self._optimiser = optimiser = SampleAverage(objective, self._before_estimate)
        assert isinstance(optimiser.metric, OpenLoopMetric)
        self._stopping = _OneSample(optimiser.function, optimiser.descent, optimiser.constraints, optimiser.metric)
        optimiser.stopping, model, paths = self._stopping, objective.model, settings.batch_size
        if choose_paths and (model.risk is not None or model.discontinuous):
            paths *= _TAIL_GROWTH
        steps = objective.grids[-1].steps
        self.scenarios = _Scenarios(model, steps, paths, settings.sampling, settings.seed, 0, keep=True)
        objective.sample = lambda *_, **__: self.scenarios  # type: ignore[method-assign]
        self._parts = {**optimiser.parts, "objective": objective, "variables": variables}
        self._blank = state_of(self._parts)

    def update(self, problem: Problem, t: float) -> bool:
        """Take the problem's present numbers, if nothing else about it has changed."""
        self.objective.model.time = t
        if (engine := updated_engine(self.objective.engine, problem)) is not None:
            grid = self.variables.grid._replace(start=t)
            self.objective.engine = checked(engine, grid, self.variables.coefficients(self._optimiser.point))
            self.objective.model = self.variables.model = self.scenarios.model = engine.model
        return engine is not None

    def __call__(self, t: float, x: Tensor, last: Plan | None) -> Plan:
        """Nothing is kept from one call to the next but `last`, so a failure does no harm."""
        optimiser, verdict = self._optimiser, None
        self._iterations, self._stepping = 0, True
        self._move_to(t, x)
        self._begin(t, last if last is not None and last.values.shape == self.variables.table else None)
        best, penalty = (self._rank(), optimiser.point), optimiser.constraints and optimiser.constraints.penalty
        # A running plant cannot wait for the search from other starts that a first call makes.
        hopeless = _HOPELESS * penalty.strength if penalty and last and last.memory else math.inf
        try:
            while verdict is None:
                self._stepping = False
                verdict = optimiser.step()
                if verdict is None and penalty and penalty.strength > hopeless and best[0][0] > 0:
                    verdict = _INFEASIBLE
                best = min(best, (self._rank(), optimiser.point), key=lambda pair: pair[0])
        except _Halt:
            found = "best feasible plan so far" if best[0][0] == 0 else "plan that violates the constraints least"
            verdict = Verdict("max_iterations", f"It reached max_iterations={self._limit}, and gives the {found}.")
        point = optimiser.point if verdict.status == "converged" else best[1]
        memory = None if verdict.status == "stalled" else state_of(self._parts)
        if verdict.status == "infeasible":  # Its multipliers and its penalty have run away.
            memory = last and last.memory
        return Plan(t, self.variables.values(point), verdict, self._iterations, memory)

    def _move_to(self, t: float, x: Tensor) -> None:
        objective = self.objective
        objective.model.start, objective.model.time = x, t
        objective.grids = [grid._replace(start=t) for grid in objective.grids]
        self.variables.grid = objective.grids[0]

    def _choose_smoothing(self, continuation: Optimiser, t: float, x: Tensor) -> None:
        """One whole fit narrows the smoothing of the indicators, which the objective then keeps."""
        self._move_to(t, x)
        for _ in range(_ITERATIONS):
            if continuation.step() is not None:
                break
        self.variables.start = continuation.point

    def _begin(self, t: float, last: Plan | None) -> None:
        """Stand at the last plan, moved on to the present time, with what the optimiser had learnt."""
        optimiser, descent, variables = self._optimiser, self._optimiser.descent, self.variables
        memory = last and last.memory
        load_state(self._parts, memory or self._blank)
        self._stopping.warm = bool(memory) and optimiser.constraints is None
        span = variables.grid.horizon
        elapsed = (t - last.time) / span if last is not None and 0 <= t - last.time < span else 0.0
        if last is None or not memory:
            if last is not None:
                optimiser.warm_start(variables.project(_shifted(last.values, elapsed).flatten()), None)
            optimiser.step()
            return
        if variables.kinks is not None:
            later = (torch.arange(len(last.values)) + round(elapsed * len(last.values))).clamp(max=len(last.values) - 1)
            variables.kinks = variables.values(variables.kinks)[:, later].flatten(1)
        descent.model.steps, descent.model.changes = descent.model.steps[-_PAIRS:], descent.model.changes[-_PAIRS:]
        if optimiser.constraints is not None:
            self._carry_multipliers(optimiser.constraints, elapsed, last.verdict.status != "max_iterations")
        start = variables.values(descent.point) if last.verdict.status == "max_iterations" else last.values
        point = variables.project(_shifted(start, elapsed).flatten())
        descent.settle(point, optimiser.function.require(point))
        descent.origin, descent.gain, descent.count, descent.failures = point, 0.0, 0, 0
        optimiser.metric.renew(None)

    def _carry_multipliers(self, constraints: AugmentedLagrangian, elapsed: float, finished: bool) -> None:
        """A penalty that has done its work is softened again, or it would stiffen without end from call to call."""
        penalty, descent = constraints.penalty, self._optimiser.descent
        multipliers = descent.here.multipliers if finished else penalty.values
        path = multipliers[: penalty.along].view(penalty.steps, penalty.along // penalty.steps)
        penalty.values = torch.cat([_shifted(path, elapsed).flatten(), multipliers[penalty.along :]])
        constraints.starts = 0
        if finished:
            constraints.residual, constraints.futile = math.inf, 0
            penalty.strength = max(constraints.first_strength, penalty.strength / _SOFTEN)
        if penalty.along and elapsed:  # The times at which the constraints bind have moved, and their curvature too.
            descent.model.forget()
            descent.model.scale = 1.0

    def _rank(self) -> tuple[float, float]:
        """The relative violation, if it is beyond the tolerance, and then the objective."""
        here, constraints = self._optimiser.descent.here, self._optimiser.constraints
        if constraints is None:
            return 0.0, here.objective
        violation = float((here.means.maximum(constraints.penalty.floors).abs() / constraints.penalty.units).max())
        return violation if violation > self._stopping.aim else 0.0, here.objective

    def _before_estimate(self, paths: int, probe: bool) -> None:
        """A step that has begun is finished, so that even a limit of one makes progress."""
        if not (self._stepping or probe):
            if self._iterations >= self._limit:
                raise _Halt
            self._iterations, self._stepping = self._iterations + 1, True


def _shifted(rows: Tensor, share: float) -> Tensor:
    """Rows at equal times, read later by this share of their span. The last is held."""
    positions = np.minimum(np.arange(len(rows)) + share * len(rows), len(rows) - 1)
    before, weights, table = positions.astype(int), positions[:, None] % 1, rows.numpy()
    return torch.from_numpy(table[before] + weights * (table[np.minimum(before + 1, len(rows) - 1)] - table[before]))
