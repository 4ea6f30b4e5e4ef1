"""A fit by dynamic programming. An iteration is one round: a whole solve at one resolution."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import nn

from malgpro.controls.fitted import fitted
from malgpro.controls.rules import Rules, TablePolicy
from malgpro.dynamic.discontinuities import find_edge
from malgpro.dynamic.rounds import COMPARED, Rounds
from malgpro.dynamic.solver import objection
from malgpro.engines import ranks
from malgpro.errors import InputError
from malgpro.inspection.stationarity import check_stationary
from malgpro.messages import estimate, labelled
from malgpro.optimise.base import Verdict
from malgpro.optimise.objective import grid_weights
from malgpro.optimise.settings import ACCEPTABLE, SIGNIFICANT, Settings
from malgpro.problems.base import Problem
from malgpro.problems.names import names_of
from malgpro.sde.grid import TimeGrid
from malgpro.sde.system import System
from malgpro.solvers.base import Solver
from malgpro.storage import controls
from malgpro.storage.identity import Identity, identity
from malgpro.training.backtest import Backtest
from malgpro.training.errors import Errors
from malgpro.training.evaluation import Evaluation
from malgpro.training.preparation import prepare, stabilised, suited
from malgpro.training.result import Record, Result
from malgpro.training.run import STOPPED, Run
from malgpro.training.sources.grid import MOST_STEPS
from malgpro.training.sources.resolution import Measures, mismatch, report
from malgpro.training.sources.truncation import DRIFTS_AWAY
from malgpro.training.spans import MOST_STEPS as LONGEST

_AIM, _AIM_OF_REGRESSION = 2e-3, 1e-2  # The default tolerances.
_ROUNDS = 24
_FEWEST_REGRESSIONS = 3  # One more degree often adds nothing, where two do.
_STRIDE = 4  # By which a time step is cut that is far too long.
_BETWEEN = (
    "The problem jumps with a continuous control or a state that is steered, so a better policy may lie between the "
    "values that were tried. How much better is unknown."
)
_UNSETTLED = Verdict(
    "stalled", "The policy still changes at the finest resolution that fits the limits on time and memory."
)


class Findings(NamedTuple):
    """In the objective's units."""

    resolution: float = math.inf  # What the last refinement gained.
    step: float = 0.0  # Of the time step.
    cut_off: float = 0.0
    scale: float = math.inf
    refit: float | None = None  # What the last change of the time step gained.
    earlier: float = math.inf  # What the refinement before the last gained.


