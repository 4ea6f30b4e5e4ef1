"""The one loop of a fit: solve an approximation, measure each error, and tighten the worst."""

import math
from typing import Any, NamedTuple

from malgpro.inspection.stiffness import StiffnessError
from malgpro.messages import note
from malgpro.optimise.base import Monitor, Optimiser, Verdict, load_state, state_of
from malgpro.optimise.fixed_step import FixedStep
from malgpro.optimise.objective import FINEST, RICHARDSON
from malgpro.optimise.policy.early_stopping import EarlyStopping
from malgpro.optimise.policy.optimiser import PolicyGradient
from malgpro.optimise.sqp.optimiser import Sqp
from malgpro.training.approximation import Approximation
from malgpro.training.sources.base import Answer, Finding
from malgpro.training.sources.grid import Discretised
from malgpro.training.sources.optimisation import measure_optimisation
from malgpro.training.sources.smoothing import Smoothed
from malgpro.training.sources.truncation import Truncated
from malgpro.training.transcription import Transcription

_FIRST_LOOK = 8  # Steps, after which an open-loop fit looks for a grossly wrong grid. It does so at each doubling.
_NARROW_STEPS = 512  # A narrow network that has not passed the test of optimality by then needs its other units.
_SPAN_LOOK = 48  # Steps between two looks for a grossly wrong span, on which a policy may never settle.


class Ending(NamedTuple):
    """How the loop ended, in plain values."""

    verdict: Verdict
    errors: dict[str, float | None]  # By source. The sampling error is left to the assessment.
    remarks: list[str]
    warning: str
    discretisation_error: float = 0.0


