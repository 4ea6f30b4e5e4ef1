"""Find the fastest set-up of a JAX peer on this machine, changing one option at a time."""

import functools
from typing import Any, NamedTuple

import malgpro
from experiments.bench.jax_peers import JaxGradient, Setup
from experiments.bench.timing import STEPS, Effort, interleaved, seconds, some_control

_BLOCK = 512
_COMMON: dict[str, list[Any]] = {
    "inline_loops": [False],
    "block": [0, 128, 256, 1024, 2048],
    "generator": ["threefry2x32", "rbg", "unsafe_rbg", "numpy"],
    "layout": ["vmap"],
    "wide": [True],
}
# Euler's method has no `scan_kind`, and diffrax has no unrolling. BacksolveAdjoint gives another gradient.
_EVERY_OPTION = {
    "diffrax": {**_COMMON, "adjoint": ["direct"], "terms": ["ode"], "saved": [True]},
    "scan": {**_COMMON, "remat": [False], "unroll": [2, 4, 10]},
}
_WINNING_OPTIONS = _EVERY_OPTION


class Tuned(NamedTuple):
    gradient: JaxGradient
    first_call: float  # Seconds, with tracing and compilation.


def compiled(problem: malgpro.Problem, paths: int, setup: Setup) -> Tuned:
    gradient = JaxGradient(problem, STEPS, paths, setup)
    return Tuned(gradient, seconds(lambda: gradient(some_control(problem).numpy())))


def starting_setup(library: str, paths: int) -> Setup:
    block = _BLOCK if paths > _BLOCK else 0
    return Setup(library, generator="torch", block=block, inline_loops=True, remat=library == "scan")


def fastest(problem: malgpro.Problem, paths: int, library: str, effort: Effort) -> Tuned:
    """Each change is timed in turns with the best set-up so far, and is kept if it wins."""
    values = some_control(problem).numpy()
    best = compiled(problem, paths, starting_setup(library, paths))
    options = _EVERY_OPTION[library] if effort.search else {} if effort.quick else _WINNING_OPTIONS[library]
    for option, choices in options.items():
        for choice in choices:
            setup = best.gradient.setup._replace(**{option: choice})
            if setup == best.gradient.setup or setup.block >= paths:
                continue
            pair = best, compiled(problem, paths, setup)
            times = interleaved({tuned: functools.partial(tuned.gradient, values) for tuned in pair}, 3, 0.03)
            if effort.search:
                print(
                    f"{library} ({setup}): {times[pair[1]] / times[best]:.2f}× the time of the best so far", flush=True
                )
            best = min(times, key=times.__getitem__)
    return best