class Programming(Run):
    def __init__(self, problem: Problem, control: object, solver: Solver, settings: Settings) -> None:
        self._clock, self._settings = time.perf_counter(), suited(settings, problem)
        model, grid = prepare(problem, self._settings)
        if reason := objection(model, control, self._settings):
            raise InputError(reason)
        if model.scenarios is not None:
            model.scenarios._check_trainable()
        if model.endless:
            check_stationary(System(model))
        elif model.control_dim:
            model = stabilised(System(model), grid, model.rest.expand(grid.steps, -1), self._settings).model
        super().__init__(model.original, solver, settings, _ROUNDS, self._clock)
        self._model, self._rounds = model, Rounds(model, grid, self._settings)
        self._policy: Rules | None = None
        self._verdict: Verdict | None = None
        self._level, self._found, self._regridded = 0, Findings(), False
        self._remember()

    @property
    def engine(self) -> str:
        return self._rounds.setting.stepper.engine.name

    @property
    def scheme(self) -> str:
        return self._model.scheme.name

    @property
    def control(self) -> nn.Module:
        if self._policy is None:
            raise InputError("Dynamic programming has no policy before its first iteration.")
        span = (self._grid.horizon, self.steps) if self._model.endless else None
        return fitted(self._policy, self.problem, scheme=self.scheme, control_dt=self._settings.control_dt, span=span)

    @property
    def _grid(self) -> TimeGrid:
        return self._rounds.setting.grid

    @property
    def _tolerance(self) -> float:
        default = _AIM if self._rounds.tabular else _AIM_OF_REGRESSION
        return default if self._settings.tolerance is None else self._settings.tolerance

    def _identity(self) -> Identity:
        return identity(self.problem, self.settings, nn.Module(), "rules", torch.zeros(0))

    def _remember(self) -> None:
        self._state = self._rounds.state() | {
            "policy": self._policy and controls.encode(self._policy),
            "progress": (self._level, tuple(self._found), self._regridded),
            "verdict": self._verdict and tuple(self._verdict),
            "iterations": len(self.history),
        }

    def _restore(self, state: dict[str, Any], history: Sequence[Record]) -> None:
        self.history, self._state = list(history[: state["iterations"]]), state
        self._clock -= self.history[-1].seconds if self.history else 0.0
        self._rounds.restore(state)
        self._level, found, self._regridded = state["progress"]
        self._found, self._verdict = Findings(*found), state["verdict"] and Verdict(*state["verdict"])
        if state["policy"] is not None:
            self._policy = controls.decode_rules(state["policy"])
            self._policy.payoff = self._rounds.payoff

    def _best_control(self) -> nn.Module | None:
        return self._policy and self.control

    def _to_the_end(self) -> Result:
        while self._verdict is None:
            if self._policy is not None and (ranks.largest(self._stopping) or len(self.history) >= self.max_iterations):
                return self._cut_short(STOPPED if self._stopping else self._at_the_limit)
            count = len(self.history)
            self._verdict = self._round()
            self._remember()
            if len(self.history) > count:
                self._announce()
        return self._cut_short(self._verdict)

    def _round(self) -> Verdict | None:
        """Solve, measure each error, and refine whatever is too coarse."""
        rounds, last, found = self._rounds, self._policy, self._found
        if (solution := rounds.solve(self._level, last, len(self.history))) is None:
            relaxed = max(self._tolerance, ACCEPTABLE * (self._settings.tolerance is None))
            return self._time_grid(False) if found.resolution <= relaxed * found.scale else _UNSETTLED
        policy = solution.policy
        measures = Measures(rounds, policy, self._tolerance)
        found = found._replace(scale=measures.scale)
        gain, noise = (math.inf, 0.0) if last is None else measures.gain_over(last)
        self._policy = last if gain < 0 and not rounds.tabular else policy
        self._record(measures.here.mean, abs(gain))
        if self._regridded:
            self._found = found._replace(refit=abs(gain) + noise)
            return self._time_grid(True)
        gain, off = max(gain, -gain * rounds.tabular), measures.mismatch()
        self._found = found._replace(resolution=max(gain + noise, off), earlier=found.resolution)
        self._level += 1
        fine = solution.settled and max(gain - 2 * noise, off) <= measures.allowed
        if not fine or (self._level <= _FEWEST_REGRESSIONS and not rounds.tabular):
            return None
        if found.resolution > SIGNIFICANT * measures.allowed and self._edge() == "blurred":  # Two may agree by chance.
            return None
        self._level -= 1
        return self._time_grid(True)

    def _time_grid(self, may_refine: bool) -> Verdict | None:
        """Once the resolution will do."""
        assert self._policy is not None
        measures, grid, found = Measures(self._rounds, self._policy, self._tolerance), self._grid, self._found
        self._regridded, (cut_off, noise) = False, measures.cut_off() if self._model.endless else (0.0, 0.0)
        if cut_off - SIGNIFICANT * noise > measures.allowed:  # Later paths may also go where the grid does not reach.
            factor = min(_STRIDE, LONGEST // grid.steps)
            self._found = found._replace(cut_off=cut_off)
            self._rounds.setting = self._rounds.on(TimeGrid(factor * grid.horizon, factor * grid.steps))
            return None if factor > 1 else Verdict("biased", DRIFTS_AWAY)
        step, noise = measures.time_step(grid_weights(self._settings.extrapolate), found.refit)
        self._found = found._replace(step=step, cut_off=cut_off)
        excess = (step - 2 * noise) / measures.allowed
        factor = _STRIDE if excess > _STRIDE else 2
        if (
            may_refine
            and excess > 1
            and self._settings.dt is None
            and factor * grid.steps <= MOST_STEPS * (1 + self._model.endless)
        ):
            self._rounds.setting, self._regridded = self._rounds.on(grid.refined(factor)), True
            return None
        return Verdict("converged")

    def _record(self, objective: float, change: float) -> None:
        metrics = {"change": change} if math.isfinite(change) else {}
        seconds = time.perf_counter() - self._clock
        self.history.append(
            Record(len(self.history) + 1, self._model.sign * objective, math.nan, None, COMPARED, seconds, metrics)
        )

    def _cut_short(self, verdict: Verdict) -> Result:
        assert self._policy is not None
        found, converged = self._found, verdict.status == "converged"
        evaluation = report(
            self._rounds, self._policy, min(_AIM, self._tolerance), found.scale if converged else math.inf
        )
        grid = found.step + found.cut_off if converged or self._model.staged else None
        resolution = found.resolution if math.isfinite(found.resolution) else None
        if converged and (edge := self._edge()):
            known = edge == "blurred" and math.isfinite(found.earlier)
            resolution = max(found.resolution, found.earlier) if known else None
        if resolution is not None and converged and self._model.staged:
            # The report has far more paths than the rounds had, and so sees rarer events that the table may miss.
            simulated = self._model.sign * evaluation.objective, evaluation.objective_stderr
            resolution = max(resolution, mismatch(self._rounds, self._policy, *simulated))
        errors = Errors(evaluation._coverage * evaluation.objective_stderr, grid, 0.0, resolution)
        message = self._claim(evaluation, errors) if converged else verdict.message
        if isinstance(evaluation, Backtest):
            message = f"{message} {evaluation._remark(found.scale)}".strip()
        return Result(
            problem=self._model.name,
            solver=type(self.solver).__name__,
            engine=self.engine,
            objective=evaluation.objective,
            objective_stderr=evaluation.objective_stderr,
            errors=errors,
            discretisation_error=found.step + found.cut_off,
            control_error=None,
            control_error_grid=None,
            projected_gradient=math.nan,
            projected_gradient_stderr=math.nan,
            violation=None,
            converged=converged,
            accuracy=resolution and resolution / found.scale,
            status=verdict.status,
            message=message,
            iterations=len(self.history),
            dt=self.dt,
            steps=self.steps,
            scheme=self.scheme,
            seconds=time.perf_counter() - self._clock,
            seconds_per_iteration=self.history[-1].seconds / len(self.history),
            control=self.control,
            multipliers=None,
            history=self.history,
            settings=self.settings,
        )

    def _claim(self, evaluation: Evaluation, errors: Errors) -> str:
        figure = estimate(evaluation.objective, sum(error or 0.0 for error in errors))
        if self._rounds.tabular:
            assert isinstance(self._policy, TablePolicy)
            spans = [f"{float(nodes[0]):.3g} to {float(nodes[-1]):.3g}" for nodes in self._policy.axes]
            ranges = ", ".join(labelled(spans, names_of(self.problem).states))
            coarse = self._found.step > _STRIDE * self._tolerance * self._found.scale
            claim = f"The objective of the best policy is {figure}, counting every error."
            if errors.optimisation is None:
                claim = f"This policy's objective is {figure}. {_BETWEEN}"
            advice = " Most of the error is the time step's; a smaller dt would cut it." * coarse
            return f"{claim} It was sought over the states ({ranges}).{advice}"
        claim = evaluation._claim() if isinstance(evaluation, Backtest) else f"This policy's objective is {figure}."
        return f"{claim} Regression found it, so a better one may exist; optimality_gap can only estimate by how much."

    def _edge(self) -> str | None:
        if not isinstance(self._policy, TablePolicy):
            return None
        return find_edge(System(self._model), self._rounds.setting, self._policy)
