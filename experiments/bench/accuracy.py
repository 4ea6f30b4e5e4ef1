"""The accuracy of a fit with no option set, and the honesty of its error bars."""

import statistics

import torch

import malgpro
from experiments import quadrature
from experiments.bench.timing import STEPS, Effort
from experiments.report import Table, Target
from malgpro.problems import LQR, BlackScholes, ScalarNonlinear, VectorNonlinear, VectorTracking

_PATHS = 1024
_TARGETS = {"black_scholes": (BlackScholes, 1e-7), "vector_tracking": (VectorTracking, 1e-6), "lqr": (LQR, 1e-4)}


def accuracy(effort: Effort) -> list[Table]:
    rows: list[dict[str, object]] = []
    for name, (problem, target) in _TARGETS.items():
        result = malgpro.solve(problem())
        assert result.control_error is not None
        rows.append(
            {
                "Problem": name,
                "control_error": Target(result.control_error, "≤", target),
                "Gradient evaluations": Target(result.iterations, "≤", 150),
                "Converged": result.converged,
                "Seconds": result.seconds,
            }
        )
    return [Table("Accuracy with no option set", rows, "`malgpro.solve(problem)`, so Δt = 0.01 and the seed is 0.")]


def coverage(effort: Effort) -> list[Table]:
    seeds = 4 if effort.quick else 100
    rows: list[dict[str, object]] = []
    for name, problem in {"scalar_nonlinear": ScalarNonlinear(), "vector_nonlinear": VectorNonlinear()}.items():
        values = torch.full((STEPS, problem.control_dim), 0.1, dtype=torch.float64)
        truth = float(quadrature.objective(problem, values))
        for sampling in ("iid", "antithetic", "sobol"):
            trainers = (malgpro.Trainer(sampling=sampling, extrapolate=False, seed=seed) for seed in range(seeds))
            found = [trainer.evaluate(problem, values, _PATHS) for trainer in trainers]
            covered = sum(abs(each.objective - truth) <= 1.96 * each.objective_stderr for each in found)
            rows.append(
                {
                    "Problem": name,
                    "Sampling": sampling,
                    f"Covered, of {seeds}": Target(covered, "≥", round(0.88 * seeds)),
                    "Mean standard error": statistics.fmean(each.objective_stderr for each in found),
                    "Actual error (RMS)": statistics.fmean((each.objective - truth) ** 2 for each in found) ** 0.5,
                }
            )
    note = f"objective ± 1.96 objective_stderr of a fixed control on {_PATHS:,} paths, against quadrature on the grid."
    return [Table("Coverage of the 95% interval", rows, note)]
