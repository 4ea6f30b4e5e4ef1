"""CasADi with IPOPT, beside RecedingHorizon and beside two deterministic solves."""

import contextlib
import functools
import math
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np
import torch
from torch import Tensor

import malgpro
from experiments.bench.timing import STEPS, Effort, interleaved
from experiments.report import Table, Target

SCENARIOS, CALLS = 32, 50
_SILENT = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
_COMPILED = {
    "jit": True,
    "compiler": "shell",
    "jit_options": {"flags": ["-O2"], "cleanup": False},
    "jit_cleanup": False,
}
_TOLERANCE = 1e-5  # On the gradient in one step's control: over Δt = 0.02, about malgpro's 0.1% of the control.
_FINE_STEPS = 2000  # Of the simulation that gives both sides' cost.

Law = Callable[[float, np.ndarray], float]


class SetUp(NamedTuple):
    shooting: str  # "single" or "multiple"
    hessian: str  # "exact" or "limited-memory"
    compiled: bool

    def __str__(self) -> str:
        return f"CasADi, {self.shooting} shooting, {self.hessian} Hessian" + ", compiled" * self.compiled


# The usual set-up, and the quickest. Single shooting with an exact Hessian pays for a dense one at every iteration.
_SETUPS = [SetUp("multiple", "exact", False), *(SetUp("single", "limited-memory", flag) for flag in (False, True))]


def van_der_pol_step(dt: float) -> casadi.Function:
    """Euler's step and the trapezoid rule, as in malgpro. The shock is σ ΔW."""
    x, u, shock = casadi.SX.sym("x", 2), casadi.SX.sym("u"), casadi.SX.sym("shock", 2)
    after = x + dt * casadi.vertcat(x[1], (1 - x[0] ** 2) * x[1] - x[0] + u) + shock
    cost = dt / 2 * ((casadi.sumsqr(x) + casadi.sumsqr(after)) / 2 + u**2)
    return casadi.Function("step", [x, u, shock], [after, cost], {"cse": True})


class ScenarioController:
    """One plan for all the scenarios `shocks` (S, N, 2). Each call starts from the last solution, a step later."""

    def __init__(self, step: casadi.Function, shocks: np.ndarray, setup: SetUp) -> None:
        count, steps, _ = shocks.shape
        start, u = casadi.MX.sym("start", 2), casadi.MX.sym("u", 1, steps)
        noise, controls = shocks.reshape(-1, 2).T, casadi.repmat(u, 1, count)
        if setup.shooting == "single":
            costs = step.mapaccum(steps).map(count)(start, controls, noise)[1]
            program = {"x": u.T, "g": casadi.MX(0, 1)}
        else:
            states = casadi.MX.sym("x", 2, count * steps)
            paths = casadi.horzsplit(states, steps)
            before = casadi.horzcat(*(casadi.horzcat(start, path[:, :-1]) for path in paths))
            after, costs = step.map(count * steps)(before, controls, noise)
            program = {"x": casadi.veccat(u, states), "g": casadi.vec(after - states)}
        options = _SILENT | {"ipopt.hessian_approximation": setup.hessian, "ipopt.tol": _TOLERANCE, "calc_lam_p": False}
        options |= {"ipopt.warm_start_init_point": "yes"} | (_COMPILED if setup.compiled else {})
        options |= {"expand": setup.hessian == "limited-memory" and not setup.compiled}
        self.solver = _built(program | {"f": casadi.sum2(costs) / count, "p": start}, options)
        self.steps, self.guess, self.multipliers = steps, np.zeros(program["x"].numel()), 0

    def __call__(self, t: float, x: np.ndarray) -> float:
        found = self.solver(x0=self.guess, p=x, lbg=0, ubg=0, lam_g0=self.multipliers)
        _require_success(self.solver)
        plan, states = np.split(found["x"].full().ravel(), [self.steps])
        later = np.minimum(np.arange(1, self.steps + 1), self.steps - 1)
        self.guess = np.concatenate([plan[later], states.reshape(-1, self.steps, 2)[:, later].ravel()])
        self.multipliers = found["lam_g"].full().reshape(-1, self.steps, 2)[:, later].ravel()
        return plan[0]


