"""Solve with a wide smoothing, then again from that answer with narrower ones, until the exact problem agrees."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from malgpro import checks
from malgpro.engines.eager import pilot
from malgpro.engines.selection import choose_engine
from malgpro.inspection.widths import control_ranges, is_resolved, measure, narrowed
from malgpro.optimise.base import Monitor, Optimiser, Part, Verdict, load_state, state_of
from malgpro.optimise.constraints import floors
from malgpro.optimise.objective import Estimate, LinearPenalty, Objective, difference_error
from malgpro.optimise.settings import ACCEPTABLE, SIGNIFICANT, Stream
from malgpro.optimise.variables import OpenLoopVariables
from malgpro.sde.system import Paths
from malgpro.smoothing.base import Smoothing
from malgpro.smoothing.bounds import SoftBounds
from malgpro.training.preparation import exact_engine

Factory = Callable[[Objective, Monitor], Optimiser]

_FIRST_SAMPLE = 2048  # Only the paths that jump or are near a threshold inform the gradient, and they are few.
_FIRST_GROWTH = 4  # The first stage's sample grows no further than this.
_STAGES = 10  # By then a width that no noise covers has shrunk by a factor of 10⁸.
_FIRST_SOFTNESS, _FIRST_CHARGE = 0.03, 0.1  # Shares of the control's range, and of what crossing it is worth.
_SOFTER = 0.2  # What each stage leaves of both.
_FEW_PATHS = 128  # Enough for the size of a gradient.
_PATHS = 8192  # The exact and the smoothed problem share their noise, so these show a small difference.
_AGREEMENT = 3  # In tolerances: a difference between the two, or between two stages, that is not worth another stage.
_VANISHED = 0.1  # An objective near zero is measured against this share of what the fit has gained.
_SAME_PROBLEM = 15  # Times that difference. Beyond it two stages may agree only because both are far off.
_SETTLED = "A narrower smoothing no longer changes the objective."
_UNSETTLED = (
    "The smoothed problem that the fit solves still differs from the exact one, so the control may rest on the edge "
    "of a discontinuity. Move that threshold by a small margin, or smooth it yourself with torch.sigmoid."
)


def continued(make: Factory, objective: Objective, monitor: Monitor) -> Optimiser:
    """The optimiser that `make` gives, within a continuation if anything is smoothed."""
    model, settings = objective.model, objective.settings
    smoothed = model.smoothing is not None and bool(model.smoothing.widths.any())
    if (smoothed or model.sources) and settings.lr == "auto" and objective.variables.policy is None:
        paths = max(settings.batch_size, min(_FIRST_SAMPLE, settings.max_batch_size or _FIRST_SAMPLE))
        objective.settings = dataclasses.replace(settings, batch_size=paths)
    soft = model.has_bounds and objective.variables.policy is None
    return Continuation(make, objective, monitor, soft) if smoothed or soft else make(objective, monitor)


class Continuation:
    """Each stage is a whole run of another optimiser. The first only has to get near, so its tolerance is loose."""

    STATE = ("stage", "widths", "shifts", "extrapolated", "converged", "worth", "origin")

    def __init__(self, make: Factory, objective: Objective, monitor: Monitor, soft: bool) -> None:
        """`soft` asks for `control_bounds` to be rounded off."""
        self.make, self.objective, self.monitor, self.settings = make, objective, monitor, objective.settings
        self.first, self.stage = objective.model.smoothing, 0
        self.widths: Tensor | None = None if self.first is None else self.first.widest
        self.shifts: Tensor | None = None if self.first is None else self.first.shifts
        self.extrapolated = self.converged = False  # The second is about the last stage.
        self.origin = objective.variables.start  # Where this stage began.
        self.ranges = control_ranges(objective.engine.system, self._pilot(self.origin)) if soft else None
        self._design_bounds = objective.variables.designs.low, objective.variables.designs.high
        self.worth = 0.0  # What moving the control across its range changes the objective by, roughly.
        if self.ranges is not None:
            self._build()
            gradient = objective.estimate(self.origin, objective.sample(_FEW_PATHS, Stream.PILOT + 1)).gradient
            assert isinstance(objective.variables, OpenLoopVariables)
            slopes = objective.variables.values(gradient).nan_to_num(0.0, 0.0, 0.0).abs().sum(0)
            self.worth = float(slopes @ self.ranges.to(slopes))
        self._build()
        self.DEFAULT_ITERATIONS = self._inner.DEFAULT_ITERATIONS

    @property
    def smoothing(self) -> Smoothing | None:
        if self.first is None or self.widths is None or self.shifts is None:
            return None
        return self.first._replace(widths=self.widths, shifts=self.shifts, extrapolated=self.extrapolated)

    @property
    def soft_bounds(self) -> SoftBounds | None:
        if self.ranges is None:
            return None
        share, rate = _SOFTER**self.stage, self.worth / self.objective.model.horizon
        return SoftBounds(share * _FIRST_SOFTNESS * self.ranges, share * _FIRST_CHARGE * rate / self.ranges**2)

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
        point, latest, variables, smoothing = self.point, self.latest, self.objective.variables, self.smoothing
        assert latest is not None
        exact = Objective(exact_engine(self.objective.engine, variables.grid, self.settings), variables, self.settings)
        resolved, feasible = True, verdict.status != "infeasible"
        if smoothing is not None and smoothing.widths.any():
            spread = measure(exact.engine.system, self._pilot(point), smoothing)
            resolved, smoothing = is_resolved(smoothing, spread), narrowed(smoothing, spread, self.ranges is None)
        if self.stage and (self._agrees(exact, resolved) if feasible else resolved):
            too_sharp = verdict.status == "stalled" and self.converged and not resolved
            return Verdict("converged", _SETTLED) if too_sharp else verdict
        if self.stage + 1 == _STAGES:
            return Verdict("biased", _UNSETTLED) if verdict.status == "converged" else verdict
        if smoothing is not None:
            self.widths, self.shifts, self.extrapolated = smoothing.widths, smoothing.shifts, smoothing.extrapolated
        self.stage, self.origin, self.worth = self.stage + 1, point, self.worth or abs(latest.objective)
        self.converged = verdict.status == "converged"
        self._build(latest)
        self._inner.warm_start(point, latest.multipliers if feasible else None)
        return None

    def halt(self) -> None:
        self.inner.halt()

    def warm_start(self, point: Tensor, multipliers: Tensor | None) -> None:
        self.inner.warm_start(point, multipliers)

    def _pilot(self, point: Tensor) -> Paths:
        system, variables = self.objective.engine.system, self.objective.variables
        return pilot(system.updated(system.model.smoothed(None)), variables.grid, variables.coefficients(point))

    def _build(self, latest: Estimate | None = None) -> None:
        objective, engine, settings = self.objective, self.objective.engine, self.settings
        objective.model = engine.model.smoothed(self.smoothing, self.soft_bounds)
        estimator = type(engine.estimator)(engine.system.updated(objective.model))
        objective.engine = choose_engine(settings.engine, estimator, objective.variables.grid, announce=False)
        # Until the control has learnt to use the room between its bounds, a Design that sets them would only close it.
        if self.ranges is not None and isinstance(variables := objective.variables, OpenLoopVariables):
            start = variables.designs.start
            variables.limit_designs(*(self._design_bounds if self.stage else (start, start)))
        if not self.stage:
            most = min(_FIRST_GROWTH * settings.batch_size, settings.max_batch_size or checks.MAX_PATHS)
            settings = dataclasses.replace(settings, tolerance=ACCEPTABLE, max_batch_size=most)
        objective.settings = settings
        self._inner, self._built, self._latest = self.make(objective, self.monitor), self.stage, latest

    def _agrees(self, exact: Objective, resolved: bool) -> bool:
        """Whether a narrower smoothing would leave the exact objective and constraints as they are."""
        assert self.latest is not None
        smooth, multipliers = self.objective, self.latest.multipliers
        exact.weights, penalty = smooth.weights, LinearPenalty(multipliers) if len(multipliers) else None

        def estimate(objective: Objective, point: Tensor) -> Estimate:
            return objective.estimate(point, objective.sample(_PATHS, Stream.PILOT + 1), penalty, gradient=False)

        first, before = (estimate(exact, point) for point in (smooth.variables.start, self.origin))
        true, seen = estimate(exact, self.point), estimate(smooth, self.point)
        share = _AGREEMENT * self.settings.aim
        # A constant in the cost says nothing of the precision that is needed.
        gain = abs(true.objective - first.objective)
        small = share * min(abs(true.objective) + _VANISHED * gain, gain + true.spread)
        gap, allowed = abs(true.value - seen.value), max(small, SIGNIFICANT * difference_error(true, seen))
        if penalty is not None:
            lowest = floors(smooth.model, smooth.variables.grid.steps)
            excess = true.means.maximum(lowest).abs() - seen.means.maximum(lowest).abs()
            violated = (excess > SIGNIFICANT * torch.hypot(true.errors, seen.errors) + share * true.sizes).any()
            if violated or abs(penalty(true.means - seen.means)) > allowed:
                return False
        settled = abs(true.value - before.value) <= max(small, SIGNIFICANT * difference_error(true, before))
        return (resolved and gap <= allowed) or (settled and gap <= _SAME_PROBLEM * allowed)
