"""Split a sample over ranks, threads and chunks, and add up what an engine returns."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.engines import ranks
from malgpro.engines.base import Engine, Job, Sums
from malgpro.engines.threads import side_by_side
from malgpro.sde.generator import LANES
from malgpro.sde.noise import Chunk, Sample

# Partial sums are formed in at most this many parts, whatever the number of threads, so results do not depend on it.
_PARTS = 32
# Even a small sample is halved, if each half is worth waking a thread and handing the GIL over for, and
# fills a kernel's block.
_WORTH_A_THREAD_NANOSECONDS, _BLOCK_ROWS = 2e6, 8

Totals = list[list[np.ndarray]]  # For each job, the arrays that its task gives.


@np.errstate(all="ignore")  # The caller deals with a step that blew up.
def run(
    engine: Engine, sample: Sample, jobs: list[Job], weights: list[np.ndarray] | None = None, keep_costs: bool = False
) -> list[Sums]:
    """The sums of each job over the whole sample.

    `costs` is (rows, LANES) with `keep_costs`. Otherwise it is (2, LANES): the sum of the costs and of their squares.
    """
    tasks, independent = [engine.prepare(job) for job in jobs], engine.estimator.independent_paths
    split = independent and sample.rows >= ranks.size() > 1
    rank, size = (ranks.rank(), ranks.size()) if split else (0, 1)
    own = range(sample.rows * rank // size, sample.rows * (rank + 1) // size)
    forwards = 1.0 if any(job.gradient for job in jobs) else engine.forwards_share
    chunks = math.ceil(forwards * len(own) / engine.rows_per_chunk(sample.steps))
    if engine.releases_gil:
        work = forwards * len(own) * LANES * engine.nanoseconds(sample.steps)
        threads_paid = int(work / _WORTH_A_THREAD_NANOSECONDS)
        chunks = max(chunks + chunks % 2 * (chunks > 1), min(2, len(own) // _BLOCK_ROWS, threads_paid))
    starts = own[:: (-(-len(own) // chunks) + 1) // 2 * 2]  # Equal chunks that keep antithetic pairs together.
    kept = np.zeros((len(jobs), sample.rows, LANES)) if keep_costs else None

    def run_chunk(start: int) -> Totals:
        rows = slice(start, min(start + starts.step, own.stop))
        chunk, results = sample.chunk(range(rows.start, rows.stop)), []
        for index, task in enumerate(tasks):
            costs, *sums = task.run(chunk, None if weights is None else weights[index][rows], None)
            costs.reshape(-1)[chunk.paths :] = 0
            if kept is not None:
                kept[index, rows] = costs
            results.append([np.array([costs.sum(0), np.square(costs).sum(0)]), *sums])
        return results

    def run_part(part: range) -> Totals:
        with np.errstate(all="ignore"):
            return functools.reduce(_add, map(run_chunk, part))

    count = min(_PARTS, len(starts)) if independent else 1
    parts = [starts[len(starts) * index // count : len(starts) * (index + 1) // count] for index in range(count)]
    totals: Totals = functools.reduce(_add, side_by_side(run_part, parts))
    if kept is not None:
        totals = [[costs, *sums[1:]] for sums, costs in zip(totals, kept, strict=True)]
    return [task.finish(*(ranks.add_up(sums) if split else sums)) for task, sums in zip(tasks, totals, strict=True)]


class Record(NamedTuple):
    """In float64. The states include the model's hidden ones."""

    costs: Tensor  # (P,)
    states: Tensor  # (N + 1, P, n)
    adjoints: Tensor  # Likewise, if the job asks for a gradient.


@np.errstate(all="ignore")
def recorded(engine: Engine, chunk: Chunk, job: Job, weights: np.ndarray | None = None) -> Record:
    """The paths of one small chunk. It is far quicker than the eager way."""
    engine = getattr(engine, "pathwise", engine)  # An estimator of whole paths may learn from what it sees.
    record = np.zeros((job.grid.steps + 1, 2 * engine.model.state_dim, len(chunk.normals) * LANES))
    costs = engine.prepare(job).run(chunk, weights, record)[0]
    paths = torch.from_numpy(record[..., : chunk.paths]).mT
    return Record(torch.from_numpy(costs).flatten()[: chunk.paths], *paths.chunk(2, -1))


def _add(left: Totals, right: Totals) -> Totals:
    for total, sums in zip(left, right, strict=True):
        for into, array in zip(total, sums, strict=True):
            if array.size:
                into += array
    return left