def receding(effort: Effort) -> list[Table]:
    steps, calls = (10, 3) if effort.quick else (STEPS, CALLS)
    problem = malgpro.problems.VanDerPol()
    dt = problem.horizon / steps
    step, scale = van_der_pol_step(dt), problem.sigma * math.sqrt(dt)
    default, same = (
        malgpro.RecedingHorizon(problem),
        malgpro.RecedingHorizon(problem, dt=dt, batch_size=SCENARIOS, extrapolate=False),
    )
    laws: dict[str, Law] = {
        "malgpro, default settings": lambda t, x: default(t, x).item(),
        "malgpro": lambda t, x: same(t, x).item(),
    }
    same(0.0, problem.x0)
    assert same._planner is not None
    objective = same._planner.fit.objective
    sample = objective.sample(objective.paths, objective.stream)
    shocks = scale * sample.chunk(range(sample.rows)).normals.transpose(0, 3, 1, 2).reshape(-1, steps, 2).astype(float)
    setups = _SETUPS[:2] if effort.quick else _SETUPS
    laws |= {str(setup): ScenarioController(step, shocks, setup) for setup in setups}

    plant = scale * np.random.default_rng(0).standard_normal((calls, 2))
    runs = {name: _closed_loop(law, step, torch.as_tensor(problem.x0).numpy(), plant, dt) for name, law in laws.items()}
    solve = interleaved({"solve": lambda: malgpro.solve(problem)}, 3, 0.3)["solve"]
    rows: list[dict[str, object]] = [
        {"Controller": name, "ms a call": 1e3 * seconds, "Closed-loop cost": f"{cost:.5f}"}
        for name, (seconds, cost) in runs.items()
    ]
    rows[0]["Ratio"] = Target(solve / runs["malgpro, default settings"][0], "≥", 10)
    rows[1]["Ratio"] = Target(min(runs[str(setup)][0] for setup in setups) / runs["malgpro"][0], "≥", 10)
    note = (
        f"`van_der_pol` in closed loop for {calls} steps of one noisy plant; the median of the calls after the first. "
        f"All but the first row plan on the same {SCENARIOS} scenarios and {steps} Euler steps. The first ratio is to "
        f"a warm `solve` ({1e3 * solve:.0f} ms), and the second to CasADi's quickest set-up."
    )
    return [Table("Receding horizon", rows, note)]


def _closed_loop(law: Law, step: casadi.Function, x: np.ndarray, shocks: np.ndarray, dt: float) -> tuple[float, float]:
    """The median seconds of a call after the first, and the plant's cost."""
    times, total = [], 0.0
    for index, shock in enumerate(shocks):
        start = time.perf_counter()
        u = law(index * dt, x)
        times.append(time.perf_counter() - start)
        after, cost = step(x, u, shock)
        x, total = after.full().ravel(), total + float(cost)
    return statistics.median(times[1:]), total


class Car(malgpro.Problem):
    """A change of lane and of speed. The state is the position (p, q), the heading and the speed."""

    def __init__(self) -> None:
        limits = malgpro.Box([-8000, -0.5], [4000, 0.5])
        super().__init__(x0=[1000, 2000, 0, 20], horizon=10.0, control_dim=2, noise="diagonal", constraint=limits)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.stack(_car(x, u, torch)[0])

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return _car(x, u, torch)[1]


def _car(x: Any, u: Any, maths: Any) -> tuple[list[Any], Any]:
    """The drift and the running cost, in torch or in CasADi."""
    heading, speed = x[2], x[3]
    drift = [speed * maths.cos(heading), speed * maths.sin(heading), speed * maths.tan(u[1]) / 2.7]
    cost = (x[1] - 2003.5) ** 2 + (speed - 28) ** 2 + 1e-6 * u[0] ** 2 + 1000 * u[1] ** 2
    return [*drift, (u[0] - 0.4 * speed**2) / 1500], cost


