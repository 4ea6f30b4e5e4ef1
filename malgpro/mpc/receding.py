"""Model predictive control: plan from the measured state, apply the first control, and repeat."""

import inspect
from typing import Any

import torch
from torch import Tensor

from malgpro import checks
from malgpro.analysis.variation import replaced
from malgpro.controls.schedules import PiecewiseConstant
from malgpro.engines.threads import session
from malgpro.errors import InputError, NumericalError
from malgpro.inspection.watching import outside_numbers
from malgpro.messages import warn
from malgpro.mpc.planner import Plan, Planner
from malgpro.problems.base import Problem, is_endless, state_dim
from malgpro.problems.design import designs_of
from malgpro.problems.discrete import DiscreteProblem, scenarios_of
from malgpro.problems.sets import Budget, project
from malgpro.problems.validation import check_class
from malgpro.solvers.base import Solver
from malgpro.storage.description import describe
from malgpro.training.closed_loop import Controller
from malgpro.training.preparation import make_model
from malgpro.training.trainer import make_trainer

_OWN_KEYWORDS = tuple(
    f"problem.{name}"
    for kind in (Problem, DiscreteProblem)
    for name in inspect.signature(kind).parameters
    if name != "x0"
)


class RecedingHorizon(Controller):
    """`controller(t, x)` solves the problem over [t, t + horizon] from x, and gives the control (k,) to apply now.

    Each call starts from the last plan, on the same scenarios, and reads the problem as it then is. So for a new
    forecast, set the problem's attribute between two calls. A plan that has not converged comes with a warning.

    Args:
        problem: Its horizon is the length of the window. Its methods are given the true time.
        solver: As for Trainer.
        **keywords: Those of Trainer. `batch_size` is the number of scenarios, and `max_iterations` limits the
            optimiser's steps in each call.

    Attributes:
        problem: The very object that was given. It may be changed or replaced.

    >>> import malgpro
    >>> problem = malgpro.problems.LQR(A=[[0.0]], B=[[1.0]], R=1.0)
    >>> controller = RecedingHorizon(problem)
    >>> print(f"{controller(0.0, [1.0])[0]:.2f} {controller(0.1, [-0.5])[0]:.2f} {controller.status}")  # −x tanh 1
    -0.76 0.38 converged
    """

    def __init__(self, problem: Problem, solver: Solver | None = None, **keywords: Any) -> None:
        check_class(problem)
        trainer = make_trainer("RecedingHorizon", solver, keywords)
        if trainer._settings.starts > 1:
            raise InputError("RecedingHorizon starts each call from its last plan. Leave out starts.")
        if trainer._settings.lr != "auto" or trainer._callbacks:
            raise InputError("RecedingHorizon takes its own steps, and runs no callbacks. Leave out lr and callbacks.")
        self.problem, self._solver, self._settings = problem, trainer._solver, trainer._settings
        self._choose_paths = not {"batch_size", "max_batch_size"} & keywords.keys()
        self._planner: Planner | None = None
        self._last: Plan | None = None
        self._seen: tuple[Any, bytes | None] = {}, None
        self._problem_to_plan()

    @session()
    def __call__(self, t: float | Tensor, x: object) -> Tensor:
        time, state = checks.real("t", t), torch.atleast_1d(checks.array("The state x", x))
        self.refresh(time, state)
        control, self._last = self.decide(time, state, self._last)
        if not self.converged:
            warn(f"The plan did not converge. {self.message}")
        return control

    @property
    def plan(self) -> PiecewiseConstant:
        """The last call's whole plan, as a function of the time since that call."""
        return PiecewiseConstant(self._latest().values, self.problem.horizon)

    @property
    def status(self) -> str:
        """Of the last call: "converged", "max_iterations", "stalled" or "infeasible"."""
        return self._latest().verdict.status

    @property
    def converged(self) -> bool:
        """Whether the last call's plan is optimal."""
        return self.status == "converged"

    @property
    def message(self) -> str:
        """The status in words."""
        return self._latest().verdict.message

    @property
    def iterations(self) -> int:
        """The optimiser's steps in the last call."""
        return self._latest().iterations

    def reset(self) -> None:
        """Forget the last plan, as for a new day. Nothing is compiled again."""
        self._last = None

    @property
    def period(self) -> float | None:
        return self._settings.control_dt

    def refresh(self, t: float, x: Tensor) -> None:
        if x.shape != (size := state_dim(self.problem),):
            raise InputError(f"The state x has shape {tuple(x.shape)}; expected ({size},), the state of one plant.")
        planner, description, (before, digest) = self._planner, describe("problem", self.problem), self._seen
        if planner and digest and description == before and digest == self._digest(planner, t, x):
            return
        problem = self._problem_to_plan()
        changed = (key for key in description.keys() | before.keys() if description.get(key) != before.get(key))
        if planner is None or any(key.startswith(_OWN_KEYWORDS) for key in changed) or not planner.update(problem, t):
            planner = Planner(problem, self._solver, self._settings, t, self._choose_paths)
            self._last = self._last and self._last._replace(memory=None)
        self._planner, self._seen = planner, (description, self._digest(planner, t, x))

    def decide(self, t: float, x: Tensor, memory: Any) -> tuple[Tensor, Plan]:
        assert self._planner is not None
        try:
            plan, variables = self._planner(t, x, memory), self._planner.variables
        except NumericalError:
            make_model(self.problem, self._settings, t)  # A forecast that has run out says so here.
            raise
        model, control = variables.model, plan.values[0]
        if variables.linear and len(plan.values) > 2 and not isinstance(model.constraint, Budget):
            # The first value stands for the middle of a step. A jump in the plan is not taken for a slope.
            first, second = plan.values[:3].diff(dim=0)
            slope = torch.stack([first, second, torch.zeros_like(first)]).median(0).values
            control = project(model.constraint, (control - slope / 2)[None], variables.pieces.dt)[0]
        if model.has_bounds:  # The exact ones, and not those that the plan was found with.
            control = model.smoothed(None).bounded(*map(model.tensor, (t, x, control)))
        return control.to("cpu", torch.float64, copy=True), plan

    def _digest(self, planner: Planner, t: float, x: Tensor) -> bytes | None:
        return outside_numbers(planner.fit.engine.system, t, x)

    def _latest(self) -> Plan:
        if self._last is None:
            raise InputError("There is no plan yet. Call controller(t, x) first.")
        return self._last

    def _problem_to_plan(self) -> Problem:
        problem = self.problem
        check_class(problem)
        if is_endless(problem):
            raise InputError("A RecedingHorizon plans over a window. Give its length as the horizon, not math.inf.")
        if (scenarios := scenarios_of(problem)) is not None and scenarios._starts is not None:
            raise InputError("A RecedingHorizon plans from the measured state. Leave x0 out of its Scenarios.")
        for name in designs_of(problem):
            raise InputError(
                f"{name} is a Design, but a controller cannot choose it anew at every step. Build the problem with a "
                f'plain number in its place, such as result.design["{name}"].'
            )
        if isinstance(problem.x0, Tensor):
            return problem
        return replaced(problem, "x0", torch.as_tensor(getattr(problem.x0, "mean", problem.x0)).flatten())
