"""Solve one problem again and again, from a new time and state, on one grid and one sample of scenarios."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.analysis.variation import replaced
from malgpro.engines.base import Engine
from malgpro.engines.guard import checked
from malgpro.engines.selection import updated_engine
from malgpro.inspection.stiffness import find_stiffness
from malgpro.inspection.widths import has_new_indicators
from malgpro.optimise.base import Verdict
from malgpro.optimise.settings import ACCEPTABLE, Settings
from malgpro.optimise.sqp.optimiser import Sqp
from malgpro.optimise.variables import OpenLoopVariables
from malgpro.problems.base import Problem
from malgpro.solvers.base import Solver
from malgpro.training.approximation import Approximation
from malgpro.training.loop import Loop
from malgpro.training.transcription import Transcription

_TAIL_GROWTH = 8  # Of the default sample, where the objective rests on the few paths in a tail.
_MESSAGES = {
    "converged": "The plan is a local optimum for its scenarios.",
    "infeasible": "No plan from this state meets the constraints on means, so this one violates them least.",
    "stalled": "No step improves the plan, yet its gradient is not zero. A kink can do this.",
}


class Memory(NamedTuple):
    approximation: Approximation
    tightenings: int  # Of its smoothing.
    optimiser: Sqp


class Plan(NamedTuple):
    """What one call found, and all that the next needs to go on from it."""

    time: float
    values: Tensor  # (pieces, k)
    verdict: Verdict
    iterations: int
    memory: Memory | None  # Unless it is not worth keeping.


class _Halt(Exception):
    """Leaves the optimiser before a step that the limit does not allow."""


class _Replanning(Loop):
    """The grid and the scenarios are the user's choice. The smoothing must follow the state."""

    SOURCES = ("smoothing",)


class Planner:
    def __init__(self, problem: Problem, solver: Solver, settings: Settings, t: float, choose_paths: bool) -> None:
        self._limit, self._iterations, self._stepping = settings.max_iterations or Sqp.DEFAULT_ITERATIONS, 0, True
        self._choose_paths = choose_paths
        self._transcribe(problem, solver, settings, t)

    def _transcribe(self, problem: Problem, solver: Solver, settings: Settings, t: float) -> None:
        first = Transcription.begin(problem, None, solver, settings, t)
        tails = self._choose_paths and (first.model.risk is not None or first.model.discontinuous)
        paths = settings.batch_size * (_TAIL_GROWTH if tails else 1)
        self.fit = self._first = first.at(first.approximation._replace(paths=paths), first.variables.start)

    @property
    def variables(self) -> OpenLoopVariables:
        assert isinstance(self.fit.variables, OpenLoopVariables)
        return self.fit.variables

    def update(self, problem: Problem, t: float) -> bool:
        """Take the problem's present numbers, if nothing else about it has changed."""
        fit = self.fit
        fit.model.time = t
        grid, coefficients = fit.grid._replace(start=t), self.variables.coefficients(start := self.variables.start)
        if (engine := updated_engine(fit.engine, problem)) is None or find_stiffness(engine.system, grid, coefficients):
            return False
        self.fit = self._on(checked(engine, grid, coefficients), self.variables.values(start))
        return True

    def __call__(self, t: float, x: Tensor, last: Plan | None) -> Plan:
        """Nothing is kept from one call to the next but `last`, so a failure does no harm."""
        self._iterations, self._stepping = 0, True
        last = last if last is not None and last.values.shape == self.variables.table else None
        loop, ending = self._begin(t, x, last), None
        fit = loop.fit
        if has_new_indicators(fit.engine.system, lambda: fit.paths(fit.variables.start)):
            self._transcribe(replaced(fit.model.original, "x0", x), fit.solver, fit.settings, t)
            loop = self._begin(t, x, None)
        best = (np.inf, np.inf), loop.optimiser.point
        try:
            while ending is None:
                ending = loop.step()
                self._stepping = False
                best = min(best, (self._rank(loop), loop.optimiser.point), key=lambda pair: pair[0])
            status, message, accuracy, *_ = ending.verdict
            if status == "stalled" and accuracy is not None and accuracy <= max(ACCEPTABLE, loop.fit.settings.aim):
                status = "converged"  # A plan has no sample to grow, so its own distance decides.
            verdict = Verdict(status, _MESSAGES.get(status, message))
        except _Halt:
            found = "best feasible plan so far" if best[0][0] == 0 else "plan that violates the constraints least"
            verdict = Verdict("max_iterations", f"It reached max_iterations={self._limit}, and gives the {found}.")
        assert isinstance(loop.optimiser, Sqp)
        self.fit, point = loop.fit, best[1] if verdict.status == "max_iterations" else loop.optimiser.point
        memory = Memory(loop.fit.approximation, loop.tightenings, loop.optimiser)
        usable = verdict.status in ("converged", "max_iterations")
        return Plan(t, self.variables.values(point), verdict, self._iterations, memory if usable else None)

    def _on(self, engine: Engine, values: Tensor) -> Transcription:
        fit = self.fit
        variables = OpenLoopVariables(
            engine.model, fit.grid._replace(start=engine.model.time), values, self.variables.linear
        )
        return Transcription(fit.approximation, engine, variables, fit.solver, fit.settings)

    def _begin(self, t: float, x: Tensor, last: Plan | None) -> Loop:
        """At the last plan, moved on to the present time, with what the optimiser had learnt."""
        memory, span, engine = last and last.memory, self.fit.grid.horizon, copy.copy(self.fit.engine)
        if engine.model.discount_rate:  # A compiled step holds the time that it discounts to.
            engine.model.time = t
            engine = updated_engine(engine, engine.model.original) or engine
        engine.model, engine.estimator = copy.copy(engine.model), copy.copy(engine.estimator)
        engine.model.start, engine.model.time = x, t
        engine.system = engine.estimator.system = engine.system.updated(engine.model)
        engine.estimator.model = engine.model
        elapsed = (t - last.time) / span if last is not None and 0 <= t - last.time < span else 0.0
        values = self.variables.values(self._first.variables.start) if last is None else last.values
        if last is not None and memory and last.verdict.status == "max_iterations":
            values = self.variables.values(memory.optimiser.point)
        fit = self._on(engine, _shifted(values, elapsed))
        if (approximation := memory.approximation if memory else self._first.approximation) is not fit.approximation:
            fit = fit.at(approximation, fit.variables.start)
        loop = _Replanning(fit, self._before_estimate)
        assert isinstance(loop.optimiser, Sqp)
        if memory:
            layout, multipliers = fit.objective.layout, memory.optimiser.multipliers
            path = _shifted(multipliers[: layout.along].view(layout.steps, fit.model.path_count), elapsed)
            multipliers = torch.cat([path.flatten(), multipliers[layout.along :]])
            loop.optimiser.warm_start(fit.variables.start, multipliers, memory.optimiser)
            loop.tightenings, loop.last_gain = min(1, memory.tightenings), 0.0
        if last is not None:  # A running plant cannot wait for a search from other starts.
            loop.optimiser.escapes.restarts = 0
        return loop

    def _rank(self, loop: Loop) -> tuple[float, float]:
        """The violation, if it is beyond the tolerance, and then the objective."""
        here, layout = loop.optimiser.latest, loop.fit.objective.layout
        if here is None:
            return np.inf, np.inf
        if not layout.count:
            return 0.0, here.objective
        shares = (layout.violations(here.means) / layout.largest(here.means.abs() + here.spreads)).nan_to_num(0.0)
        return float(layout.violations(here.means).max()) * bool(shares.max() > loop.fit.settings.aim), here.objective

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
