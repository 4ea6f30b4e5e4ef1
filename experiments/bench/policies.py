"""The time to a good feedback: NeuralFeedback with nothing tuned, beside a JAX program that is tuned for each task."""

import functools
import itertools
import time
from collections.abc import Callable, Sequence

import numpy as np
import torch

import malgpro
from experiments.bench import contest, equations, optima
from experiments.bench.contest import Solve
from experiments.bench.equations import Array
from experiments.bench.timing import Effort
from experiments.report import Table

# By how much a cost may exceed the optimum. A hedge's least cost is a small remainder, so a share of it is little.
_ALLOWED = {"regulator": 0.005, "hedge": 0.05, "savings": 0.01}
# The peer's width, batch, learning rate and iterations, from the `policy_tuning` section.
_RECIPES = {"regulator": (16, 32, 0.03, 450), "hedge": (16, 128, 0.03, 1012), "savings": (8, 32, 0.03, 300)}
_WIDTHS, _BATCHES, _RATES = (16, 8), (32, 128), (0.03, 0.1)
_LADDER = [round(200 * 1.5**rung) for rung in range(9)]
_JUDGED_PATHS, _QUICK_ITERATIONS = 20_000, 5


def policies(effort: Effort) -> list[Table]:
    rows = []
    for name in ["savings"] if effort.quick else _ALLOWED:
        ours = contest.in_new_process(_ours, effort, name, _QUICK_ITERATIONS if effort.quick else None)
        theirs = contest.in_new_process(_peer, effort, name, _RECIPES[name])
        rows += contest.rows(name, _ALLOWED[name], ours, theirs, "JAX")
    note = (
        f"The error is the cost above the best feedback on the same Euler grid, on {_JUDGED_PATHS:,} common paths. "
        "malgpro is given only the grid. The peer's width, batch, learning rate and iterations are the quickest that "
        f"a search found to be accurate for each task. {contest.METHOD}"
    )
    return [Table("Time to a feedback", [*rows, contest.geometric_means(rows)], note)]


def tuning(effort: Effort) -> list[Table]:
    """For each network and batch, the fewest iterations at which some learning rate is accurate on three seeds."""
    from experiments.bench.jax_policy import Program

    rows: list[dict[str, object]] = []
    for name in ["savings"] if effort.quick else _ALLOWED:
        excess, quickest = referee(name), np.inf
        for width, batch in itertools.islice(itertools.product(_WIDTHS, _BATCHES), 1 if effort.quick else None):
            program = Program(getattr(equations, name), width, batch)
            program(0.0, 1, 0)
            for iterations, lr in itertools.product(_LADDER[:1] if effort.quick else _LADDER, _RATES):
                start = time.perf_counter()
                law = program(lr, iterations, 0)[0]
                if (seconds := time.perf_counter() - start) > quickest:
                    break
                others = (program(lr, iterations, seed)[0] for seed in (1, 2))
                if all(excess(each) <= _ALLOWED[name] for each in itertools.chain([law], others)):
                    rows.append({"Problem": name, "Recipe": (width, batch, lr, iterations), "Seconds": seconds})
                    quickest = seconds
                    break
    return [Table("Tuning the peer for feedbacks", rows, "Width, batch, lr and iterations. Each beats the one above.")]


def referee(name: str) -> Callable[[optima.Law], float]:
    """Gives the share by which a feedback's cost exceeds the optimum."""
    model = getattr(equations, name)(np)
    best = optima.path_costs(model, getattr(optima, name)(model), _JUDGED_PATHS).mean()
    return lambda law: float(optima.path_costs(model, law, _JUDGED_PATHS).mean() / best - 1)


def _ours(seeds: range, name: str, limit: int | None) -> list[Solve]:
    solve, network, found = malgpro.solve, malgpro.NeuralFeedback, []
    for seed in seeds:
        start = time.perf_counter()
        problem = equations.Written(model := getattr(equations, name)(torch))
        grid = {"dt": model.dt, "scheme": "euler", "extrapolate": False}
        result = solve(problem, control=network(problem), seed=seed, max_iterations=limit, **grid)
        found.append((time.perf_counter() - start, functools.partial(_act, result.control, model.dt)))
    return _judged(name, found)


@torch.no_grad()
def _act(control: torch.nn.Module, dt: float, step: int, x: Array) -> Array:
    return control(step * dt, torch.from_numpy(x.T)).numpy().T


def _peer(seeds: range, name: str, recipe: tuple[int, int, float, int]) -> list[Solve]:
    from experiments.bench.jax_policy import Program  # Only the peer's process needs JAX.

    start, (width, batch, lr, iterations), found = time.perf_counter(), recipe, []
    program = Program(getattr(equations, name), width, batch)
    for seed in seeds:
        law, _ = program(lr, iterations, seed)
        found.append((time.perf_counter() - start, law))
        start = time.perf_counter()
    return _judged(name, found)


def _judged(name: str, found: Sequence[tuple[float, optima.Law]]) -> list[Solve]:
    excess = referee(name)
    return [Solve(seconds, excess(law)) for seconds, law in found]
