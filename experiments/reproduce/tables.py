"""The paper's tables with our figures, and those of the studies."""

import math
import statistics

import numpy as np

from experiments.report import Table, Target, cell, mean_and_deviation
from experiments.reproduce import paper
from experiments.reproduce.results import Results, relative_error, slope

Row = dict[str, object]


def tables(results: Results) -> list[Table]:
    others = _nonlinear, _fits, _runtime, _convergence, _dimension, _diffusion, _estimators
    return [
        *(_control_errors(results, problem) for problem in paper.CONTROL_ERRORS),
        *(table(results) for table in others),
    ]


def _control_errors(results: Results, problem: str) -> Table:
    rows: list[Row] = []
    for label in results.distinct("label", "experiments", problem):
        errors = {field: results.column(field, problem, label) for field in ("control_error", "control_error_grid")}
        reported = paper.CONTROL_ERRORS[problem].get(label)
        rows.append(
            {
                "Solver": label,
                "Δt": results.mean("dt", problem, label),
                "Seeds": len(errors["control_error"]),
                **{field: mean_and_deviation(values) for field, values in errors.items()},
                "Paper": reported or "not run",
                **{
                    f"{field} ≤ paper": reported and statistics.fmean(values) <= reported
                    for field, values in errors.items()
                },
            }
        )
    return Table(f"Control error on {problem}", rows, "Mean ± standard deviation over seeds, under `trainer=paper`.")


def _nonlinear(results: Results) -> Table:
    rows: list[Row] = [
        {
            "Problem": problem,
            "Solver": label,
            "Seeds": len(results.distances(problem, label)),
            "Squared distance": mean_and_deviation(results.distances(problem, label)),
            "Of the mean over seeds": float(np.square(results.deviations(problem, label).mean(0)).sum(1).mean()),
            "Relative distance, %": 100 * results.relative_distance(problem, label),
            "Roughness": results.roughness(problem, label),
        }
        for problem in paper.NONLINEAR
        for label in results.distinct("label", "experiments", problem)
    ]
    note = (
        "The paper has no reference for these. Ours comes from the moment equations for scalar_nonlinear, and from "
        "quadrature on the grid for vector_nonlinear. Noise shrinks in the mean over seeds, and bias does not. "
        "Roughness is the root mean square of the second differences in time of the deviation from the reference."
    )
    return Table("Distance from the optimum on the nonlinear problems", rows, note)


def _fits(results: Results) -> Table:
    rows: list[Row] = []
    for problem in paper.PROBLEMS:
        for label in paper.SOLVERS.values():
            runs = results.select("experiments", problem, label)
            rows.append(
                {
                    "Problem": problem,
                    "Solver": label,
                    "Objective": f"{results.mean('objective', problem, label):.5f}",
                    "Its standard error": results.mean("objective_stderr", problem, label) / math.sqrt(len(runs)),
                    "Iterations": round(results.mean("iterations", problem, label)),
                    "Converged": f"{sum(run['converged'] for run in runs)} of {len(runs)}",
                    "Seconds": results.mean("seconds", problem, label),
                }
            )
    return Table("The fits", rows, "Means over seeds. The objective is on fresh paths. Each fit had one core.")


def _runtime(results: Results) -> Table:
    rows: list[Row] = [
        {
            "Problem": problem,
            "Solver": label.removesuffix(paper.ON_TORCH),
            "Engine": results.column("engine", problem, label, "runtime")[0],
            "Ours": results.milliseconds(problem, label),
            "Paper": 1e3 * paper.RUNTIMES[problem][label] if label in paper.RUNTIMES[problem] else None,
        }
        for problem in results.distinct("problem", "runtime")
        for label in results.distinct("label", "runtime")
    ]
    note = (
        f"The median of several runs, each made alone; lqr has n = {paper.RUNTIME_DIMENSION}. The paper's figures come "
        "from other code on a Core i5-13600H, so only their order can be compared."
    )
    return Table("Milliseconds per iteration", rows, note)


