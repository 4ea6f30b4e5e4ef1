"""Linear feedbacks with the default trainer: their cost, time and memory."""

import time
from typing import Any

import torch

import malgpro
from experiments.bench.isolated import isolated
from experiments.bench.optima import riccati_law
from experiments.bench.timing import STEPS, Effort
from experiments.report import Table, Target
from malgpro.problems import HJB, LQR


def regulator(effort: Effort) -> list[Table]:
    problem, paths = (LQR(dim=2), 1000) if effort.quick else (LQR(), 20_000)
    judge = malgpro.Trainer(scheme="euler", extrapolate=False, seed=1)
    best = judge.evaluate(problem, riccati_law(problem, STEPS), paths)
    result, seconds = _timed_fit(problem, malgpro.LinearFeedback(problem), effort)
    excess, stderr = judge.evaluate(problem, result.control, paths).difference(best)
    row = {
        "% above the Riccati law": Target(100 * excess / best.objective, "≤", 0.5),
        "Standard error, %": 100 * stderr / best.objective,
        "Seconds": seconds,
        "Iterations": result.iterations,
        "Status": result.status,
    }
    note = f"Against the best feedback on the same grid, which costs {best.objective:.5f}, on {paths:,} common paths."
    return [Table("LinearFeedback on lqr", [row], note)]


def hjb(effort: Effort) -> list[Table]:
    row, gigabytes = isolated(_solve_hjb, effort)
    above = gigabytes - isolated(_import_only).gigabytes
    note = "The objective is on fresh paths. At n = 100 the optimum is 4.5902, and doing nothing costs 4.6002."
    return [Table("LinearFeedback on hjb", [{**row, "Peak GB above the import": Target(above, "≤", 1)}], note)]


def _import_only() -> None:
    """Its process has imported this module, and nothing more."""


def _solve_hjb(effort: Effort) -> dict[str, object]:
    problem = HJB(dim=3 if effort.quick else 100)
    result, seconds = _timed_fit(problem, malgpro.LinearFeedback(problem), effort)
    return {
        "n": problem.control_dim,
        "Objective": Target(result.objective, "≤", 4.592, ".4f"),
        "Standard error": result.objective_stderr,
        "Seconds": seconds,
        "Iterations": result.iterations,
        "Status": result.status,
    }


def _timed_fit(problem: malgpro.Problem, control: torch.nn.Module, effort: Effort) -> tuple[malgpro.Result, float]:
    settings: dict[str, Any] = {"max_iterations": 5} if effort.quick else {}
    start = time.perf_counter()
    return malgpro.solve(problem, control=control, **settings), time.perf_counter() - start
