"""RecedingHorizon in closed loop, beside CasADi's IPOPT and fatrop on the same scenarios."""

import functools
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import malgpro
from experiments.bench import contest, drawn
from experiments.bench.casadi_program import Program, SetUp, Unsolved
from experiments.bench.casadi_steps import Grid
from experiments.bench.tasks import OSCILLATOR as TASK
from experiments.bench.timing import STEPS, Effort, interleaved
from experiments.report import Table, Target

_SCENARIOS, _CALLS = 32, 50
# The usual set-ups, and the quickest. Single shooting with an exact Hessian pays for a dense one at every iteration.
_SETUPS = [
    SetUp("IPOPT", "single", "limited-memory"),
    SetUp("fatrop"),
    SetUp("IPOPT"),
    SetUp("IPOPT", "single", "limited-memory", "compiled"),
    SetUp("fatrop", functions="compiled"),
]

Law = Callable[[float, np.ndarray], Any]


class Drive(NamedTuple):
    first: float  # Seconds to build the controller and call it once.
    later: float  # The median seconds of the other calls.
    cost: float

    def cells(self) -> dict[str, object]:
        return {"First call, s": self.first, "ms a call": 1e3 * self.later, "Closed-loop cost": f"{self.cost:.5f}"}


def receding(effort: Effort) -> list[Table]:
    steps, calls, setups = (10, 3, _SETUPS[:2]) if effort.quick else (STEPS, _CALLS, _SETUPS)
    problem, settings = TASK.problem(), {"dt": TASK.horizon / steps, "batch_size": _SCENARIOS, "extrapolate": False}
    default, same = (
        contest.with_empty_cache(_closed_loop, functools.partial(_ours, each), steps, calls) for each in ({}, settings)
    )
    controller = _ours(settings)
    controller(0.0, TASK.x0)
    assert controller._planner is not None
    normals = drawn.normals(controller._planner.fit.objective)
    solve = interleaved({"solve": lambda: malgpro.solve(problem)}, 3, 0.3)["solve"]
    rows: list[dict[str, object]] = [
        {"Controller": "malgpro, default settings", **default.cells(), "Ratio": Target(solve / default.later, "≥", 10)},
        {"Controller": "malgpro", **same.cells()},
    ]
    peers = []
    for setup in setups:
        try:
            peers.append(_closed_loop(functools.partial(_theirs, setup, normals), steps, calls))
            rows.append({"Controller": str(setup), **peers[-1].cells()})
        except Unsolved as failure:
            rows.append({"Controller": str(setup), "Closed-loop cost": str(failure)})
    if peers:
        rows[1]["Ratio"] = Target(min(peer.later for peer in peers) / same.later, "≥", 10)
    note = (
        f"`van_der_pol` in closed loop for {calls} steps of one noisy plant. The first call includes building or "
        "compiling, for malgpro in a new process with an empty kernel cache; the next column is the median of the "
        f"others, which start from the last plan. All but the first row plan on the same {_SCENARIOS} scenarios and "
        f"{steps} Euler steps. The first ratio is to a warm `solve` ({1e3 * solve:.0f} ms), and the second to CasADi's "
        "quickest set-up."
    )
    return [Table("Receding horizon", rows, note)]


def _ours(settings: dict[str, Any]) -> malgpro.RecedingHorizon:
    return malgpro.RecedingHorizon(TASK.problem(), **settings)


def _theirs(setup: SetUp, normals: np.ndarray) -> Law:
    program = Program(Grid(TASK, normals.shape[1], normals), setup, receding=True)
    return lambda t, x: program(x)[0]


def _closed_loop(build: Callable[[], Law], steps: int, calls: int) -> Drive:
    plant = Grid(TASK, steps, np.random.default_rng(0).standard_normal((1, steps, len(TASK.x0))))
    _ = malgpro.RecedingHorizon  # It is imported on first use, and imports are not timed.
    x, times, total, start = np.array(TASK.x0), [], 0.0, time.perf_counter()
    law = build()
    for index in range(calls):
        u = law(index * plant.dt, x).item()
        times.append(time.perf_counter() - start)
        after, cost = plant.step(x, u, plant.shocks[:, index])
        x, total, start = after.full().ravel(), total + float(cost), time.perf_counter()
    return Drive(times[0], statistics.median(times[1:]), total)
