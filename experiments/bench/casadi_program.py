"""A grid as a nonlinear programme, for CasADi's IPOPT or fatrop."""

import contextlib
import os
import tempfile
from typing import Any, NamedTuple

import casadi
import numpy as np

from experiments.bench.casadi_steps import Grid

_TOLERANCE = 1e-5  # On the gradient in one step's control: over Δt = 0.02, about malgpro's 0.1% of the control.
_COMPILED: dict[str, Any] = {
    "jit": True,
    "compiler": "shell",
    "jit_options": {"flags": ["-O2"], "cleanup": False},
    "jit_cleanup": False,
}

for _plugin in ("ipopt", "fatrop"):  # Loading is an import, which neither side is charged for.
    casadi.has_nlpsol(_plugin)


class Unsolved(Exception):
    """The solver ended without a solution."""


class SetUp(NamedTuple):
    solver: str  # "IPOPT" or "fatrop", which needs multiple shooting and the exact Hessian.
    shooting: str = "multiple"  # or "single"
    hessian: str = "exact"  # or "limited-memory"
    functions: str = "expanded"  # To scalar operations; or "compiled", or "interpreted" as operations on arrays.

    def __str__(self) -> str:
        return f"{self.solver}, {self.shooting} shooting, {self.hessian} Hessian, {self.functions}"


class Program:
    """One plan for all the grid's scenarios. With `receding`, a call starts from the last solution, a step later.

    Otherwise it starts from no control, with the states on a straight line to the goal or else rolled out.
    """

    def __init__(self, grid: Grid, setup: SetUp, receding: bool = False) -> None:
        self.grid, self.receding, task = grid, receding, grid.task
        start = casadi.MX.sym("start", len(task.x0))
        self.states = grid.step.size1_in(0) * (setup.shooting == "multiple")  # Among the variables of a stage.
        program, equality = self._multiple(start) if self.states else self._single(start, setup)
        self.solver = _built(program | {"p": start}, setup, equality, receding)
        free, rest = np.full((self.states, grid.steps + 1), np.inf), np.zeros(len(task.low))
        self.arguments: dict[str, Any] = {
            "x0": self._by_stage(self._first_states(), rest),
            "lbx": self._by_stage(-free, task.low),
            "ubx": self._by_stage(free, task.high),
            "lbg": casadi.DM(np.where(equality, 0, -np.inf)),
            "ubg": 0,
        }

    def __call__(self, x: Any) -> np.ndarray:
        """The best control (N, k) from the state x."""
        found = self.solver(**self.arguments, p=x)
        if not (report := self.solver.stats())["success"]:
            raise Unsolved(f"not solved: {report['return_status']}")
        point, width = found["x"].full().ravel(), self.states + len(self.grid.task.low)
        if self.receding:
            self.arguments["x0"] = np.append(point[width:], point[-width:])
            if self.states:
                self.arguments["lam_g0"] = self._later(found["lam_g"].full().ravel())
        return point[: width * self.grid.steps].reshape(-1, width)[:, self.states :]

    def _single(self, start: casadi.MX, setup: SetUp) -> tuple[dict[str, Any], list[bool]]:
        """The interpreter is quickest on all scenarios at once, but C code is short only if it takes one at a time."""
        grid = self.grid
        u = casadi.MX.sym("u", len(grid.task.low), grid.steps)
        if setup.functions == "interpreted" or grid.normals is None:
            outcome: Any = grid.outcome()(start, u, grid.shocks)
        else:
            paths = Grid(grid.task, grid.steps, grid.normals[:1]).outcome().map(grid.count)
            shocks = casadi.hcat([grid.shocks[index :: grid.count, :] for index in range(grid.count)])
            outcome = [
                casadi.sum2(part) / grid.count if part.numel() else casadi.MX(0, 1) for part in paths(start, u, shocks)
            ]
        cost, limits, miss = outcome
        constraints, equality = _stacked((limits, False), (miss, True))
        return {"x": casadi.vec(u), "f": cost, "g": constraints}, equality

    def _multiple(self, start: casadi.MX) -> tuple[dict[str, Any], list[bool]]:
        """fatrop finds the stages only in the order x₀, u₀, x₁, …, with each stage's gap before its other rows."""
        grid, width = self.grid, self.states + len(self.grid.task.low)
        point = casadi.MX.sym("point", width * grid.steps + self.states)
        stages, last = casadi.vertsplit(point, [0, width * grid.steps, point.numel()])
        before, u = casadi.vertsplit(casadi.reshape(stages, width, grid.steps), [0, self.states, width])
        after, costs = grid.step.map(grid.steps)(before, u, grid.shocks)
        states = casadi.horzcat(before[:, 1:], last)
        gaps, limits = states - after, grid.limits.map(grid.steps)(states)
        kinds = [True] * self.states + [False] * limits.size1()
        constraints, equality = _stacked(
            (gaps[:, 0], True),
            (before[:, 0] - grid.spread(start), True),
            (casadi.vertcat(gaps[:, 1:], limits[:, :-1]), kinds),
            (limits[:, -1], False),
            (grid.miss(last), True),
        )
        return {"x": point, "f": casadi.sum2(costs), "g": constraints}, equality

    def _later(self, multipliers: np.ndarray) -> np.ndarray:
        """Those of a task with no limits and no goal, a step later. The first gap's become the start's."""
        first, _, *gaps = multipliers.reshape(-1, self.states)
        return np.concatenate([gaps[0], first, *gaps[1:], gaps[-1]])

    def _first_states(self) -> np.ndarray:
        grid, task = self.grid, self.grid.task
        if task.goal:
            return np.linspace(task.x0, task.goal, grid.steps + 1).T.repeat(grid.count, 0)[: self.states]
        start = grid.spread(casadi.DM(task.x0))
        return casadi.horzcat(start, grid.step.mapaccum(grid.steps)(start, 0, grid.shocks)[0]).full()[: self.states]

    def _by_stage(self, states: np.ndarray, control: Any) -> casadi.DM:
        table = np.hstack([states.T, np.tile(control, (states.shape[1], 1))])
        return casadi.DM(table.ravel()[: -len(control)])