def _cart_pole(x: Any, u: Any, maths: Any) -> tuple[list[Any], Any]:
    sin, cos = maths.sin(x[1]), maths.cos(x[1])
    acceleration = (u[0] + 0.3 * sin * (0.5 * x[3] ** 2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
    return [x[2], x[3], acceleration, -(acceleration * cos + 9.81 * sin) / 0.5], u[0] ** 2


class Shooting:
    """Multiple shooting on RK4 steps. The first guess is a straight line to the goal, or a roll-out with no control."""

    def __init__(self, problem: Any, equations: Any, goal: list[float] | None, steps: int) -> None:
        self.problem, self.equations, self.goal, self.steps = problem, equations, goal, steps
        start, k = np.array(problem.x0.tolist()), problem.control_dim
        step = self._step(steps)
        u, states = casadi.MX.sym("u", k, steps), casadi.MX.sym("x", len(start), steps)
        after, costs = step.map(steps)(casadi.horzcat(start, states[:, :-1]), u)
        gaps = casadi.veccat(after - states, states[:, -1] - goal if goal else casadi.MX(0, 1))
        program = {"x": casadi.veccat(u, states), "f": casadi.sum2(costs), "g": gaps}
        self.solver = _built(program, _SILENT | {"expand": True})
        guess = np.linspace(start, goal, steps + 1)[1:] if goal else step.mapaccum(steps)(start, 0)[0].full().T
        low, high = (np.resize(bound.numpy(), k * steps) for bound in (problem.constraint.low, problem.constraint.high))
        free = np.full(guess.size, np.inf)
        self.arguments = {"x0": np.append(0 * low, guess), "lbx": np.append(low, -free), "ubx": np.append(high, free)}

    def __call__(self) -> malgpro.PiecewiseConstant:
        found = self.solver(**self.arguments, lbg=0, ubg=0)["x"].full().ravel()
        _require_success(self.solver)
        values = found[: self.problem.control_dim * self.steps].reshape(self.steps, -1)
        return malgpro.PiecewiseConstant(values, self.problem.horizon)

    def judge(self, control: Any) -> dict[str, object]:
        """The cost of any control in a fine simulation, and how far from the goal it ends."""
        times = (torch.arange(_FINE_STEPS, dtype=torch.float64) + 0.5) * self.problem.horizon / _FINE_STEPS
        states, costs = self._step(_FINE_STEPS).mapaccum(_FINE_STEPS)(self.problem.x0.numpy(), control(times).numpy().T)
        miss = float(np.abs(states.full()[:, -1] - self.goal).max()) if self.goal else None
        return {"Cost": f"{float(casadi.sum2(costs)):.2f}", "Misses the goal by": miss}

    def _step(self, steps: int) -> casadi.Function:
        x, u = casadi.SX.sym("x", len(self.problem.x0)), casadi.SX.sym("u", self.problem.control_dim)
        dt, slope, total = self.problem.horizon / steps, casadi.SX.zeros(x.numel() + 1), 0
        for reach, weight in zip((0, 0.5, 0.5, 1), (1, 2, 2, 1), strict=True):
            drift, cost = self.equations(x + reach * dt * slope[:-1], u, casadi)
            slope = casadi.vertcat(*drift, cost)
            total = total + weight * dt / 6 * slope
        return casadi.Function(
            "step", [x, u], casadi.vertsplit(casadi.vertcat(x, 0) + total, [0, x.numel(), x.numel() + 1])
        )


def deterministic(effort: Effort) -> list[Table]:
    cases = {"cart-pole": (malgpro.problems.CartPole(), _cart_pole, [1, math.pi, 0, 0]), "car": (Car(), _car, None)}
    rows: list[dict[str, object]] = []
    for name, (problem, equations, goal) in list(cases.items())[effort.quick :]:
        start = time.perf_counter()
        peer = Shooting(problem, equations, goal, STEPS)
        controls: dict[str, Any] = {"CasADi": peer()}
        first = {"CasADi": time.perf_counter() - start}
        start = time.perf_counter()
        controls["malgpro"], first["malgpro"] = malgpro.solve(problem).control, time.perf_counter() - start
        warm = interleaved(
            {"CasADi": peer, "malgpro": functools.partial(malgpro.solve, problem)}, 1 if effort.quick else 2
        )
        rows += [
            {"Problem": name, "Solver": side, "First (s)": first[side], "Again (s)": warm[side]} | peer.judge(control)
            for side, control in controls.items()
        ]
    note = (
        f"malgpro has its defaults. CasADi uses multiple shooting on {STEPS} RK4 steps, with the exact Hessian. "
        "The first solve includes building or compiling; the next starts afresh. "
        f"The cost and the miss are those of {_FINE_STEPS:,} RK4 steps under each side's control."
    )
    return [Table("Problems without noise", rows, note)]


def _built(program: dict[str, Any], options: dict[str, Any]) -> casadi.Function:
    """CasADi compiles in the working folder."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        stack.callback(os.chdir, os.getcwd())
        os.chdir(folder)
        return casadi.nlpsol("solver", "ipopt", program, options)


def _require_success(solver: casadi.Function) -> None:
    if not solver.stats()["success"]:
        raise RuntimeError(f"IPOPT failed: {solver.stats()['return_status']}")
