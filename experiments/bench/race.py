"""Time to accuracy on `vector_nonlinear`: a default fit against backpropagation through diffrax with optax.

Both start from zero and are stopped, by a referee whose time is not counted, when their answer first comes within the
target of the grid's optimum. The optimum comes from quadrature, not from either contestant.
"""

import functools
import itertools
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import torch

import malgpro
from experiments.bench import setups
from experiments.bench.equations import Array
from experiments.bench.jax_peers import JaxGradient
from experiments.bench.timing import STEPS, Effort
from experiments.quadrature import squared_distance, vector_nonlinear_optimum
from experiments.report import Table, Target, cell
from malgpro.problems import VectorNonlinear

_OPTIMISERS: dict[str, Callable[[Any], optax.GradientTransformation]] = {
    "sgd": optax.sgd,
    "momentum": functools.partial(optax.sgd, momentum=0.7),
    "adam": optax.adam,
}


class Recipe(NamedTuple):
    """After `burn_in` iterations, either the iterates are averaged (Polyak) or the learning rate falls as 1/i."""

    optimiser: str
    lr: float
    batch: int
    burn_in: int
    average: bool


# From the `tuning` section. Averaging does three times better than a falling rate, and with it SGD at 0.02 to 0.08,
# momentum and Adam at 0.03 all reach the floor that the noise sets. Of those, this batch keeps two threads busy.
_BEST = Recipe("sgd", 0.04, 2048, 15, True)


class Finish(NamedTuple):
    seconds: float
    distance: float
    paths: int


class _Referee(malgpro.Callback):
    def __init__(self, target: float) -> None:
        self.target, self.optimum = target, vector_nonlinear_optimum(STEPS)
        self.finish = Finish(0.0, float("inf"), 0)
        self.resumed = time.perf_counter()

    def arrived(self, answer: Callable[[], torch.Tensor], paths: int) -> bool:
        elapsed = time.perf_counter() - self.resumed
        self.finish = Finish(
            self.finish.seconds + elapsed, squared_distance(answer(), self.optimum), self.finish.paths + paths
        )
        self.resumed = time.perf_counter()
        return self.finish.distance <= self.target

    def on_start(self, run: malgpro.Run) -> None:
        self.resumed = time.perf_counter()

    def on_iteration(self, run: malgpro.Run) -> None:
        midpoints = (torch.arange(STEPS, dtype=torch.float64) + 0.5) / STEPS
        if self.arrived(lambda: run.control(midpoints), run.history[-1].batch_size):
            run.stop()


def race(effort: Effort) -> list[Table]:
    target, cap = (1e-4, 2.0) if effort.quick else (1e-6, 25.0)
    gradient, ours, theirs = _peer_gradient(_BEST.batch, effort), [], []
    _ours(target, 0)
    for turn in range(1 if effort.quick else 3):
        ours += [_ours(target, seed) for seed in range(3 * turn, 3 * turn + 3)]
        theirs.append(_peer(gradient, _BEST, target, lambda finish: finish.seconds >= cap))
    rows: list[dict[str, object]] = [
        {
            "Solver": name,
            "Runs that arrived": f"{sum(run.distance <= target for run in runs)} of {len(runs)}",
            "Seconds": _median_seconds(runs),
            "Range": f"{cell(min(runs).seconds)} to {cell(max(runs).seconds)}",
            "Squared distance": statistics.median(run.distance for run in runs),
            "Paths simulated": float(statistics.median(run.paths for run in runs)),
        }
        for name, runs in (("malgpro", ours), ("diffrax with optax", theirs))
    ]
    # A run of ours that stops short counts as never arriving. One of the peer's counts as arriving at the cap.
    counted = [run if run.distance <= target else run._replace(seconds=float("inf")) for run in ours]
    heading = "Speed-up" if all(run.distance <= target for run in theirs) else "Speed-up, at least"
    rows[0][heading] = Target(_median_seconds(theirs) / _median_seconds(counted), "≥", 100)
    note = (
        "Medians over runs, without tracing and compilation. Ours has every default but `extrapolate=False`, which "
        f"keeps it on the peer's grid. The peer has antithetic samples, the set-up `{gradient.setup}`, at most "
        f"{cap:g} s, and `{_BEST}`, chosen with the `tuning` section."
    )
    return [Table(f"Time to a squared distance of {cell(target)} from the optimum of vector_nonlinear", rows, note)]


def tuning(effort: Effort) -> list[Table]:
    """Give each of the peer's recipes the same number of paths."""
    paths, gradients = 2**16 if effort.quick else 2**19, functools.cache(_peer_gradient)
    rates = {"sgd": (0.02, 0.04, 0.08), "momentum": (0.01, 0.03), "adam": (0.003, 0.01, 0.03)}
    recipes = [
        Recipe(optimiser, lr, 1024, 30, average)
        for optimiser, average in itertools.product(rates, (True, False))
        for lr in rates[optimiser]
    ]
    recipes += [_BEST._replace(batch=batch, burn_in=burn_in) for batch in (1024, 2048, 4096) for burn_in in (15, 50)]
    rows: list[dict[str, Any]] = []
    for recipe in recipes[:2] if effort.quick else recipes:
        finish = _peer(gradients(recipe.batch, effort), recipe, 0.0, lambda finish: finish.paths >= paths)
        rows.append({**recipe._asdict(), "Squared distance": finish.distance, "Seconds": finish.seconds})
    note = (
        f"Each recipe has {paths:,} antithetic paths. The squared distance then falls as one over the number of paths."
    )
    return [Table("Tuning the peer's optimiser", sorted(rows, key=lambda row: row["Squared distance"]), note)]


def _median_seconds(runs: list[Finish]) -> float:
    return statistics.median(run.seconds for run in runs)


def _ours(target: float, seed: int) -> Finish:
    referee = _Referee(target)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", malgpro.MalgproWarning)  # The referee stops it before it has converged.
        malgpro.solve(VectorNonlinear(), extrapolate=False, seed=seed, callbacks=[referee])
    return referee.finish


def _peer_gradient(batch: int, effort: Effort) -> JaxGradient:
    setup = setups.fastest(VectorNonlinear(), batch, "diffrax", effort).gradient.setup
    return JaxGradient(VectorNonlinear(), STEPS, batch, setup, antithetic=True)


def _peer(gradient: JaxGradient, recipe: Recipe, target: float, spent: Callable[[Finish], bool]) -> Finish:
    def decaying(iteration: Array) -> Array:
        return recipe.lr * recipe.burn_in / jnp.maximum(iteration, recipe.burn_in)

    optimiser = _OPTIMISERS[recipe.optimiser](recipe.lr if recipe.average else decaying)

    @jax.jit
    def update(estimate: Array, values: Array, answer: Array, iteration: Array, state: Any) -> tuple[Any, ...]:
        change, state = optimiser.update(estimate, state)
        values = optax.projections.projection_box(optax.apply_updates(values, change), -1.0, 1.0)
        count = jnp.maximum(1, iteration - recipe.burn_in) if recipe.average else 1
        return values, answer + (values - answer) / count, iteration + 1, state

    zero = jnp.zeros((STEPS, 2))
    carry = zero, zero, jnp.ones((), int), optimiser.init(zero)
    update(gradient(np.asarray(zero)), *update(gradient(np.asarray(zero)), *carry))  # Compiles both.
    referee = _Referee(target)
    while True:
        carry = update(gradient(np.asarray(carry[0])), *carry)
        if referee.arrived(functools.partial(torch.tensor, np.asarray(carry[1])), recipe.batch) or spent(
            referee.finish
        ):
            return referee.finish
