"""Dynamic programming on `put` and `storage`, beside StOpt's regression and a programme in NumPy."""

import math
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import malgpro
from experiments.bench.timing import Effort
from experiments.report import Table, Target
from malgpro.problems import Put, Storage

_ACCURACY, _SEEDS, _MESHES, _PATIENCE = 0.005, 3, 16, 8
_DISCOUNT, _GROWTH, _VOLATILITY = math.exp(-0.06 / 50), 0.04 / 50, 0.2 / math.sqrt(50)  # Of the put, for one date.
_LEVELS = np.arange(21)  # Of the store, in fives, on which the best control keeps it.

Peer = Callable[[int, int], float]  # From a size and a seed to a value.


def dynamic(effort: Effort) -> list[Table]:
    tasks = {
        "put": (Put, 4.478, _put_by_stopt, _put_on_a_grid),
        "storage": (Storage, 5734, _store_by_stopt, _store_on_a_grid),
    }
    rows = []
    for name, (make, best, by_stopt, on_a_grid) in list(tasks.items())[: 1 if effort.quick else None]:
        fits = [malgpro.solve(make(), solver=malgpro.DynamicProgramming(), seed=seed) for seed in range(_SEEDS + 1)]
        results = fits[1:]  # The first compiles.
        values, ours = [each.objective for each in results], statistics.median(each.seconds for each in results)
        row: dict[str, object] = {
            "Problem": name,
            "malgpro (s)": ours,
            "Its worst error, %": 100 * max(abs(value / best - 1) for value in values),
        }
        for label, peer, size in (("StOpt", by_stopt, 1024), ("NumPy", on_a_grid, 16)):
            theirs, error = _time_when_accurate(peer, size, best)
            row |= {
                f"{label} (s)": theirs,
                f"{label}: error, %": error,
                f"Speed-up over {label}": Target(theirs / ours, "≥", 2),
            }
        rows.append(row)
    note = (
        f"Warm times. A peer's size is doubled until {_SEEDS} seeds come within {_ACCURACY:.1%} of the known value, "
        f"or one run takes {_PATIENCE} s, and only its last size is timed. It is written for its problem, and neither "
        "simulates its policy nor checks itself."
    )
    return [Table("Dynamic programming", rows, note)]


def _time_when_accurate(peer: Peer, size: int, best: float) -> tuple[float, float]:
    """The seconds of a run, and the worst error in percent."""
    while True:
        start = time.perf_counter()
        error = max(abs(peer(size, seed) / best - 1) for seed in range(_SEEDS))
        if (spent := (time.perf_counter() - start) / _SEEDS) > _PATIENCE or error <= _ACCURACY:
            return spent, 100 * error
        size *= 2


def _regression(first: bool, states: np.ndarray) -> Any:
    from pystopt.regression import LocalLinearRegression

    return LocalLinearRegression(first, states[None], np.array([_MESHES], np.int32))


def _antithetic(paths: int, steps: int, seed: int) -> np.ndarray:
    half = np.random.default_rng(seed).normal(size=(steps, paths // 2))
    return np.hstack([half, -half])


def _put_by_stopt(paths: int, seed: int) -> float:
    prices = 36 * np.exp((_GROWTH + _VOLATILITY * _antithetic(paths, 50, seed)).cumsum(0))
    cash = np.maximum(40 - prices[-1], 0)
    for price in prices[-2::-1]:
        cash = _DISCOUNT * cash
        cash = np.where(40 - price > np.maximum(_regression(False, price).getAllSimulations(cash), 0), 40 - price, cash)
    return _DISCOUNT * cash.mean()


def _put_on_a_grid(nodes: int, seed: int) -> float:
    logs = np.linspace(-0.8, 0.8, nodes + 1)
    payoff, step = np.maximum(40 - 36 * np.exp(logs), 0), _transitions(logs, logs + _GROWTH, _VOLATILITY)
    value = payoff
    for _ in range(50):
        value = np.maximum(payoff, _DISCOUNT * step @ value)
    return value[nodes // 2]


def _price(t: int, deviation: np.ndarray) -> np.ndarray:
    return (30 + 5 * math.cos(2 * math.pi * t / 365) + math.cos(2 * math.pi * t / 7)) * np.exp(deviation)


def _traded(price: np.ndarray, expected: np.ndarray, later: np.ndarray) -> np.ndarray:
    """(levels, points): what the move that looks best by the `expected` values earns, with the `later` ones."""
    targets = (_LEVELS + np.arange(-2, 2)[:, None]).clip(0, _LEVELS[-1])
    cash = -5 * (targets - _LEVELS)[..., None] * price
    return np.take_along_axis(cash + later[targets], (cash + expected[targets]).argmax(0)[None], 0)[0]


def _store_by_stopt(paths: int, seed: int) -> float:
    deviations = [np.zeros(paths)]
    for shock in _antithetic(paths, 364, seed):
        deviations.append(0.99 * deviations[-1] + 0.08 * shock)
    cash = np.zeros((len(_LEVELS), paths))
    for t in reversed(range(365)):
        cash = _traded(
            _price(t, deviations[t]), _regression(t == 0, deviations[t]).getAllSimulationsMultiple(cash), cash
        )
    return cash[10].mean()


def _store_on_a_grid(nodes: int, seed: int) -> float:
    deviations = np.linspace(-2.5, 2.5, nodes + 1)
    step, value = _transitions(deviations, 0.99 * deviations, 0.08), np.zeros((len(_LEVELS), nodes + 1))
    for t in reversed(range(365)):
        expected = value @ step.T
        value = _traded(_price(t, deviations), expected, expected)
    return value[10, nodes // 2]


def _transitions(nodes: np.ndarray, means: np.ndarray, deviation: float) -> np.ndarray:
    densities = np.exp(-(((nodes - means[:, None]) / deviation) ** 2) / 2)
    return densities / densities.sum(1, keepdims=True)
