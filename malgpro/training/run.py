"""One fit, from its first estimate to its result."""

import copy
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

from malgpro.controls.fitted import fitted
from malgpro.engines import ranks
from malgpro.inspection.stiffness import StiffnessError
from malgpro.messages import warn
from malgpro.optimise.base import Verdict, load_state, state_of
from malgpro.optimise.constraints import by_method
from malgpro.optimise.settings import Settings
from malgpro.problems.base import Problem
from malgpro.sde.grid import TimeGrid
from malgpro.solvers.base import Estimator, Solver
from malgpro.training.assessment import Assessment, assess
from malgpro.training.reference import ControlError
from malgpro.training.refinement import Refinement, resumed
from malgpro.training.result import Record, Result
from malgpro.training.transcription import Discretisation, Transcription

_IDLE_STEPS = 100  # Steps in a row with no estimate. They escape max_iterations, and no sound optimiser needs as many.
_STOPPED = Verdict("stopped", "A callback stopped the fit.")
_INTERRUPTED = Verdict("stopped", "The fit was interrupted.")


class _Halt(Exception):
    """Leaves an optimiser in the middle of a step."""


class Run:
    """A fit in progress, as callbacks see it.

    Attributes:
        problem: A copy of the problem.
        solver: The solver.
        engine: "fused" or "torch".
        dt: The time step in use, `steps` their number, and `scheme` its name. The fit may change them.
        max_iterations: The limit in use.
        settings: The Trainer's and the solver's keywords, as plain values.
        history: One record per iteration so far.

    >>> import malgpro
    >>> def enough(run):
    ...     if len(run.history) == 3:
    ...         run.stop()
    >>> result = malgpro.solve(malgpro.problems.BlackScholes(), dt=0.1, callbacks=[enough])
    >>> result.status, result.iterations
    ('stopped', 3)
    """

    def __init__(self, problem: Problem, control: object, solver: Solver, settings: Settings) -> None:
        self._clock = time.perf_counter()
        self.history: list[Record] = []
        self._adopt(Transcription.begin(problem, control, solver, settings, self._before_estimate))
        self.problem, self.solver = self._model.original, solver
        self.max_iterations = settings.max_iterations or self._optimiser.DEFAULT_ITERATIONS
        options = {f"solver.{key}": value for key, value in vars(solver).items() if _plain(value)}
        self.settings: dict[str, Any] = {**settings.plain(), "solver": type(solver).__name__, **options}
        self._listeners: Sequence[Callable[[Run], None]] = ()
        self._verdict: Verdict | None = None
        self._pending: tuple[int, bool] | None = None  # The estimate that is not yet recorded, as a Monitor is told.
        self._stopping, self._training_seconds = False, 0.0
        self._remember()

    @property
    def control(self) -> nn.Module:
        """A copy of the current control."""
        point, control_dt = self._optimiser.point, self.settings["control_dt"]
        control, design = self._variables.returned(point), self._variables.design(point)
        return fitted(control, self.problem, design=design, scheme=self.scheme, control_dt=control_dt)

    def stop(self) -> None:
        """End the fit before the next iteration. Its result has the status "stopped"."""
        self._stopping = True

    def _adopt(self, transcription: Transcription) -> None:
        self._transcription, self._model, self._variables = transcription, transcription.model, transcription.variables
        self._objective, self._optimiser = transcription.objective, transcription.optimiser
        self.engine, self.dt, self.steps = self._objective.engine.name, transcription.grid.dt, transcription.grid.steps
        self.scheme, self._refinement = self._model.scheme.name, Refinement(transcription, self.history)
        self._recorded: Tensor | None = None  # The point of the last record.
        comparable = self._variables.policy is None and "horizon" not in self._model.designs
        error = ControlError(self._model.original, transcription.grid) if comparable else None
        self._error = error if error is not None and error.known else None

    @property
    def _estimator(self) -> Estimator:
        return self._objective.engine.estimator

    def _remember(self) -> None:
        """Keep the state after the last whole step. A resumed run repeats the few estimates made since."""
        latest = self._optimiser.latest
        self._state: dict[str, Any] = {
            "point": self._optimiser.point,
            "multipliers": latest and latest.multipliers,
            "memory": state_of(self._transcription.parts),
            "grid": self._refinement.state(),
            "estimator": copy.deepcopy(self._estimator.state_dict()),
            "verdict": self._verdict,
            "iterations": len(self.history),
            "training_seconds": self._training_seconds,
        }

    def _restore(self, state: dict[str, Any], history: Sequence[Record]) -> None:
        self._adopt(resumed(self._transcription, state["grid"]))
        self._refinement.load(state["grid"])
        if state["memory"].keys() == state_of(self._transcription.parts).keys():
            load_state(self._transcription.parts, state["memory"])
            self._verdict = state["verdict"] and Verdict(*state["verdict"])
        else:  # Another optimiser wrote it.
            self._optimiser.warm_start(self._variables.accept(state["point"]), state["multipliers"])
        self._estimator.load_state_dict(copy.deepcopy(state["estimator"]))
        self.history, self._state = list(history[: state["iterations"]]), state
        self._training_seconds = state["training_seconds"]
        self._clock -= self.history[-1].seconds if self.history else 0.0

    def _fit(self, listeners: Sequence[Callable[["Run"], None]]) -> Result:
        self._listeners, self._since = listeners, time.perf_counter()
        try:
            try:
                return self._finish()
            except KeyboardInterrupt:
                if not (_interactive() and self.history):
                    raise
                warn(f"{_INTERRUPTED.message} The result holds the control so far; pass it as `control` to go on.")
                return self._result(_INTERRUPTED, self._assess(_INTERRUPTED))
        except KeyboardInterrupt as interrupt:
            interrupt.control = self.control  # type: ignore[attr-defined]
            raise

    def _finish(self) -> Result:
        while True:
            try:
                verdict = self._train()
            except _Halt:
                self._optimiser.halt()
                limit = Verdict("max_iterations", f"It reached max_iterations={self.max_iterations}. Raise that limit.")
                verdict = _STOPPED if self._stopping else limit
            assessment = self._assess(verdict)
            notable = verdict.status == "converged" and assessment.remark
            if not notable or not (finer := self._refinement.assessed(self.history, assessment.discretisation_error)):
                return self._result(verdict, assessment)
            self._adopt(finer)
            self._verdict = None

    def _train(self) -> Verdict:
        idle = 0
        while self._verdict is None:
            try:
                verdict = self._optimiser.step()
            except StiffnessError:  # Only the noise leads there, or else it would have been seen at the start.
                if self.settings["scheme"] != "auto" or self.scheme == "implicit":
                    raise
                self._record()
                self._adopt(self._transcription.rebuilt(Discretisation("implicit", self.steps), self._optimiser.point))
                continue
            idle = 0 if self._pending else idle + 1
            if idle >= _IDLE_STEPS:
                verdict = Verdict("stalled", "The optimiser found no step to try. Fit from another start.")
            recorded = self._record()
            if successor := self._refinement.review(self.history, verdict):
                self._adopt(successor)
            else:
                self._verdict = verdict
            self._remember()
            if recorded:
                self._announce()
        return self._verdict

    def _before_estimate(self, paths: int, probe: bool) -> None:
        """An iteration is recorded only once the optimiser has decided whether to keep its point."""
        if self._record():
            self._announce()
        self._stopping = bool(ranks.largest(self._stopping))
        if self._stopping or len(self.history) >= self.max_iterations:
            raise _Halt
        self._pending = paths, probe

    def _record(self) -> bool:
        point, latest, pending, self._pending = self._optimiser.point, self._optimiser.latest, self._pending, None
        if pending is None or latest is None:
            return False
        self._training_seconds += time.perf_counter() - self._since
        error = None
        if self._error is not None:
            error = self.history[-1].control_error if point is self._recorded else self._error(self.control)
        record = Record(
            iteration=len(self.history) + 1,
            objective=self._model.sign * latest.objective,
            gradient_norm=self._variables.norm(self._variables.projected(point, latest.gradient)),
            control_error=error,
            batch_size=pending[0],
            seconds=time.perf_counter() - self._clock,
            metrics=dict(self._estimator.metrics),
            probe=pending[1],
            design=self._variables.design(point),
        )
        self.history.append(record)
        self._recorded = point
        return True

    def _announce(self) -> None:
        for listener in self._listeners:
            listener(self)
        self._since = time.perf_counter()

    def _assess(self, verdict: Verdict) -> Assessment:
        return assess(self._objective, self._optimiser, self.history, verdict.status == "converged")

    def _result(self, verdict: Verdict, assessment: Assessment) -> Result:
        control, latest = self.control, self._optimiser.latest
        remark, coarse = assessment.remark, assessment.coarse
        if verdict.status == "converged":
            verdict = assessment.objection or self._refinement.objection(assessment.evaluation.violation) or verdict
            if not coarse and (moved := self._refinement.remark()):
                remark, coarse = moved
        remark += " The grid is too coarse: use a smaller dt." * coarse
        if coarse and verdict.status == "converged":
            warn(remark)
        multipliers, point = None, self._optimiser.point
        grid = TimeGrid(self._variables.horizon(point), self.steps)
        if self._model.has_mean_constraints and latest is not None:
            multipliers = by_method(self._model, grid, latest.multipliers)
        return Result(
            problem=self._model.name,
            solver=type(self.solver).__name__,
            engine=self.engine,
            objective=assessment.evaluation.objective,
            objective_stderr=assessment.evaluation.objective_stderr,
            discretisation_error=assessment.discretisation_error,
            control_error=None if self._error is None else self._error(control),
            control_error_grid=None if self._error is None else self._error.on_grid(control),
            projected_gradient=assessment.projected_gradient,
            projected_gradient_stderr=assessment.projected_gradient_stderr,
            violation=assessment.evaluation.violation,
            converged=verdict.status == "converged",
            accuracy=verdict.accuracy,
            status=verdict.status,
            message=f"{verdict.message} {remark}".strip(),
            iterations=len(self.history),
            dt=grid.dt,
            scheme=self.scheme,
            design=self._variables.design(point),
            steps=self.steps,
            seconds=time.perf_counter() - self._clock,
            seconds_per_iteration=self._training_seconds / max(1, len(self.history)),
            control=control,
            multipliers=multipliers,
            history=self.history,
            settings=self.settings,
        )


def _interactive() -> bool:
    """In a notebook or at a prompt the session outlives an interrupt, and so should the work. A script must end."""
    ipython = sys.modules.get("IPython")
    return hasattr(sys, "ps1") or (ipython is not None and ipython.get_ipython() is not None)


def _plain(value: object) -> bool:
    return all(map(_plain, value)) if isinstance(value, list | tuple) else isinstance(value, str | int | float | None)