def _convergence(results: Results) -> Table:
    rows: list[Row] = [
        {
            "Problem": problem,
            **{
                f"Δt = 1/{round(1 / run['dt'])}": run["control_error"] for run in results.select("convergence", problem)
            },
            "Slope of the root": f"{results.order(problem):.3f}",
            "Its distance from 1": Target(abs(results.order(problem) - 1), "≤", 0.2, ".3f"),
        }
        for problem in results.distinct("problem", "convergence")
    ]
    note = "Mal-GPro under `trainer=paper`, but with antithetic samples, whose noise is far below the grid's error."
    return Table("control_error against Δt", rows, note)


def _dimension(results: Results) -> Table:
    rows: list[Row] = []
    series = (results.select("dimension", label=label) for label in ("Mal-GPro", "Ad-GPro", "default fit"))
    for ours, network, whole in zip(*series, strict=True):
        rows.append(
            {
                "n": ours["dim"],
                "Mal-GPro, ms": 1e3 * ours["iteration_seconds"],
                "Engine": ours["engine"],
                "Ad-GPro, ms": 1e3 * network["iteration_seconds"],
                "Default fit: iterations": whole["iterations"],
                "Seconds": whole["seconds"],
                "Relative error, %": 100 * relative_error(whole),
                "Converged": whole["converged"],
            }
        )
    note = (
        "Milliseconds per iteration under `trainer=paper`, then a whole Mal-GPro fit with the default trainer. "
        "Ad-SGD is the same computation as Mal-GPro on lqr. The problem grows stiffer with n, so a default fit refines "
        "its grid."
    )
    return Table("Cost against the dimension of lqr", rows, note)


def _diffusion(results: Results) -> Table:
    runs = results.select("diffusion")
    rows: list[Row] = [
        {
            "n": run["dim"],
            "Solver": run["label"],
            "Engine": run["engine"],
            "Status": run["status"] if run["converged"] else f"not converged ({run['status']})",
            "Seconds": run["seconds"],
            "Limit": run["settings"]["time_limit"],
            "Iterations": run["iterations"],
            "Paths": run["paths"],
            "Objective": f"{run['objective']:.4f}",
            **{f"Error: {cause}": "unknown" if error is None else error for cause, error in run["errors"].items()},
            "Control's error, %": "unknown" if run["accuracy"] is None else 100 * run["accuracy"],
        }
        for run in runs
    ]
    note = (
        "dxᵢ = (uᵢ − xᵢ/4 + 0.2 sin xᵢ₋₁) dt + (0.2 + xᵢ/5 + uᵢ/2) dwᵢ from all ones, with L = ‖x‖²/4 + ‖u‖², "
        "h = ‖x‖²/2 and T = 1. Each fit runs alone, with tolerance=0.005 unless stated. It is stopped after the "
        "iteration that passes its limit. The seconds include tracing, any compiling and the final assessment. Paths "
        "is the largest sample. The errors are those that the fit states."
    )
    return Table("Time to a solved problem with a controlled diffusion", rows, note)


def _estimators(results: Results) -> Table:
    rows: list[Row] = [
        {
            "Problem": problem,
            "Estimator": label,
            "Δt": run["dt"],
            "True gradient": run["truth"],
            "Bias": f"{cell(run['bias'])} ± {cell(run['bias_stderr'])}",
            "Variance": run["variance"],
            "Its slope against Δt": slope(
                *(results.column(key, problem, label, "estimators") for key in ("dt", "variance"))
            )
            if index == 0
            else None,
        }
        for problem in results.distinct("problem", "estimators")
        for label in results.distinct("label", "estimators")
        for index, run in enumerate(results.select("estimators", problem, label))
    ]
    note = (
        "The last component of the gradient, averaged over time, at u = (0, 0.2) for vector_nonlinear and u = 0.5 for "
        "merton. The bias, with its standard error, is against quadrature on the same grid. The variance is per path "
        "and step."
    )
    return Table("Bias and variance of the three estimators", rows, note)
