"""The grid looks after itself: when to measure its error, and which scheme or grid to go on with."""

import math
from collections.abc import Sequence
from typing import Any

from malgpro.errors import InputError
from malgpro.inspection.stiffness import find_stiffness
from malgpro.messages import percent, warn
from malgpro.optimise.base import Verdict
from malgpro.optimise.constraints import AugmentedLagrangian
from malgpro.optimise.objective import FINEST
from malgpro.optimise.open_loop import OpenLoopMetric
from malgpro.optimise.sample_size import SampleSize
from malgpro.optimise.settings import ACCEPTABLE, AIM, SIGNIFICANT
from malgpro.optimise.variables import OpenLoopVariables
from malgpro.training.discretisation import Change, Halving
from malgpro.training.result import Record
from malgpro.training.transcription import Discretisation, Transcription

MOST_STEPS = 1600  # Sixteen times the default grid, which divides a second-order error by 256.
_TARGET = 0.005  # The relative error that the grid may leave in the objective or the control.
_VIOLATION = 1e-3  # And in a constraint, relative to its size.
_GROSS = 20  # Times these targets: an error that counts before the control has settled, and on a grid that was given.
_SPREAD_SHARE, _FIRST_SHARE = 0.1, 1e-5  # An objective near zero is measured against its spread, or against its start.
_FLAT = 0.1  # A relative move m gains about m² of the objective. One that gains under this share of that is idle.
_WORTH_A_WARNING = 1e-4  # The share of the objective that a move must gain to cast doubt on the result.
_FIRST_CHECK = 50  # Iterations on one grid. Most fits are over by then; longer ones are checked at each doubling.
_PATHS, _PATH_SHARE = 128, 16  # Both grids share their noise, so few paths, or this share of the fit's, show the error.
_LARGE_SAMPLE = 4096  # Before a sample of this size, a check costs far less than it may save.
_BETTER = 4  # Runge-Kutta must gain this factor, as Euler's extrapolated steps do by being halved.
_MARGIN = 1.02  # A free horizon may still grow this much, and keep to the step that was given.
_MISSED = 0.01  # A violation on fresh paths, relative to the largest constraint's size, that is too large to converge.
_SKIPPED = 0.1  # A violation within a step, relative to the constraint's size, that suggests a leap over an obstacle.
_SETTLED = ("converged", "noise")  # The statuses of a control that is close to this grid's optimum.


def resumed(first: Transcription, state: dict[str, Any] | None) -> Transcription:
    """The transcription that a checkpoint was written on. Without a record of it, that was the first, with Euler."""
    discretisation = Discretisation(*state["discretisation"]) if state else Discretisation("euler", first.grid.steps)
    start = state["start"] if state else None
    if start is None and discretisation == first.discretisation:
        return first
    return first.rebuilt(discretisation, first.variables.start, start)


