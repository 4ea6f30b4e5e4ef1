"""A first and a repeated solve of one task, by malgpro and by CasADi's set-ups."""

import multiprocessing
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

import malgpro
from experiments.bench import contest, timing
from experiments.bench.casadi_program import Program, SetUp, Unsolved
from experiments.bench.casadi_steps import Grid
from experiments.bench.tasks import Task
from experiments.report import Target

METHOD = (
    "Imports are not timed. The first solve includes building or compiling, for malgpro in a new process with an empty "
    "kernel cache. The repeated solve starts from the same guess, and is a median where it is quick. malgpro's times "
    "include its estimates of error, which CasADi does not make. A speed-up is the quickest successful set-up's time "
    "in that column over malgpro's, so one below 1 is a loss."
)
_LONGEST = 30  # Seconds for all that one set-up does.
_REPEATS, _PATIENCE = 9, 1.5  # No repeat begins after this many seconds of them.


class Attempt(NamedTuple):
    solver: str
    status: str
    first: float | None = None  # Seconds,
    again: float | None = None  # and likewise.
    values: np.ndarray | None = None  # (pieces, k)


def ours(task: Task, pieces: int, **settings: Any) -> Attempt:
    """The control is read at the midpoints of `pieces` equal pieces."""
    return contest.with_empty_cache(_ours, task, pieces, settings)


def theirs(task: Task, setup: SetUp, steps: int, normals: np.ndarray | None = None) -> Attempt:
    """In a process of its own, since nothing else can stop CasADi while it builds."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    with context.Pool(1) as pool:
        try:
            return pool.apply_async(_theirs, (task, setup, steps, normals)).get(_LONGEST)
        except multiprocessing.TimeoutError:
            return Attempt(str(setup), f"not built and solved twice in {_LONGEST} s")


def _theirs(task: Task, setup: SetUp, steps: int, normals: np.ndarray | None) -> Attempt:
    start = time.perf_counter()
    try:
        program = Program(Grid(task, steps, normals), setup)
        values, first = program(task.x0), time.perf_counter() - start
        return Attempt(str(setup), "converged", first, _again(lambda: program(task.x0)), values)
    except Unsolved as failure:
        return Attempt(str(setup), str(failure))


def rows(attempts: list[Attempt], judge: Grid, target: float | None = None) -> list[dict[str, object]]:
    """The first attempt is malgpro's."""
    found: list[dict[str, object]] = []
    for attempt in attempts:
        found.append({"Solver": attempt.solver, "Status": attempt.status})
        if attempt.values is not None:
            cost, violation = judge.score(attempt.values)
            found[-1] |= {"First, s": attempt.first, "Again, s": attempt.again}
            found[-1] |= {"Cost": f"{cost:#.6g}", "Violation": violation}
    for field in ("first", "again"):
        own, *others = (getattr(attempt, field) for attempt in attempts)
        if solved := [seconds for seconds in others if seconds is not None]:
            ratio = min(solved) / own
            found[0][f"Speed-up, {field}"] = ratio if target is None else Target(ratio, "≥", target)
    return found


def _ours(task: Task, pieces: int, settings: dict[str, Any]) -> Attempt:
    warnings.simplefilter("ignore", malgpro.MalgproWarning)  # The table has the status.
    solve, start = malgpro.solve, time.perf_counter()
    result, first = solve(problem := task.problem(), **settings), time.perf_counter() - start
    values = result.control((torch.arange(pieces, dtype=torch.float64) + 0.5) * task.horizon / pieces).numpy()
    return Attempt("malgpro", result.status, first, _again(lambda: solve(problem, **settings)), values)


def _again(solve: Callable[[], object]) -> float:
    times: list[float] = []
    while len(times) < _REPEATS and sum(times) < _PATIENCE:
        times.append(timing.seconds(solve))
    return statistics.median(times)
