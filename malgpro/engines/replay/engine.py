"""Replay a recorded step on all paths, with no vmap and no autograd."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.base import NOTHING, Job, Sums
from malgpro.engines.eager import TorchEngine, summed_normals, to_array
from malgpro.engines.graph import Node, Unsupported
from malgpro.engines.replay.recorder import Recorder
from malgpro.engines.replay.routine import Routine
from malgpro.engines.replay.tensors import TensorAlgebra, TensorGraph
from malgpro.engines.tracing import trace_step
from malgpro.engines.verification import verify
from malgpro.simulation.grid import TimeGrid
from malgpro.simulation.noise import Chunk
from malgpro.simulation.philox import LANES
from malgpro.solvers.base import Estimator, Swept, one_step

_BLOCK_NUMBERS = int(__import__("os").environ.get("BN", 60_000))
_STEP_NUMBERS = int(__import__("os").environ.get("SN", 60_000))
_CHUNK_NUMBERS = 2e7
_LOCAL = ("t", "t_next", "row", "path_multipliers", "noise")


class Routines(NamedTuple):
    forward: Routine  # The states, the step costs and the path moments.
    terminal: Routine  # The cost and the moments.
    last: Routine  # The carry at the end.
    backward: Routine  # The gradient.


class ReplayEngine(TorchEngine):
    """Raises Unsupported if the step cannot be recorded, or if TorchEngine would be faster."""

    def __init__(self, estimator: Estimator, grid: TimeGrid) -> None:
        super().__init__(estimator)
        # A gradient in many parameters is best summed over paths inside its matrix products, as autograd does.
        if estimator.unfusable or self.system.shared or not (self.system.policy is None or self.dense):
            raise Unsupported("the step is not worth recording")
        self._routines = functools.lru_cache(8)(self._record)
        verify(self, grid)

    def rows_per_chunk(self, steps: int) -> int:
        """Only the states and the noise are kept for every step, so chunks can be as wide as the cache allows."""
        super().rows_per_chunk(steps)
        kept = steps * (self.model.state_dim + self.model.noise_dim)
        widest = self.model.state_dim ** (2 if self.dense else 1)
        return max(2, int(min(_STEP_NUMBERS / widest, _CHUNK_NUMBERS / kept) / LANES))

    def nanoseconds(self, steps: int) -> float:
        return super().nanoseconds(steps) / 3

    def _record(self, dt: float, variance: float) -> Routines:
        model = self.model
        graph = TensorGraph(model.dtype, model.device)
        recorder = Recorder(graph)
        # With Φ at hand, the loops of a small state have the fewest operations.
        sweep = (lambda *arguments: Swept(*one_step(*arguments))) if self.dense else one_step
        traced = trace_step(self.estimator, recorder, model.tensor(dt), model.tensor(math.sqrt(variance)), sweep)
        x, carries = recorder.inputs["x", 0], [recorder.inputs["carry", i] for i in range(len(traced.carry))]
        nodes = traced._make([recorder.read(tensor) for tensor in part] for part in traced)
        graph.limit = math.inf
        algebra = TensorAlgebra(graph, [node for part in nodes for node in part], nodes.next_state, [x, *carries])

        def shaped(name: str, like: list[Node] | None = None, total: bool = False) -> list[Node]:
            values = (algebra.value(node) for node in getattr(nodes, name))
            shapes = [graph.shape(node) for node in like] if like else [part.shape for part in getattr(traced, name)]
            return [graph.expanded(graph.total(v, [algebra.value(*nodes.next_state)]) if total else v, s) for v, s in zip(values, shapes, strict=True)]

        local = [recorder.inputs[name, 0] for name in _LOCAL]
        weights = [recorder.inputs.get((name, 0), graph.zero) for name in ("slope", "curvature")]
        ends, after = [x, recorder.inputs["terminal_multipliers", 0], *weights], shaped("next_state", [x])
        forward = [x, *after, *shaped("step_cost"), *shaped("path_moments", total=True)]
        loops = dict(zip(carries, shaped("carry", carries), strict=True))
        routines = Routines(
            Routine(graph, local, {x: after[0]}, forward, False),
            Routine(graph, ends, {}, shaped("terminal_cost") + shaped("terminal_moments", total=True), False),
            Routine(graph, ends, {}, shaped("last_carry", carries), False),
            Routine(graph, [*local, x, *after, *weights], loops, shaped("gradient", total=True), True),
        )
        if 4 * sum(part.unruled for part in routines) > sum(part.sequential for part in routines) + 8:
            raise Unsupported("too many operations would need vmap")
        return routines

    @torch.inference_mode()
    def _run(self, job: Job, chunk: Chunk, weights: np.ndarray | None, threads: int) -> Sums:
        model, grid, count = self.model, job.grid, len(chunk.normals) * LANES
        with torch.inference_mode(False):
            routines = self._routines(grid.dt, grid.horizon / chunk.normals.shape[1])
        size = max(int(__import__("os").environ.get("MB", 4)), _BLOCK_NUMBERS // (count * max(routines.forward.widest, routines.backward.widest)))
        lanes = functools.partial(_total, chunk.paths, LANES)
        times, rows = model.tensor(grid.times)[:, None], model.tensor(job.rows).detach()
        multipliers = self._multipliers(job.path_multipliers, grid.steps, model.path_count)
        timed = times[:-1], times[1:], *(_tidy(table.T.contiguous()[..., None]) for table in (rows, multipliers))
        normals = torch.from_numpy(chunk.normals).to(model.device).unflatten(1, (grid.steps, -1)).permute(2, 1, 3, 0, 4)

        x = _tidy(model.tensor(chunk.x0).transpose(0, 1).expand(-1, count // LANES, -1).reshape(-1, 1, count))[
            ..., 0, :
        ]
        costs, path, blocks = x.new_zeros(count), [], []
        for *local, part in zip(*(table.split(size, -2) for table in timed), normals.split(size, 1), strict=True):
            noise = _tidy(summed_normals(part, model.dtype).flatten(-2).transpose(0, 1))
            (before, after, cost, *moments), (x,) = routines.forward.run(*local, noise, x, lanes)
            steps = len(local[0])
            costs += cost.expand(steps, -1).sum(0)
            path += [moment.expand(-1, steps, -1) for moment in moments]
            if job.gradient:
                blocks.append((*local, noise if routines.backward.reads[len(local)] else None, before, after))

        x, terminal_multipliers = x[..., None, :], self._multipliers(job.terminal_multipliers, model.terminal_count)
        slopes = model.tensor(np.tile([[1.0], [0.0]], count) if weights is None else weights.swapaxes(0, 1))
        ends = x, _tidy(terminal_multipliers[:, None, None]), *slopes.reshape(2, 1, count)
        (cost, *terminal), _ = routines.terminal.run(*ends, lanes)
        costs += cost[0] + 0 * x.reshape(-1, count).sum(0)  # A state that is not finite spoils the path.

        gradient = NOTHING
        if job.gradient:
            carry = [part.expand(*part.shape[:-1], count)[..., 0, :] for part in routines.last.run(*ends, lanes)[0]]
            width, parts = LANES if job.by_lane else 1, []
            groups = functools.partial(_total, chunk.paths, width)
            while blocks:
                block = blocks.pop()
                steps = len(block[0])
                (part,), carry = routines.backward.run(*block, *(w.expand(steps, -1) for w in ends[2:]), *carry, groups)
                parts.append(part.expand(-1, steps, width))
            gradient = to_array(torch.cat(parts[::-1], 1).transpose(0, 1).contiguous())
        return Sums(
            to_array(costs).reshape(-1, LANES),
            to_array(torch.cat(path, 1).transpose(0, 1).expand(-1, -1, LANES).contiguous()) if path else NOTHING,
            to_array(terminal[0][:, 0].expand(-1, LANES).contiguous()) if terminal else NOTHING,
            gradient,
            NOTHING,
        )


def _total(paths: int, lanes: int, values: Tensor) -> Tensor:
    """The sums (..., lanes) over the paths that are not padding."""
    values = values.expand(*values.shape[:-1], paths + -paths % LANES)
    if lanes == 1:
        return values[..., :paths].sum(-1, keepdim=True)
    whole = paths - paths % lanes
    sums = values[..., :whole].unflatten(-1, (whole // lanes, lanes)).sum(-2)
    sums[..., : paths - whole] += values[..., whole:paths]
    return sums


def _tidy(vectors: Tensor) -> Tensor:
    """(size, steps, paths) as the graph has it, where a vector of one number is that number."""
    return vectors.squeeze(0)