def _stacked(*blocks: tuple[casadi.MX, bool | list[bool]]) -> tuple[casadi.MX, list[bool]]:
    """The blocks' columns in one, and whether each entry is an equality. A block gives that for all rows or each."""
    equality = [bool(flag) for block, flags in blocks for flag in np.resize(flags, block.numel())]
    return casadi.veccat(*(block for block, _ in blocks)), equality


def _built(program: dict[str, Any], setup: SetUp, equality: list[bool], warm: bool) -> casadi.Function:
    options: dict[str, Any] = {"print_time": False, "calc_lam_p": False}
    options |= {"expanded": {"expand": True}, "compiled": _COMPILED, "interpreted": {}}[setup.functions]
    own: dict[str, Any] = {"print_level": 0, "tol": _TOLERANCE}
    if setup.solver == "fatrop":
        options |= {"structure_detection": "auto", "equality": equality}
        own |= {"mu_init": 0.1}  # As in CasADi's example, and IPOPT's default.
    else:
        options |= {"no_nlp_grad": True}  # It is never called, and would be compiled.
        own |= {"sb": "yes", "hessian_approximation": setup.hessian}
        own |= {"warm_start_init_point": "yes" if warm else "no"}
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        stack.callback(os.chdir, os.getcwd())
        os.chdir(folder)  # CasADi compiles in the working folder.
        try:
            return casadi.nlpsol("solver", setup.solver.lower(), program, options | {setup.solver.lower(): own})
        except RuntimeError as error:
            raise Unsolved(f"not built: {str(error).splitlines()[-1]}") from error
