"""Feedback controls with the default trainer: their cost, time and memory."""

import time
from typing import Any

import torch

import malgpro
from experiments.bench.isolated import isolated
from experiments.bench.timing import STEPS, Effort
from experiments.report import Table, Target
from malgpro.problems import HJB, LQR

_LQR_TARGETS = {malgpro.LinearFeedback: (0.5, 30), malgpro.NeuralFeedback: (2, 180)}


def riccati_law(problem: LQR, steps: int) -> malgpro.LinearFeedback:
    """The best feedback on the grid, for Euler's step x′ = F x + G u + noise and the trapezoid rule's cost."""
    dt, law = problem.horizon / steps, malgpro.LinearFeedback(problem)
    law.match_steps(steps)
    f, g = torch.eye(len(problem.A)) + dt * problem.A, dt * problem.B
    curvature = torch.zeros_like(f)  # Of the cost to go.
    for step in reversed(range(steps)):
        ahead = curvature + dt / 2 * problem.Q
        gain = -torch.linalg.solve(dt * problem.R + g.T @ ahead @ g, g.T @ ahead @ f)
        curvature = dt / 2 * problem.Q + f.T @ ahead @ (f + g @ gain)
        law.gain.data[step] = gain
    return law


def regulator(effort: Effort) -> list[Table]:
    problem, paths = (LQR(dim=2), 1000) if effort.quick else (LQR(), 20_000)
    judge = malgpro.Trainer(extrapolate=False, seed=1)
    best = judge.evaluate(problem, riccati_law(problem, STEPS), paths)
    rows: list[dict[str, object]] = []
    for policy, (percent, limit) in _LQR_TARGETS.items():
        result, seconds = _timed_fit(problem, policy(problem), effort)
        excess, stderr = judge.evaluate(problem, result.control, paths).difference(best)
        rows.append(
            {
                "Control": policy.__name__,
                "% above the Riccati law": Target(100 * excess / best.objective, "≤", percent),
                "Standard error, %": 100 * stderr / best.objective,
                "Seconds": Target(seconds, "≤", limit),
                "Iterations": result.iterations,
                "Status": result.status,
            }
        )
    note = f"Against the best feedback on the same grid, which costs {best.objective:.5f}, on {paths:,} common paths."
    return [Table("Feedback on lqr", rows, note)]


def hjb(effort: Effort) -> list[Table]:
    row, gigabytes = isolated(_solve_hjb, effort)
    note = "The objective is on fresh paths. At n = 100 the optimum is 4.5902, and doing nothing costs 4.6002."
    return [Table("Feedback on hjb", [{**row, "Peak GB": Target(gigabytes, "≤", 2)}], note)]


def _solve_hjb(effort: Effort) -> dict[str, object]:
    problem = HJB(dim=3 if effort.quick else 100)
    result, seconds = _timed_fit(problem, malgpro.LinearFeedback(problem), effort)
    return {
        "n": problem.control_dim,
        "Control": type(result.control).__name__,
        "Objective": Target(result.objective, "≤", 4.592, ".4f"),
        "Standard error": result.objective_stderr,
        "Seconds": Target(seconds, "≤", 300),
        "Iterations": result.iterations,
        "Status": result.status,
    }


def _timed_fit(problem: malgpro.Problem, control: torch.nn.Module, effort: Effort) -> tuple[malgpro.Result, float]:
    settings: dict[str, Any] = {"max_iterations": 5} if effort.quick else {}
    start = time.perf_counter()
    return malgpro.solve(problem, control=control, **settings), time.perf_counter() - start
