"""Timing that a drifting machine cannot tilt towards one side."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import torch

import malgpro

CHECKOUT = Path(__file__).parents[2]
STEPS = 100

Key = TypeVar("Key")


class Effort(NamedTuple):
    quick: bool = False  # Small sizes, to check that the benchmark runs. Its figures mean nothing.


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def interleaved(calls: Mapping[Key, Callable[[], object]], rounds: int, burst: float = 0.06) -> dict[Key, float]:
    """The median seconds of each call. They take turns, each repeating for `burst` seconds of every round."""
    medians: dict[Key, list[float]] = {key: [] for key in calls}
    for _ in range(rounds):
        for key, call in calls.items():
            time.sleep(0.01)  # The threads of the library before may still be spinning.
            times = [seconds(call)]
            while sum(times) < burst:
                times.append(seconds(call))
            medians[key].append(statistics.median(times[1:] or times))
    return {key: statistics.median(values) for key, values in medians.items()}


def plain_trainer(paths: int, engine: str, solver: malgpro.Solver | None = None) -> malgpro.Trainer:
    """Independent paths in float64, without extrapolation."""
    return malgpro.Trainer(solver, batch_size=paths, sampling="iid", extrapolate=False, engine=engine)


def some_control(problem: malgpro.Problem, steps: int = STEPS) -> torch.Tensor:
    """An (N, k) control that differs in every step and component, so that a wrong index would show."""
    return 0.1 + 0.1 * torch.arange(steps * problem.control_dim, dtype=torch.float64).sin().reshape(steps, -1)


def python(*arguments: str, environment: Mapping[str, str] | None = None) -> str:
    """Run a new interpreter in the checkout, and return what it prints."""
    done = subprocess.run([sys.executable, *arguments], cwd=CHECKOUT, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"python {' '.join(arguments)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout
