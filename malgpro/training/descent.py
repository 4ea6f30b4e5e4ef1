"""A fit by gradients: its history, its starts and its result."""

import copy
import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from malgpro.controls.fitted import fitted
from malgpro.engines import ranks
from malgpro.errors import NumericalError
from malgpro.messages import estimate, percent, warn
from malgpro.optimise.base import Optimiser, Verdict
from malgpro.optimise.policy.optimiser import PolicyGradient
from malgpro.optimise.settings import AIM, Settings
from malgpro.optimise.variables import Variables
from malgpro.problems.base import Problem
from malgpro.sde.grid import TimeGrid
from malgpro.solvers.base import Solver
from malgpro.storage.identity import Identity, identity
from malgpro.training.assessment import Assessment, assess
from malgpro.training.backtest import Backtest
from malgpro.training.loop import Ending, Loop
from malgpro.training.reference import ControlError
from malgpro.training.result import Record, Result
from malgpro.training.run import STOPPED, Run
from malgpro.training.starts import Outcome, another_start, best_of, census
from malgpro.training.transcription import Transcription


class _Halt(Exception):
    """Leaves an optimiser in the middle of a step."""


class _Abandon(Exception):
    """Leaves a random start that has used up its share of the default limit."""


class Descent(Run):
    """An iteration is one estimate of the gradient."""

    def __init__(self, problem: Problem, control: object, solver: Solver, settings: Settings) -> None:
        began, self._first = time.perf_counter(), Transcription.begin(problem, control, solver, settings)
        self._loop, self._given = Loop(self._first, self._before_estimate), (problem, control)
        self._steps_of_data: int | None = None  # Of the default grid, if the fit began on another.
        limit = settings.starts * self._loop.optimiser.DEFAULT_ITERATIONS
        super().__init__(self._first.model.original, solver, settings, limit, began)
        self._ending: Ending | None = None
        self._starts, self._outcomes = settings.starts, list[Outcome]()  # The second, of those before this one.
        self._pending: tuple[int, bool] | None = None  # The estimate that is not yet recorded, as a Monitor is told.
        self._training_seconds = 0.0
        self._recorded: Tensor | None = None  # The point of the last record.
        self._references: dict[TimeGrid, ControlError] = {}
        self._remember()

    @property
    def engine(self) -> str:
        return self._loop.fit.engine.name

    @property
    def _grid(self) -> TimeGrid:
        return self._loop.fit.grid

    @property
    def scheme(self) -> str:
        return self._loop.fit.approximation.scheme

    @property
    def control(self) -> nn.Module:
        point, control_dt = self._loop.optimiser.point, self._first.settings.control_dt
        control, design = self._variables.returned(point), self._variables.design(point)
        span = (self._loop.fit.grid.horizon, self.steps) if self._first.model.endless else None
        return fitted(control, self.problem, design=design, scheme=self.scheme, control_dt=control_dt, span=span)

    @property
    def _variables(self) -> Variables:
        return self._loop.fit.variables

    @property
    def _reference(self) -> ControlError | None:
        fit = self._loop.fit
        if fit.variables.policy is not None or fit.model.staged or "horizon" in fit.model.designs:
            return None
        if fit.grid not in self._references:
            self._references[fit.grid] = ControlError(self.problem, fit.grid)
        return self._references[fit.grid] if self._references[fit.grid].known else None

    def _remember(self) -> None:
        """Keep the state after the last whole step. A resumed run repeats the few estimates made since."""
        self._state = self._loop.state() | {
            "estimator": copy.deepcopy(self._loop.fit.engine.estimator.state_dict()),
            "ending": self._ending,
            "starts": self._starts,
            "outcomes": self._outcomes,
            "iterations": len(self.history),
            "training_seconds": self._training_seconds,
        }

    def _begin_as_released(self) -> bool:
        steps, settings = self.steps, dataclasses.replace(self._first.settings, through_data=False)
        self._first, self._steps_of_data = Transcription.begin(*self._given, self.solver, settings), steps
        self._loop = Loop(self._first, self._before_estimate)
        return self.steps != steps

    def _restore(self, state: dict[str, Any], history: Sequence[Record]) -> None:
        self._return_to(state)
        self._outcomes = [Outcome(*each) for each in state["outcomes"]]
        # An earlier release could leave a policy at a poor local optimum, so a fresh start competes with it.
        afresh = isinstance(self._loop.optimiser, PolicyGradient)
        self._starts = state["starts"] or 1 + afresh
        self.history, self._state = list(history[: state["iterations"]]), state
        self._training_seconds = state["training_seconds"]
        self._clock -= self.history[-1].seconds if self.history else 0.0

    def _return_to(self, state: dict[str, Any]) -> None:
        self._loop.restore(self._first, state)
        self._loop.fit.engine.estimator.load_state_dict(copy.deepcopy(state["estimator"]))
        self._ending = state["ending"] and Ending(Verdict(*state["ending"][0]), *state["ending"][1:])

    def _identity(self) -> Identity:
        variables = self._variables.whole or self._variables
        return identity(self.problem, self.settings, self.control, variables.kind, variables.start)

    def _best_control(self) -> nn.Module:
        self._return_to_the_best()
        return self.control

    def _to_the_end(self) -> Result:
        starts, steps = self._starts, self._steps_of_data
        if steps and self.steps % steps and self._first.settings.lr == "auto":
            self._loop.go_on(self._loop.fit.approximation._replace(steps=-(-self.steps // steps) * steps))
            self._ending = None
        while True:
            try:
                ending, assessment = self._assess(self._train())
            except _Halt:
                self._loop.optimiser.halt()
                return self._cut_short(STOPPED if self._stopping else self._at_the_limit)
            except (NumericalError, _Abandon):
                if not self._outcomes:  # A later start may lie outside the problem's domain.
                    raise
                outcomes = [*self._outcomes, Outcome(False, False, math.inf, 0.0, {})]
            else:
                if starts == 1:
                    return self._result(ending, assessment)
                outcomes = [*self._outcomes, self._outcome(ending, assessment)]
            if len(outcomes) == starts:
                self._return_to(best_of(outcomes).state)
                assert self._ending is not None
                return self._result(*self._assess(self._ending), census(outcomes))
            self._return_to(outcomes[0].state)
            start = another_start(self._first, self._loop.fit, self._loop.optimiser.point, len(outcomes))
            first = self._first.approximation._replace(steps=self._steps_of_data or self._first.grid.steps)
            self._loop = Loop(self._first.at(first, start), self._before_estimate)
            self._outcomes, self._ending, self._pending = outcomes, None, None
            self._remember()

    def _outcome(self, ending: Ending, assessment: Assessment) -> Outcome:
        status, cost = assessment.verdict.status, self._first.model.sign * assessment.evaluation.objective
        state = self._loop.state() | {"estimator": self._state["estimator"], "ending": ending}
        feasible = status == "converged" or not self._first.model.has_mean_constraints
        doubt = sum(error or 0.0 for error in assessment.errors) + AIM * (ending.verdict.scale or 0.0)
        return Outcome(status == "converged", feasible, cost, doubt, state)

    def _return_to_the_best(self) -> None:
        """Of the starts that have ended, if any has."""
        if self._outcomes:
            self._return_to(best_of(self._outcomes).state)

    def _cut_short(self, verdict: Verdict) -> Result:
        self._return_to_the_best()
        ended = census(self._outcomes) if self._outcomes else ""
        return self._result(*self._assess(self._loop.interrupted(verdict)), ended)

    def _train(self) -> Ending:
        while self._ending is None:
            optimiser, fit = self._loop.optimiser, self._loop.fit
            self._ending = self._loop.step()
            recorded = self._record(optimiser, fit)
            self._remember()
            if recorded:
                self._announce()
        return self._ending

    def _before_estimate(self, paths: int, probe: bool) -> None:
        """An iteration is recorded only once the optimiser has decided whether to keep its point."""
        if self._record(self._loop.optimiser, self._loop.fit):
            self._announce()
        self._stopping = bool(ranks.largest(self._stopping))
        settings, ended = self._first.settings, len(self._outcomes)
        shared = settings.max_iterations is None and 0 < ended < settings.starts and not self._stopping
        if shared and len(self.history) * settings.starts >= (ended + 1) * self.max_iterations:
            raise _Abandon
        if self._stopping or len(self.history) >= self.max_iterations:
            raise _Halt
        self._pending = paths, probe

    def _record(self, optimiser: Optimiser, fit: Transcription) -> bool:
        point, latest, pending, self._pending = optimiser.point, optimiser.latest, self._pending, None
        if pending is None or latest is None:
            return False
        self._training_seconds += time.perf_counter() - self._since
        error, variables = None, fit.variables
        if (reference := self._reference) is not None:
            unmoved = self._recorded is not None and point is self._recorded
            error = self.history[-1].control_error if unmoved else reference(variables.control(point))
        record = Record(
            iteration=len(self.history) + 1,
            objective=fit.model.sign * latest.objective,
            gradient_norm=variables.norm(variables.projected(point, latest.gradient)),
            control_error=error,
            batch_size=pending[0],
            seconds=time.perf_counter() - self._clock,
            metrics=dict(fit.engine.estimator.metrics),
            probe=pending[1],
            design=variables.design(point),
        )
        self.history.append(record)
        self._recorded = point
        return True

    def _assess(self, ending: Ending) -> tuple[Ending, Assessment]:
        paths = sum(record.batch_size for record in self.history) // self._starts
        return ending, assess(self._loop.answer(ending.verdict), ending, paths)

    def _result(self, ending: Ending, assessment: Assessment, census: str = "") -> Result:
        fit, point, control, verdict = self._loop.fit, self._loop.optimiser.point, self.control, assessment.verdict
        converged, grid = verdict.status == "converged", TimeGrid(fit.variables.horizon(point), self.steps)
        if converged and ending.warning:
            warn(ending.warning)
        opening = _claim(assessment, fit.variables.policy is None) if converged else verdict.message
        if isinstance(tested := assessment.evaluation, Backtest):
            opening = f"{tested._claim() if converged else opening} {tested._remark(ending.verdict.scale or math.inf)}"
        reference, layout = self._reference, fit.objective.layout
        return Result(
            problem=fit.model.name,
            solver=type(self.solver).__name__,
            engine=self.engine,
            objective=assessment.evaluation.objective,
            objective_stderr=assessment.stderr,
            errors=assessment.errors,
            discretisation_error=ending.discretisation_error,
            control_error=None if reference is None else reference(control),
            control_error_grid=None if reference is None else reference.on_grid(control),
            projected_gradient=assessment.projected_gradient,
            projected_gradient_stderr=assessment.projected_gradient_stderr,
            violation=assessment.evaluation.violation,
            converged=converged,
            accuracy=verdict.accuracy,
            status=verdict.status,
            message=" ".join(filter(None, (part.strip() for part in (opening, census, *ending.remarks)))),
            iterations=len(self.history),
            dt=grid.dt,
            scheme=self.scheme,
            design=fit.variables.design(point),
            steps=self.steps,
            seconds=time.perf_counter() - self._clock,
            seconds_per_iteration=self._training_seconds / max(1, len(self.history)),
            control=control,
            multipliers=layout.by_method(grid, self._loop.optimiser.multipliers) if layout.count else None,
            history=self.history,
            settings=self.settings,
        )


def _claim(assessment: Assessment, open_loop: bool) -> str:
    """The one line to quote."""
    objective, total = assessment.evaluation.objective, assessment.errors.total or 0.0
    claim = f"The objective of the local optimum is {estimate(objective, total)}, counting every error."
    accuracy = percent(assessment.verdict.accuracy or 0.0)
    where = "" if assessment.evaluation._engine.model.staged else " on this grid"
    return f"{claim} The control is within about {accuracy} of it{where}." if open_loop else claim