class Refinement:
    """It watches one transcription. A method that returns another asks for the fit to go on there."""

    def __init__(self, transcription: Transcription, history: Sequence[Record]) -> None:
        self.fit, self.settings = transcription, transcription.settings
        self.iterations = len(history)  # Before this transcription.
        self.next_check, self.paths = _FIRST_CHECK, 0  # `paths` is the sample's size at the last check.
        self.change, self.scale = Change(), math.inf  # The last measurement, and the objective's size then.

    def state(self) -> dict[str, Any]:
        fit, counters = self.fit, (self.iterations, self.next_check, self.paths, self.scale)
        start = fit.variables.start if self.iterations else None
        return {
            "discretisation": tuple(fit.discretisation),
            "start": start,
            "counters": counters,
            "change": tuple(self.change),
        }

    def load(self, state: dict[str, Any] | None) -> None:
        if state is not None:
            self.iterations, self.next_check, self.paths, self.scale = state["counters"]
            self.change = Change(*state["change"])

    def review(self, history: Sequence[Record], verdict: Verdict | None) -> Transcription | None:
        """After each of the optimiser's steps."""
        if self.fit.optimiser.latest is None or len(history) == self.iterations:
            return None
        return self._during(history) if verdict is None else self._after(history, verdict.status in _SETTLED)

    def _during(self, history: Sequence[Record]) -> Transcription | None:
        """A grid that is far too coarse leads to a wrong optimum, or wastes large samples."""
        fit, size, count = self.fit, self.fit.optimiser.parts.get("size"), len(history) - self.iterations
        free = self.settings.dt is None or self.settings.scheme == "auto"
        if not free or fit.variables.policy is not None:
            return None
        growing = isinstance(size, SampleSize) and size.paths > max(history[-1].batch_size, _LARGE_SAMPLE - 1)
        abandoned = fit.objective.weights == FINEST and not self.paths
        if not (growing or abandoned or count >= self.next_check):
            return None
        self.next_check = max(self.next_check, 2 * count)
        return self._measure(history, settled=growing)

    def _after(self, history: Sequence[Record], settled: bool) -> Transcription | None:
        fit, dt = self.fit, self.settings.dt
        steps = fit.variables.horizon(fit.optimiser.point) / (dt or math.inf)
        if settled and "horizon" in fit.model.designs and fit.grid.steps < steps <= MOST_STEPS * fit.grid.steps:
            return self._successor(fit.model.scheme.name, math.ceil(_MARGIN * steps))
        return None if fit.variables.policy is not None else self._measure(history, settled, final=True)

    def assessed(self, history: Sequence[Record], error: float) -> Transcription | None:
        """On an error in the objective that the final checks have found, with their larger sample."""
        self._measure_scale(history)
        change = Change(error)
        return self._remedy(change, change, 1 if self.settings.dt is None else _GROSS)

    def remark(self) -> tuple[str, bool] | None:
        """On how far the control would move, and whether that is too far for the result to be trusted."""
        change = self.change
        coarse = change.control > ACCEPTABLE and change.worth > _WORTH_A_WARNING * self.scale
        remark = f"Halving the time step would move the control by about {percent(change.control)}."
        return (remark, coarse) if change.control > AIM else None

    def objection(self, violation: float | None) -> Verdict | None:
        """To a verdict of convergence, if the constraints held in training alone."""
        constraints, latest = self.fit.optimiser.parts.get("constraints"), self.fit.optimiser.latest
        if violation is None or latest is None or not isinstance(constraints, AugmentedLagrangian):
            return None
        if self.change.between > _SKIPPED:
            warn(
                "A constraint along the path holds at the end of each step, but is far from holding in between. "
                "Use a smaller dt, or bound the control so that one step cannot cross the forbidden region."
            )
        share = max(_MISSED, self.settings.aim)
        if violation <= float((share * constraints.scales + 2 * SIGNIFICANT * latest.errors).max()):
            return None
        return Verdict(
            "infeasible",
            f"The control meets the constraints in training, but misses them by {violation:.2g} on fresh paths and a "
            "finer grid. Use a smaller dt or a larger batch_size.",
        )

    def _measure(self, history: Sequence[Record], settled: bool, final: bool = False) -> Transcription | None:
        fit, parts = self.fit, self.fit.optimiser.parts
        variables, metric = fit.variables, parts.get("metric")
        assert isinstance(variables, OpenLoopVariables)
        self.paths = getattr(parts.get("size"), "paths", history[-1].batch_size)
        self._measure_scale(history)
        # Across a discontinuity a few paths show only a gross error. The final checks see the rest.
        settled = settled and not fit.objective.model.discontinuous
        halving, leniency = self._halving(fit), 1 if settled and self.settings.dt is None else _GROSS
        # Runge-Kutta is used on sensitive plants, where one quasi-Newton step says little about the move.
        movable = (
            settled and not (fit.model.has_mean_constraints or fit.model.has_bounds) and fit.model.scheme.name != "rk4"
        )
        halved = fit.regridded(2 * fit.grid.steps, fit.optimiser.point)
        assert isinstance(halved, OpenLoopVariables)
        change = halving.of_control(halved, metric if movable and isinstance(metric, OpenLoopMetric) else None)
        self.change = change
        if self._excess(change, leniency, settled) <= 1:
            return None
        own = halving.of_steps()
        harmed = self._excess(Change(change.objective * change.worse, change.violation), leniency, settled)
        if (
            variables.linear
            and self.settings.interpolation == "auto"
            and harmed > max(1, _BETTER * self._excess(own, leniency, settled))
        ):
            # The line through the steps is at fault, and not the steps. A sensitive plant needs them as they are.
            variables.linear = not final
            change = self.change = own
        return self._remedy(change, own, leniency, settled)

    def _remedy(self, change: Change, own: Change, leniency: float, settled: bool = True) -> Transcription | None:
        """`own` is the part of the change that is due to the scheme."""
        fit, excess = self.fit, self._excess(change, leniency, settled)
        scheme, steps = fit.discretisation
        if excess <= 1:
            return None
        if self.settings.scheme == "auto" and self._excess(own, leniency, settled) > 1:
            if find_stiffness(fit.objective.engine.system, fit.grid, fit.variables.coefficients(fit.optimiser.point)):
                return self._successor("implicit", steps)
            if scheme == "euler" and (rival := self._successor("rk4", steps)):
                before, after = (self._excess(self._halving(one).of_steps(), 1) for one in (fit, rival))
                if _BETTER * after < before:
                    # A control that has exploited the scheme's error leads nowhere.
                    return self._successor("rk4", steps, afresh=True) if own.objective > self.scale else rival
        infeasible = not settled and fit.model.has_mean_constraints  # The search may go anywhere before it settles.
        if self.settings.dt is not None or 2 * steps > MOST_STEPS or infeasible:
            return None
        # The error is taken to be of second order. Far from that regime it is larger than it will turn out to be.
        doublings = min(math.ceil(math.log(min(excess, MOST_STEPS), 4)), int(math.log2(MOST_STEPS / steps)))
        return self._successor(scheme, steps * 2 ** min(doublings, 3))

    def _excess(self, change: Change, leniency: float, settled: bool = True) -> float:
        """The largest error, as a multiple of what is allowed. A given grid must still keep constraints."""
        moved = min(change.control, change.spread_out, math.sqrt(max(0.0, change.worth) / (_FLAT * self.scale)))
        moved *= self.settings.dt is None
        errors = max(change.objective / self.scale, moved) / (_TARGET * leniency)
        return max(errors, change.violation / (_VIOLATION * (1 if settled else _GROSS)))

    def _measure_scale(self, history: Sequence[Record]) -> None:
        latest = self.fit.optimiser.latest
        assert latest is not None
        self.scale = abs(latest.objective) + _SPREAD_SHARE * latest.spread + _FIRST_SHARE * abs(history[0].objective)
        self.scale = self.scale or math.inf

    def _halving(self, fit: Transcription) -> Halving:
        constraints = self.fit.optimiser.parts.get("constraints")
        paths = max(min(_PATHS, self.paths or _PATHS), self.paths // _PATH_SHARE)
        return Halving(
            fit.objective,
            fit.optimiser.point,
            paths,
            constraints if isinstance(constraints, AugmentedLagrangian) else None,
        )

    def _successor(self, scheme: str, steps: int, afresh: bool = False) -> Transcription | None:
        try:
            return self.fit.successor(Discretisation(scheme, steps), afresh)
        except InputError:  # It does not fit in memory, or this solver or engine cannot take it.
            return None
