"""Find the fastest set-up of a JAX peer on this machine, changing one option at a time."""

import functools
from typing import Any, NamedTuple

import malgpro
from experiments.bench.jax_peers import JaxGradient, Setup
from experiments.bench.timing import STEPS, Effort, interleaved, seconds, some_control

_BLOCK = 512
_COMMON: dict[str, list[Any]] = {
    "inline_loops": [False],
    "block": [0, 50, 128, 256, 1024, 2048],
    "generator": ["threefry2x32", "rbg", "unsafe_rbg", "numpy"],
    "layout": ["vmap"],
    "wide": [False],
}
# Euler's method has no `scan_kind`, and diffrax has no unrolling. BacksolveAdjoint gives another gradient.
_EVERY_OPTION = {
    "diffrax": {**_COMMON, "adjoint": ["direct"], "terms": ["ode"], "saved": [True]},
    "scan": {**_COMMON, "remat": [False], "unroll": [2, 4, 10]},
}
# Each set-up costs a compilation, so without --search only the options that are likely to win are tried.
_FEW_PATHS: dict[str, dict[str, list[Any]]] = {
    "diffrax": {"block": [50], "inline_loops": [False], "layout": ["vmap"], "terms": ["ode"]},
    "scan": {"block": [50], "inline_loops": [False], "wide": [False], "remat": [False], "unroll": [4]},
}
_MANY_PATHS: dict[str, dict[str, list[Any]]] = {
    "diffrax": {"inline_loops": [False], "block": [256, 1024], "terms": ["ode"]},
    "scan": {"inline_loops": [False], "block": [256, 1024], "remat": [False]},
}


class Tuned(NamedTuple):
    gradient: JaxGradient
    first_call: float  # Seconds, with tracing and compilation.


def compiled(problem: malgpro.Problem, paths: int, setup: Setup) -> Tuned:
    gradient = JaxGradient(problem, STEPS, paths, setup)
    return Tuned(gradient, seconds(lambda: gradient(some_control(problem).numpy())))


def fastest(problem: malgpro.Problem, paths: int, library: str, effort: Effort) -> Tuned:
    """Each change is timed in turns with the best set-up so far, and is kept if it wins."""
    values = some_control(problem).numpy()
    start = Setup(library, generator="torch", inline_loops=True, wide=True, remat=library == "scan")
    best = compiled(problem, paths, start._replace(block=_BLOCK if paths > _BLOCK else 0))
    likely = {} if effort.quick else (_MANY_PATHS if paths > _BLOCK else _FEW_PATHS)[library]
    options = _EVERY_OPTION[library] if effort.search else likely
    for option, choices in options.items():
        for choice in choices:
            setup = best.gradient.setup._replace(**{option: choice})
            if setup == best.gradient.setup or setup.block >= paths or paths % (setup.block or 1):
                continue
            pair = best, compiled(problem, paths, setup)
            times = interleaved({tuned: functools.partial(tuned.gradient, values) for tuned in pair}, 3, 0.03)
            if effort.search:
                print(
                    f"{library} ({setup}): {times[pair[1]] / times[best]:.2f}× the time of the best so far", flush=True
                )
            best = min(times, key=times.__getitem__)
    return best
