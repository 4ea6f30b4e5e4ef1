"""The time to an open-loop control within 1% of the grid's optimum, beside a tuned program in JAX and diffrax.

The optimum comes from quadrature or from Riccati's equation, and not from a contestant.
"""

import time

import numpy as np
import torch

import malgpro
from experiments import quadrature
from experiments.bench import contest, equations
from experiments.bench.contest import Solve
from experiments.bench.equations import Array
from experiments.bench.optima import riccati_law
from experiments.bench.timing import STEPS, Effort
from experiments.report import Table
from malgpro.problems import LQR, ScalarNonlinear, VectorNonlinear

_ALLOWED, _QUICKLY_ALLOWED = 0.01, 0.1
_LONGEST = 20.0  # Seconds after which the peer is stopped, and its error shown as it is.
_PROBLEMS = {"scalar_nonlinear": ScalarNonlinear, "vector_nonlinear": VectorNonlinear, "lqr": LQR}
# The peer's batch and learning rate, from the `tuning` section. On lqr one antithetic pair gives the exact gradient.
_RECIPES = {"scalar_nonlinear": (1024, 0.5), "vector_nonlinear": (2048, 0.04), "lqr": (2, None)}
_CANDIDATES: dict[str, list[tuple[int, float | None]]] = {
    "scalar_nonlinear": [(512, 0.3), (1024, 0.2), (1024, 0.5), (1024, 1.0), (2048, 0.5), (16384, None)],
    "vector_nonlinear": [(1024, 0.04), (2048, 0.02), (2048, 0.04), (2048, 0.08), (4096, 0.04)],
    "lqr": [(2, None), (2, 0.2)],
}


def schedules(effort: Effort) -> list[Table]:
    allowed, rows = _QUICKLY_ALLOWED if effort.quick else _ALLOWED, []
    for name in ["lqr"] if effort.quick else _PROBLEMS:
        best = optimum(name)
        ours = contest.in_new_process(_ours, effort, name, best, allowed)
        theirs = contest.in_new_process(_peer, effort, name, best, allowed, _RECIPES[name])
        rows += contest.rows(name, allowed, ours, theirs, "diffrax")
    note = (
        f"The error is the control's relative L² distance from the optimum on Euler's grid of {STEPS} steps. malgpro "
        f'has `tolerance={allowed}`, `scheme="euler"` and `extrapolate=False`, and decides for itself when to stop. '
        "The peer's optimiser, batch and learning rate are tuned for each problem, and a referee who knows the optimum "
        f"stops it on arrival, at no charge. {contest.METHOD}"
    )
    return [Table("Time to an open-loop control", [*rows, contest.geometric_means(rows)], note)]


def tuning(effort: Effort) -> list[Table]:
    allowed, rows = _QUICKLY_ALLOWED if effort.quick else _ALLOWED, list[dict[str, object]]()
    for name in ["lqr"] if effort.quick else _PROBLEMS:
        best = optimum(name)
        for recipe in _CANDIDATES[name]:
            warm = contest.in_new_process(_peer, effort, name, best, allowed, recipe)[1:]
            seconds, errors = np.transpose(warm)
            rows.append({"Problem": name, "Batch, lr": recipe, "Seconds": seconds.mean(), "Error": errors.max()})
    return [Table("Tuning the peer for open-loop controls", rows, "Warm solves. An lr of None is L-BFGS.")]


def optimum(name: str) -> Array:
    """The best (N, k) control on the grid. For lqr it is the best feedback along the mean path."""
    if name != "lqr":
        return quadrature.optimum(_PROBLEMS[name], STEPS).numpy()
    model, controls = equations.lqr(np), []
    x = np.array(model.x0)
    for gain in riccati_law(LQR(), STEPS).gain.detach().numpy():
        controls.append(gain @ x)
        x = model.advance(x, controls[-1], 0)
    return np.stack(controls)


def _distance(values: Array, best: Array) -> float:
    return float(np.sqrt(np.square(values - best).sum() / np.square(best).sum()))


def _ours(seeds: range, name: str, best: Array, allowed: float) -> list[Solve]:
    solve, midpoints, solves = malgpro.solve, (torch.arange(STEPS, dtype=torch.float64) + 0.5) / STEPS, []
    for seed in seeds:
        start = time.perf_counter()
        result = solve(_PROBLEMS[name](), dt=1 / STEPS, scheme="euler", extrapolate=False, tolerance=allowed, seed=seed)
        solves.append(Solve(time.perf_counter() - start, _distance(result.control(midpoints).numpy(), best)))
    return solves


def _peer(seeds: range, name: str, best: Array, allowed: float, recipe: tuple[int, float | None]) -> list[Solve]:
    from experiments.bench import jax_schedule  # It configures JAX for the whole process.

    start, refereeing, solves = time.perf_counter(), 0.0, []

    def finished(values: Array) -> bool:
        nonlocal refereeing
        now = time.perf_counter()
        arrived = _distance(values, best) <= allowed
        refereeing += time.perf_counter() - now
        return arrived or now - start > _LONGEST

    program = jax_schedule.Program(getattr(equations, name), jax_schedule.Recipe(*recipe))
    for seed in seeds:
        values, _ = program(seed, finished)
        solves.append(Solve(time.perf_counter() - start - refereeing, _distance(values, best)))
        start, refereeing = time.perf_counter(), 0.0
    return solves
