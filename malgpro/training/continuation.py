"""Solve with a wide smoothing, then again from that answer with narrower ones, until the exact problem agrees."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.engines.eager import pilot
from malgpro.engines.selection import choose_engine
from malgpro.optimise.base import Monitor, Optimiser, Part, Verdict, load_state, state_of
from malgpro.optimise.constraints import floors
from malgpro.optimise.objective import Estimate, Objective, difference_error
from malgpro.optimise.settings import ACCEPTABLE, SIGNIFICANT, Stream
from malgpro.sde.calibration import is_resolved, measure, narrowed
from malgpro.training.preparation import exact_engine

Factory = Callable[[Objective, Monitor], Optimiser]

_STAGES = 10  # The widths have then shrunk by a factor of at least 20,000.
_PATHS = 4096  # The exact and the smoothed problem share their noise, so these show a small difference.
_AGREEMENT = 3  # In tolerances: a difference between the two, or between two stages, that is not worth another stage.
_SAME_PROBLEM = 15  # Times that difference. Beyond it two stages may agree only because both are far off.
_UNSETTLED = (
    "The smoothed problem that the fit solves still differs from the exact one, so the control may rest on the edge "
    "of a discontinuity. Move that threshold by a small margin, or smooth it yourself with torch.sigmoid."
)


def continued(make: Factory, objective: Objective, monitor: Monitor) -> Optimiser:
    """The optimiser that `make` gives, within a continuation if anything is smoothed."""
    smoothing = objective.model.smoothing
    needed = smoothing is not None and bool(smoothing.widths.any())
    return Continuation(make, objective, monitor) if needed else make(objective, monitor)


class _Linear(NamedTuple):
    """The penalty that makes an estimate's value the Lagrangian."""

    values: Tensor

    def multipliers(self, means: Tensor) -> Tensor:
        return self.values

    def __call__(self, means: Tensor) -> float:
        return float(self.values @ means)


class Continuation:
    """Each stage is a whole run of another optimiser. The first only has to get near, so its tolerance is loose."""

    STATE = ("stage", "widths", "shifts", "origin")

    def __init__(self, make: Factory, objective: Objective, monitor: Monitor) -> None:
        assert objective.model.smoothing is not None
        self.make, self.objective, self.monitor, self.settings = make, objective, monitor, objective.settings
        self.first = objective.model.smoothing
        self.stage, self.widths, self.shifts = 0, self.first.widths, self.first.shifts
        self.origin = objective.variables.start  # Where this stage began.
        self._build()
        self.DEFAULT_ITERATIONS = self._inner.DEFAULT_ITERATIONS

    @property
    def inner(self) -> Optimiser:
        if self._built != self.stage:  # A checkpoint has been loaded.
            state = state_of(self._inner.parts)
            self._build()
            load_state(self._inner.parts, state)
        return self._inner

    @property
    def parts(self) -> dict[str, Part]:
        return {**self.inner.parts, "continuation": self}

    @property
    def point(self) -> Tensor:
        return self.inner.point

    @property
    def latest(self) -> Estimate | None:
        return self.inner.latest or self._latest

    def step(self) -> Verdict | None:
        if (verdict := self.inner.step()) is None:
            return None
        point, latest, variables = self.point, self.latest, self.objective.variables
        assert latest is not None
        exact = exact_engine(self.objective.engine, variables.grid, self.settings)
        smoothing = self.first._replace(widths=self.widths, shifts=self.shifts)
        spread = measure(exact.system, pilot(exact.system, variables.grid, variables.coefficients(point)), smoothing)
        resolved, feasible = is_resolved(smoothing, spread), verdict.status != "infeasible"
        if self.stage and (
            self._agrees(Objective(exact, variables, self.settings), resolved) if feasible else resolved
        ):
            return verdict
        if self.stage + 1 == _STAGES:
            return Verdict("biased", _UNSETTLED) if verdict.status == "converged" else verdict
        smoothing = narrowed(smoothing, spread)
        self.stage, self.widths, self.shifts, self.origin = self.stage + 1, smoothing.widths, smoothing.shifts, point
        self._build(latest)
        self._inner.warm_start(point, latest.multipliers if feasible else None)
        return None

    def halt(self) -> None:
        self.inner.halt()

    def warm_start(self, point: Tensor, multipliers: Tensor | None) -> None:
        self.inner.warm_start(point, multipliers)

    def _build(self, latest: Estimate | None = None) -> None:
        objective, engine, settings = self.objective, self.objective.engine, self.settings
        if self.stage:
            model = engine.model.smoothed(self.first._replace(widths=self.widths, shifts=self.shifts))
            estimator, choice = type(engine.estimator)(engine.system.updated(model)), settings.engine
            objective.engine = choose_engine(choice, estimator, objective.variables.grid, announce=False)
            objective.model = model
        objective.settings = settings if self.stage else dataclasses.replace(settings, tolerance=ACCEPTABLE)
        self._inner, self._built, self._latest = self.make(objective, self.monitor), self.stage, latest

    def _agrees(self, exact: Objective, resolved: bool) -> bool:
        """Whether a narrower smoothing would leave the exact objective and constraints as they are."""
        assert self.latest is not None
        smooth, multipliers = self.objective, self.latest.multipliers
        exact.weights, penalty = smooth.weights, _Linear(multipliers) if len(multipliers) else None

        def estimate(objective: Objective, point: Tensor) -> Estimate:
            return objective.estimate(point, objective.sample(_PATHS, Stream.PILOT + 1), penalty, gradient=False)

        first, before = (estimate(exact, point) for point in (smooth.variables.start, self.origin))
        true, seen = estimate(exact, self.point), estimate(smooth, self.point)
        share = _AGREEMENT * self.settings.aim
        # A constant in the cost says nothing of the precision that is needed.
        small = share * min(abs(true.objective), abs(true.objective - first.objective) + true.spread)
        gap, allowed = abs(true.value - seen.value), max(small, SIGNIFICANT * difference_error(true, seen))
        if penalty is not None:
            lowest = floors(smooth.model, smooth.variables.grid.steps)
            excess = true.means.maximum(lowest).abs() - seen.means.maximum(lowest).abs()
            violated = (excess > SIGNIFICANT * torch.hypot(true.errors, seen.errors) + share * true.sizes).any()
            if violated or abs(penalty(true.means - seen.means)) > allowed:
                return False
        settled = abs(true.value - before.value) <= max(small, SIGNIFICANT * difference_error(true, before))
        return (resolved and gap <= allowed) or (settled and gap <= _SAME_PROBLEM * allowed)
