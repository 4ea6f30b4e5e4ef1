"""Split a sample over ranks, threads and chunks, and add up what an engine returns."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from malgpro.engines import ranks
from malgpro.engines.base import PARTS, Engine, Job, Sums
from malgpro.engines.threads import available
from malgpro.sde.generator import LANES
from malgpro.sde.noise import Sample


def run(
    engine: Engine, sample: Sample, jobs: list[Job], weights: list[np.ndarray] | None = None, keep_costs: bool = False
) -> list[Sums]:
    """The sums of each job over the whole sample.

    `costs` is (rows, LANES) with `keep_costs`. Otherwise it is (2, LANES): the sum of the costs and of their squares.
    """
    tasks = [engine.prepare(job) for job in jobs]
    split = engine.estimator.independent_paths and sample.rows >= ranks.size() > 1
    rank, size = (ranks.rank(), ranks.size()) if split else (0, 1)
    own = range(sample.rows * rank // size, sample.rows * (rank + 1) // size)
    chunks = -(-len(own) // engine.rows_per_chunk(sample.steps))
    starts = own[:: (-(-len(own) // chunks) + 1) // 2 * 2]  # Equal chunks that keep antithetic pairs together.
    count, threads = min(PARTS, len(starts)) if engine.threaded else 1, available()
    kept = np.zeros((len(jobs), sample.rows, LANES)) if keep_costs else None

    def run_part(part: range) -> list[Sums]:
        totals: list[Sums] = []
        for start in part:
            rows = slice(start, min(start + starts.step, own.stop))
            chunk, results = sample.chunk(range(rows.start, rows.stop)), []
            for index, task in enumerate(tasks):
                sums = task(chunk, None if weights is None else weights[index][rows], 1 if count > 1 else threads)
                sums.costs.reshape(-1)[chunk.paths :] = 0
                if kept is not None:
                    kept[index, rows] = sums.costs
                results.append(Sums(np.array([sums.costs.sum(0), np.square(sums.costs).sum(0)]), *sums[1:]))
            totals = _add(totals, results)
        return totals

    def run_quietly(part: range) -> list[Sums]:
        with np.errstate(all="ignore"):  # The caller deals with a step that blew up.
            return run_part(part)

    parts = [starts[len(starts) * index // count : len(starts) * (index + 1) // count] for index in range(count)]
    if count == 1:
        totals = run_quietly(starts)
    else:
        with np.errstate(all="ignore"):
            totals = functools.reduce(_add, _pool(os.getpid(), threads).map(run_quietly, parts))
    if kept is not None:
        totals = [sums._replace(costs=costs) for sums, costs in zip(totals, kept, strict=True)]
    return [Sums(*ranks.add_up(sums)) for sums in totals] if split else totals


def _add(left: list[Sums], right: list[Sums]) -> list[Sums]:
    for total, sums in zip(left, right, strict=False):
        for into, array in zip(total, sums, strict=True):
            if array.size:
                into += array
    return left or right


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Keyed by the process, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="malgpro")
