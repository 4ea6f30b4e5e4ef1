"""Whole solves, cold and warm, each contestant in a process of its own."""

import logging
import os
import statistics
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from experiments.bench.isolated import isolated
from experiments.bench.timing import Effort
from experiments.report import Target

METHOD = (
    "Imports are not timed. Cold is the first solve in a new process with an empty kernel cache, with tracing and "
    "compiling. Warm is the mean of the next two, with other seeds. Both sides end with an assessment on fresh "
    "paths. The error is the worst of all solves."
)

Found = TypeVar("Found")


class Solve(NamedTuple):
    seconds: float
    error: float  # Relative, as the referee measures it.


def in_new_process(contestant: Callable[..., list[Solve]], effort: Effort, *arguments: Any) -> list[Solve]:
    """`contestant(seeds, *arguments)` gives one solve for each seed."""
    return with_empty_cache(contestant, range(2 if effort.quick else 3), *arguments)


def with_empty_cache(contestant: Callable[..., Found], *arguments: Any) -> Found:
    """Call it in a new process that has no compiled kernels."""
    return isolated(_with_empty_cache, contestant, *arguments).value


def rows(name: str, allowed: float, ours: list[Solve], theirs: list[Solve], peer: str) -> list[dict[str, object]]:
    (cold, warm), (peer_cold, peer_warm) = times = [
        (solves[0].seconds, statistics.fmean(solve.seconds for solve in solves[1:])) for solves in (ours, theirs)
    ]
    found: list[dict[str, object]] = [
        {
            "Problem": name,
            "Solver": solver,
            "Error, %": Target(100 * max(solve.error for solve in solves), "≤", 100 * allowed),
            "Cold, s": first,
            "Warm, s": later,
        }
        for solver, solves, (first, later) in zip(("malgpro", peer), (ours, theirs), times, strict=True)
    ]
    found[0] |= {"Speed-up, cold": peer_cold / cold, "Speed-up, warm": peer_warm / warm}
    return found


def geometric_means(found: list[dict[str, Any]]) -> dict[str, object]:
    means = {
        key: statistics.geometric_mean(row[key] for row in found if key in row)
        for key in ("Speed-up, cold", "Speed-up, warm")
    }
    return {"Problem": "geometric mean", **means}


def _with_empty_cache(contestant: Callable[..., Found], *arguments: Any) -> Found:
    logging.getLogger("malgpro").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["MALGPRO_CACHE"] = cache
        return contestant(*arguments)
