"""One fit, from its first estimate to its result."""

import contextlib
import copy
import time
from collections.abc import Sequence
from typing import Any

from torch import nn

from malgpro.controls.policies import NeuralFeedback
from malgpro.engines import ranks
from malgpro.messages import warn
from malgpro.optimise.auto_step import AutoStep
from malgpro.optimise.base import Rule, Verdict
from malgpro.optimise.fixed_step import FixedStep
from malgpro.optimise.objective import Objective
from malgpro.optimise.policy_stages import PolicyStages
from malgpro.optimise.schedule_stages import ScheduleStages
from malgpro.optimise.settings import Settings
from malgpro.optimise.whitening import standardise
from malgpro.problems.base import Problem
from malgpro.sde.system import System
from malgpro.solvers.base import Solver
from malgpro.training.assessment import assess
from malgpro.training.callbacks import Callback
from malgpro.training.preparation import make_engine, make_grid, make_model, make_variables, pilot
from malgpro.training.reference import ControlError
from malgpro.training.result import Record, Result


class _Halt(Exception):
    """Leaves a step rule in the middle of a step."""


class Run:
    """A fit in progress, as callbacks see it.

    Attributes:
        problem: A copy of the problem.
        solver: The solver.
        engine: "fused" or "torch".
        dt: The time step in use, and `steps` their number.
        max_iterations: The limit in use.
        settings: The Trainer's and the solver's keywords, as plain values.
        history: One record per iteration so far.
    """

    def __init__(self, problem: Problem, control: object, solver: Solver, settings: Settings) -> None:
        self._clock = time.perf_counter()
        model = make_model(problem, settings)
        grid = make_grid(model, settings)
        variables = make_variables(model, grid, control, settings)
        rows = variables.rows(variables.start)
        if isinstance(variables.policy, NeuralFeedback):
            standardise(variables.policy, pilot(System(model, variables.policy), grid, rows))
        engine = make_engine(solver, System(model, variables.policy), grid, rows, settings)
        engine.rows_per_chunk(4 * grid.steps)  # A grid too large for the final checks is refused now.
        kind = FixedStep if settings.lr != "auto" else ScheduleStages if variables.policy is None else PolicyStages
        self._rule: Rule = kind(Objective(engine, variables, settings), self._before_estimate)
        self._model, self._variables, self._estimator = model, variables, engine.estimator
        self._initial, self._kind = variables.start, variables.kind
        error = ControlError(model.original, grid) if variables.policy is None else None
        self._error = error if error is not None and error.known else None

        self.problem, self.solver, self.engine = model.original, solver, engine.name
        self.dt, self.steps = grid.dt, grid.steps
        self.max_iterations = settings.max_iterations or kind.DEFAULT_ITERATIONS
        options = {f"solver.{key}": value for key, value in vars(solver).items() if _plain(value)}
        self.settings: dict[str, Any] = {**settings.plain(), "solver": type(solver).__name__, **options}
        self.history: list[Record] = []
        self._callbacks: Sequence[Callback] = ()
        self._verdict: Verdict | None = None
        self._stopping = self._pending = False
        self._training_seconds = 0.0
        self._remember()

    @property
    def control(self) -> nn.Module:
        """A copy of the current control."""
        return self._variables.control(self._rule.point)

    def stop(self) -> None:
        """End the fit before the next iteration. Its result has the status "stopped"."""
        self._stopping = True

    def _state(self) -> dict[str, Any]:
        """The state after the last whole step. A resumed run repeats the few estimates made since."""
        return self._snapshot

    def _restore(self, state: dict[str, Any], history: Sequence[Record]) -> None:
        self._rule.load_state_dict(state["rule"])
        self._estimator.load_state_dict(copy.deepcopy(state["estimator"]))
        self._verdict = None if state["verdict"] is None else Verdict(*state["verdict"])
        self.history, self._snapshot = list(history[: state["iterations"]]), state
        self._training_seconds = state["training_seconds"]
        self._clock -= self.history[-1].seconds if self.history else 0.0

    def _fit(self, callbacks: Sequence[Callback]) -> Result:
        self._callbacks, result = callbacks, None

        def end(callback: Callback) -> None:
            callback.on_end(self, result)

        with contextlib.ExitStack() as stack:
            for callback in callbacks:
                callback.on_start(self)
                stack.callback(end, callback)
            result = self._result(self._iterate())
        if result.status not in ("converged", "stopped"):
            warn(f"The fit did not converge. {result.message}")
        return result

    def _iterate(self) -> Verdict:
        self._since = time.perf_counter()
        try:
            while self._verdict is None:
                self._verdict = self._rule.step()
                recorded = self._record()
                self._remember()
                if recorded:
                    self._announce()
        except _Halt:
            self._rule.halt()
            if self._stopping:
                return Verdict("stopped", "A callback stopped the fit.")
            return Verdict("max_iterations", f"It reached max_iterations={self.max_iterations}. Raise that limit.")
        return self._verdict

    def _before_estimate(self) -> None:
        """An iteration is recorded only once the rule has decided whether to keep its point."""
        if self._record():
            self._announce()
        self._stopping = bool(ranks.largest(self._stopping))
        if self._stopping or len(self.history) >= self.max_iterations:
            raise _Halt
        self._pending = True

    def _record(self) -> bool:
        rule, pending, self._pending = self._rule, self._pending, False
        if not pending or rule.current is None:
            return False
        self._training_seconds += time.perf_counter() - self._since
        record = Record(
            iteration=len(self.history) + 1,
            objective=self._model.sign * rule.current.objective,
            gradient_norm=self._variables.norm(self._variables.projected(rule.point, rule.current.gradient)),
            control_error=None if self._error is None else self._error(self.control),
            batch_size=rule.used,
            seconds=time.perf_counter() - self._clock,
            metrics=dict(self._estimator.metrics),
        )
        self.history.append(record)
        return True

    def _announce(self) -> None:
        for callback in self._callbacks:
            callback.on_iteration(self)
        self._since = time.perf_counter()

    def _remember(self) -> None:
        self._snapshot = {
            "rule": self._rule.state_dict(),
            "estimator": copy.deepcopy(self._estimator.state_dict()),
            "verdict": self._verdict and tuple(self._verdict),
            "iterations": len(self.history),
            "training_seconds": self._training_seconds,
        }

    def _result(self, verdict: Verdict) -> Result:
        rule, control = self._rule, self.control
        assessment = assess(rule, self.history[0].objective if self.history else 0.0, verdict.status == "converged")
        if verdict.status == "converged":
            verdict = assessment.objection or verdict
        remark = assessment.remark + " The grid is too coarse: use a smaller dt." * assessment.coarse
        if assessment.coarse and verdict.status == "converged":
            warn(remark)
        multipliers = None
        if isinstance(rule, AutoStep) and rule.multipliers is not None and rule.current is not None:
            multipliers = rule.multipliers.named(rule.current.prices)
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
            status=verdict.status,
            message=f"{verdict.message} {remark}".strip(),
            iterations=len(self.history),
            dt=self.dt,
            steps=self.steps,
            seconds=time.perf_counter() - self._clock,
            seconds_per_iteration=self._training_seconds / max(1, len(self.history)),
            control=control,
            multipliers=multipliers,
            history=self.history,
            settings=self.settings,
        )


def _plain(value: object) -> bool:
    return all(map(_plain, value)) if isinstance(value, list | tuple) else isinstance(value, str | int | float | None)
