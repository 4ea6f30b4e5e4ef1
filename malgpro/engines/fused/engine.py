"""Build a kernel, check it against the torch engine, and call it."""

import ctypes
import math

import numpy as np
import torch

from malgpro import checks, native
from malgpro.engines.base import NOTHING, Engine, Job, Sums, Task
from malgpro.engines.eager import TorchEngine
from malgpro.engines.fused.emitter import emit
from malgpro.engines.fused.graph import MAX_NODES, Unsupported
from malgpro.engines.fused.program import trace
from malgpro.engines.fused.tables import tabulate
from malgpro.simulation.grid import TimeGrid
from malgpro.simulation.noise import Chunk, Sample
from malgpro.simulation.philox import LANES
from malgpro.solvers.base import Estimator

_CHUNK_NANOSECONDS = 8e5
_CHECKED_STEPS = 24
# Full optimisation of a long kernel takes seconds and gains nothing. The second flag keeps fused multiply-adds.
_LONG_SOURCE = 2500
_LESS_EFFORT = ("-O1", "-fexpensive-optimizations")


class FusedEngine(Engine):
    """Raises Unsupported or CompilerError if it cannot serve the problem."""

    name = "fused"
    threaded = True

    def __init__(self, estimator: Estimator, grid: TimeGrid) -> None:
        super().__init__(estimator)
        model = self.model
        if reason := self._obstacle():
            raise Unsupported(reason)
        program = trace(estimator)
        sizes = {"STATE": model.state_dim, "NOISE": model.noise_dim, "ROW": len(self.system.row), "LANES": LANES}
        self.source = emit(program, {**sizes, "PATH": model.path_count, "TERMINAL": model.terminal_count})
        self.tabulated = program.tabulated
        effort = _LESS_EFFORT if self.source.code.count("\n") > _LONG_SOURCE else ()
        self.library = native.load(self.source.code, "-ffp-contract=fast", *effort)
        self.library.prepare.argtypes = [ctypes.c_int64, ctypes.c_double, *[ctypes.c_void_p] * 7]
        self.library.prepare.restype = None
        self.library.run.argtypes = [*[ctypes.c_int64] * 5, ctypes.c_double, *[ctypes.c_void_p] * 6]
        self._verify(grid)

    def nanoseconds(self, steps: int) -> float:
        return steps * (2 + 0.04 * self.source.work + 1.5 * self.model.noise_dim)

    def rows_per_chunk(self, steps: int) -> int:
        size = 8 * steps * (self.source.timed + 40 * LANES * len(self.system.row) + LANES * self.model.state_dim)
        checks.fits_in_memory(f"A gradient over {steps:,} steps on the fused engine", size, "Use a larger dt.")
        return max(2, int(_CHUNK_NANOSECONDS / (LANES * self.nanoseconds(steps))))

    def prepare(self, job: Job, record: np.ndarray | None = None) -> Task:
        """`record`, of shape (N + 1, n + the carry's size, P), receives one chunk's states and carries."""
        model, grid, steps = self.model, job.grid, job.grid.steps
        times = np.arange(steps + 1) / steps * grid.horizon
        rows = np.ascontiguousarray(job.rows.detach().numpy(), np.float64)
        path, terminal = (
            np.zeros(shape) if values is None else np.ascontiguousarray(values)
            for values, shape in (
                (job.path_multipliers, (steps, model.path_count)),
                (job.terminal_multipliers, model.terminal_count),
            )
        )
        table = NOTHING
        if self.tabulated:
            inputs = {"times": np.stack([times[:-1], times[1:]], 1), "dt": np.array([grid.dt]), "row": rows}
            table = tabulate(
                self.tabulated, {**inputs, "path_multipliers": path, "terminal_multipliers": terminal}, steps
            )
        shared = np.empty(self.source.fixed + steps * self.source.timed)
        arrays = shared, self.source.constants, times, rows, table, path, terminal
        self.library.prepare(steps, grid.dt, *map(_address, arrays))
        widths = 2 * steps * model.path_count, 2 * model.terminal_count, job.gradient * rows.size

        def task(chunk: Chunk, weights: np.ndarray | None) -> Sums:
            count, fine_steps = chunk.normals.shape[:2]
            out = np.zeros((count + sum(widths), LANES))
            x0_stride = 0 if len(chunk.x0) == 1 else model.state_dim
            settings = steps, fine_steps // steps, chunk.paths, x0_stride, job.gradient
            scale = math.sqrt(grid.horizon / fine_steps)
            if self.library.run(
                *settings, scale, *map(_address, (shared, chunk.normals, chunk.x0, weights, out, record))
            ):
                raise MemoryError("No memory for the states of one row of paths.")
            first, second = count + widths[0], count + widths[0] + widths[1]
            gradient = out[second:].reshape(steps, -1, LANES) if job.gradient else NOTHING
            return Sums(out[:count], out[count:first].reshape(steps, -1, LANES), out[first:second], gradient, NOTHING)

        return task

    def _obstacle(self) -> str | None:
        if self.model.device.type != "cpu" or self.model.dtype != torch.float64:
            return "the fused engine computes in float64 on the CPU"
        if self.system.shared:
            return "the policy has parameters that are shared over time"
        if self.system.size + self.model.state_dim**2 > MAX_NODES / 4:
            return "the problem is too large to expand into scalars"
        return self.estimator.unfusable

    def _verify(self, grid: TimeGrid) -> None:
        """A mis-traced kernel would be silently wrong, so both engines run a few paths at an arbitrary control."""
        steps = min(grid.steps, _CHECKED_STEPS)
        random = np.random.default_rng(0).random
        rows = self.system.row + 0.1 * torch.from_numpy(random((steps, len(self.system.row))))
        multipliers = random((steps, self.model.path_count)), random(self.model.terminal_count)
        job = Job(TimeGrid(steps * grid.dt, steps), rows, True, True, *multipliers)
        chunk = Sample(self.model, steps, LANES, "iid", 0, 0).chunk(range(1))
        weights = None if self.model.risk is None else random((1, 2, LANES))
        results = (engine.prepare(job)(chunk, weights) for engine in (self, TorchEngine(self.estimator)))
        for ours, theirs in zip(*results, strict=True):
            finite = np.isfinite(theirs.ravel())
            ours, theirs = ours.ravel()[finite], theirs.ravel()[finite]
            # PyTorch rounds where a problem has float32 constants, and the kernel does not.
            if not np.allclose(ours, theirs, rtol=1e-6, atol=1e-6 * np.abs(theirs).max(initial=1e-300)):
                raise Unsupported("the compiled kernel does not agree with PyTorch on this problem")


def _address(array: np.ndarray | None) -> int | None:
    return None if array is None or not array.size else array.ctypes.data
