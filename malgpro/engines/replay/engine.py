"""Replay a recorded step on all paths, with no vmap and no autograd."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.base import NOTHING, Job, Sums, Task
from malgpro.engines.eager import TorchEngine, summed_normals, to_array
from malgpro.engines.graph import Unsupported
from malgpro.engines.replay.routines import Routines, record
from malgpro.engines.verification import verify
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid
from malgpro.sde.noise import Chunk
from malgpro.solvers.base import Estimator

# How many numbers one value may hold for a step of a chunk and for a block of steps, and how many a chunk may keep.
_STEP_NUMBERS, _BLOCK_NUMBERS, _CHUNK_NUMBERS = 60_000, 300_000, 2e7

Block = list[Tensor]  # The backward routine's inputs for a few steps.


class ReplayEngine(TorchEngine):
    """Raises Unsupported if the step cannot be recorded, or if TorchEngine would be faster."""

    def __init__(self, estimator: Estimator, grid: TimeGrid) -> None:
        super().__init__(estimator)
        # A gradient in many parameters is best summed over paths inside its matrix products, as autograd does.
        if estimator.unfusable or self.system.shared or not (self.system.policy is None or self.dense):
            raise Unsupported("the step is not worth recording")
        self.routines = functools.lru_cache(8)(functools.partial(record, estimator, flow=self.dense))
        *routines, _ = self.routines(grid.dt, grid.dt)
        if 4 * sum(part.unruled for part in routines) > sum(part.sequential for part in routines) + 8:
            raise Unsupported("too many operations would need vmap at every step")
        verify(self, grid)

    def rows_per_chunk(self, steps: int) -> int:
        """Only the states and the noise are kept for every step, so chunks can be as wide as the cache allows."""
        super().rows_per_chunk(steps)  # It refuses a grid that is too large.
        n = self.model.state_dim
        widest, kept = max(n * n if self.dense else n, self.system.size / 10), steps * (n + self.model.noise_dim)
        return max(2, int(min(_STEP_NUMBERS / widest, _CHUNK_NUMBERS / kept) / LANES))

    def nanoseconds(self, steps: int) -> float:
        return super().nanoseconds(steps) / 3

    def prepare(self, job: Job) -> Task:
        def task(chunk: Chunk, weights: np.ndarray | None, threads: int) -> Sums:
            routines = self.routines(job.grid.dt, job.grid.horizon / chunk.normals.shape[1])
            return self._replay(routines, job, chunk, weights)

        return task

    @torch.inference_mode()
    def _replay(self, routines: Routines, job: Job, chunk: Chunk, weights: np.ndarray | None) -> Sums:
        model, count = self.model, len(chunk.normals) * LANES
        lanes = LANES if job.by_lane else 1
        by_lane, total = (functools.partial(_total, chunk.paths, each) for each in (LANES, lanes))
        given = np.tile([[1.0], [0.0]], count) if weights is None else weights.swapaxes(0, 1)
        slopes = model.tensor(given).reshape(2, 1, count)

        def keep(*local: Tensor) -> Block:
            return [*local[:4], *routines.keep.run(*local, *slopes.expand(-1, len(local[0]), -1), total)[0]]

        x, costs, path, blocks = self._forward(routines, job, chunk, keep)
        multipliers = self._multipliers(job.terminal_multipliers, model.terminal_count)
        ends = x[..., None, :], multipliers[:, None, None].squeeze(0), *slopes
        (cost, *terminal), _ = routines.terminal.run(*ends, by_lane)
        costs += cost[0] + 0 * x.reshape(-1, count).sum(0)  # A state that is not finite spoils the path.

        parts = []
        if job.gradient:
            width = lanes if routines.summed else count
            carry = [part.expand(*part.shape[:-1], width)[..., 0, :] for part in routines.last.run(*ends, total)[0]]
            while blocks:
                block = blocks.pop()
                (part,), carry = routines.backward.run(*block, *carry, total)
                parts.append(part.expand(-1, len(block[0]), lanes))
        moments = _joined(path, LANES), _joined(terminal, LANES).reshape(-1, LANES)
        return Sums(to_array(costs).reshape(-1, LANES), *moments, _joined(parts[::-1], lanes), NOTHING)

    def _forward(
        self, routines: Routines, job: Job, chunk: Chunk, keep: Callable[..., Block]
    ) -> tuple[Tensor, Tensor, list[Tensor], list[Block]]:
        """The final states and the running costs, and for each block its path moments and what the way back needs.

        Values are (size, steps, paths), and in the graph a vector of one number is that number, hence `squeeze`.
        """
        model, grid, rows = self.model, job.grid, len(chunk.normals)
        widest = max(part.widest for part in (routines.forward, routines.keep, routines.backward))
        size = max(4, _BLOCK_NUMBERS // (rows * LANES * widest))
        times, total = model.tensor(grid.times)[:, None], functools.partial(_total, chunk.paths, LANES)
        tables = model.tensor(job.rows), self._multipliers(job.path_multipliers, grid.steps, model.path_count)
        timed = times[:-1], times[1:], *(table.detach().T.contiguous()[..., None].squeeze(0) for table in tables)
        normals = torch.from_numpy(chunk.normals).to(model.device).unflatten(1, (grid.steps, -1)).permute(2, 1, 3, 0, 4)
        x = model.tensor(chunk.x0).transpose(0, 1).expand(-1, rows, -1).flatten(1).squeeze(0)
        costs, path, blocks = x.new_zeros(rows * LANES), [], []
        for *local, part in zip(*(table.split(size, -2) for table in timed), normals.split(size, 1), strict=True):
            steps, noise = len(local[0]), summed_normals(part, model.dtype).flatten(-2).transpose(0, 1).squeeze(0)
            (before, after, cost, *moments), (x,) = routines.forward.run(*local, noise, x, total)
            costs += cost.expand(steps, -1).sum(0)
            path += [moment.expand(-1, steps, -1) for moment in moments]
            if job.gradient:
                blocks.append(keep(*local, noise, before, after))
            x = x.clone()  # It is a view of the whole block, whose memory the next block can use while it is hot.
            del noise, before, after
        return x, costs, path, blocks


def _total(paths: int, lanes: int, values: Tensor) -> Tensor:
    """The sums (..., lanes) over the paths that are not padding."""
    values = values.expand(*values.shape[:-1], paths + -paths % LANES)
    if lanes == 1:
        return values[..., :paths].sum(-1, keepdim=True)
    whole = paths - paths % lanes
    sums = values[..., :whole].unflatten(-1, (whole // lanes, lanes)).sum(-2)
    sums[..., : paths - whole] += values[..., whole:paths]
    return sums


def _joined(blocks: list[Tensor], lanes: int) -> np.ndarray:
    """Blocks (size, steps, lanes) as one array (steps, size, lanes)."""
    return to_array(torch.cat([block.expand(-1, -1, lanes).transpose(0, 1) for block in blocks])) if blocks else NOTHING