class Loop:
    STATE = ("steps", "tightenings", "last_gain", "widened")
    SOURCES: tuple[str, ...] = ("smoothing", "optimisation", "truncation", "grid")

    def __init__(self, fit: Transcription, monitor: Monitor) -> None:
        self.monitor = monitor
        self.tightenings, self.widened = 0, False  # Of the smoothing,
        self.last_gain: float | None = None  # and what the last of them gained.
        self._begin(fit)

    def step(self) -> Ending | None:
        """Do a little work."""
        outcome = self._work()
        if not isinstance(outcome, Approximation):
            return outcome
        self.go_on(outcome)
        return None

    def answer(self, verdict: Verdict) -> Answer:
        optimiser = self.optimiser
        latest = optimiser.latest
        if latest is None:  # It was halted before its first estimate.
            objective = self.fit.objective
            latest = objective.estimate(
                optimiser.point, objective.sample(self.fit.settings.batch_size, 0), gradient=False
            )
        return Answer(self.fit, optimiser.point, optimiser.multipliers, latest, verdict)

    def interrupted(self, verdict: Verdict) -> Ending:
        """For a control that is not an optimum, only the grid's bias means anything."""
        answer = self.answer(verdict)
        found, smoothed = Discretised(answer, settled=False).finding(), Smoothed(answer, 0, None).present
        errors = {
            "grid": None if self.fit.model.endless else found.error,
            "smoothing": None if smoothed else 0.0,
            "optimisation": None,
        }
        return Ending(verdict, errors, [found.remark], "", found.bias)

    def state(self) -> dict[str, Any]:
        return {
            "point": self.optimiser.point,
            "multipliers": self.optimiser.multipliers,
            "approximation": self.fit.approximation.plain(),
            "start": self.fit.variables.start,
            "memory": state_of({**self.optimiser.parts, "rounds": self}),
        }

    def restore(self, first: Transcription, state: dict[str, Any]) -> None:
        """A memory that another optimiser wrote is dropped, and the fit goes on from the point and the multipliers."""
        start = state["start"] if state.get("start") is not None else state["point"]
        self._begin(first.at(first.approximation.restored(state["approximation"]), start, regrid=False))
        parts = {**self.optimiser.parts, "rounds": self}
        if state["memory"].keys() >= state_of(self.optimiser.parts).keys():
            load_state(parts, state_of(parts) | state["memory"])
        else:
            multipliers = state["multipliers"]
            fits = multipliers is not None and multipliers.shape == self.optimiser.multipliers.shape
            self.optimiser.warm_start(self.fit.variables.accept(state["point"]), multipliers if fits else None)

    def _begin(self, fit: Transcription) -> None:
        of_policies = PolicyGradient if fit.model.scenarios is None else EarlyStopping
        kind = FixedStep if fit.settings.lr != "auto" else Sqp if fit.variables.policy is None else of_policies
        self.fit, self.steps = fit, 0
        self.optimiser: Optimiser = kind(fit.objective, self.monitor)

    def _work(self) -> Ending | Approximation | None:
        fit, optimiser = self.fit, self.optimiser
        try:
            verdict = optimiser.step()
        except StiffnessError:  # Only the noise leads there, or else it would have been seen at the start.
            if fit.settings.scheme != "auto" or fit.approximation.scheme == "implicit":
                raise
            return fit.approximation._replace(scheme="implicit", weights=fit.weights_for("implicit"))
        self.steps += 1
        return self._glance() if verdict is None else self._review(verdict)

    def go_on(self, approximation: Approximation) -> None:
        """Under another approximation, from the present answer."""
        old, previous = self.fit, self.optimiser
        if approximation.span != old.approximation.span:  # What was learnt on a misleading span would mislead too.
            self._begin(old.at(approximation, old.variables.start))
            return
        self._begin(old.at(approximation, previous.point))
        multipliers = old.objective.layout.regridded(previous.multipliers, approximation.steps, additive=True)
        self.optimiser.warm_start(self.fit.variables.start, multipliers, previous)

    def _glance(self) -> Approximation | None:
        """While the optimiser is at work: another approximation, if this one is too wrong to be worth solving."""
        fit, latest = self.fit, self.optimiser.latest
        if fit.approximation.weights == RICHARDSON and latest and latest.exploits and self.steps > 1:
            if fit.settings.dt is not None:  # Any other grid is about to be replaced.
                note("The time step is too coarse to extrapolate from. Going on with the halved step alone.")
            return fit.approximation._replace(weights=FINEST)
        if fit.approximation.width and self.steps > _NARROW_STEPS:
            return fit.approximation._replace(width=None)
        if fit.model.endless and fit.settings.lr == "auto" and self.steps % _SPAN_LOOK == 0:
            return Truncated(self.answer(Verdict("stopped"))).rescaled()
        free = "grid" in self.SOURCES and (fit.settings.dt is None or fit.settings.scheme == "auto")
        if not (free and fit.variables.policy is None and self.steps >= _FIRST_LOOK and self.steps.bit_count() == 1):
            return None
        found = Discretised(self.answer(Verdict("stopped")), settled=False).finding()
        return found.tighten() if found.excess > 1 else None

    def _review(self, verdict: Verdict) -> Ending | Approximation:
        answer = self.answer(verdict)
        smoothed = Smoothed(answer, self.tightenings, self.last_gain)
        if verdict.accuracy is None:
            return self._without_an_optimum(verdict, smoothed)
        settled = verdict.accuracy <= 1
        measures = {
            "optimisation": lambda: measure_optimisation(answer),
            "smoothing": smoothed.finding,
            "truncation": Truncated(answer).finding,
            "grid": lambda: Discretised(answer, settled).finding(),
        }
        findings = {}
        for name in self.SOURCES:
            findings[name] = measures[name]()
            if findings[name].excess == math.inf:  # It must be tightened first, whatever the others would say.
                break
        self.last_gain = smoothed.last_gain
        failing = sorted(
            (name for name in findings if findings[name].excess > 1),
            key=lambda name: (findings[name].excess < math.inf, -(findings[name].error or 0.0)),
        )
        for name in failing:
            if approximation := findings[name].tighten():
                if name == "smoothing":
                    self.tightenings, self.last_gain = self.tightenings + 1, None
                return approximation
        findings |= {name: measures[name]() for name in self.SOURCES if name not in findings}
        objections = (findings[name].objection for name in self.SOURCES if name in failing)  # Causes come first.
        if verdict.status == "stalled" and "optimisation" in findings:  # Its error decides.
            verdict = verdict._replace(status="converged", message="")
        return Ending(
            next(filter(None, objections), verdict)._replace(scale=answer.scale),
            _account(findings),
            [found.remark for found in findings.values()],
            " ".join(found.remark for found in findings.values() if found.doubtful),
            sum(found.bias for found in findings.values()),
        )

    def _without_an_optimum(self, verdict: Verdict, smoothed: Smoothed) -> Ending | Approximation:
        """A chance constraint may seem infeasible under a smoothing that is too wide, or too narrow to be felt."""
        if verdict.status == "infeasible" and smoothed.has_widths:
            if not smoothed.resolved and (approximation := smoothed.tightened()):
                self.tightenings += 1
                return approximation
            if not self.widened:
                self.widened, self.tightenings = True, 0
                return smoothed.widened()
        return self.interrupted(verdict) if "grid" in self.SOURCES else Ending(verdict, {}, [], "")


def _account(findings: dict[str, Finding]) -> dict[str, float | None]:
    """Where the paths are cut off is part of the time grid."""
    errors = {name: found.error for name, found in findings.items()}
    if cut_off := errors.pop("truncation", 0.0):
        errors["grid"] = cut_off + (errors["grid"] or 0.0)
    return errors
