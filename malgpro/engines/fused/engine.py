"""Build a kernel, check it against the torch engine, and call it."""

import numpy as np
import torch

from malgpro import checks, native
from malgpro.engines.base import NOTHING, PARTS, Engine, Job, Sums, Task
from malgpro.engines.fused import driver
from malgpro.engines.fused.emitter import emit
from malgpro.engines.fused.program import trace
from malgpro.engines.fused.tables import tabulate
from malgpro.engines.graph import MAX_NODES, Unsupported
from malgpro.engines.verification import verify
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid
from malgpro.sde.noise import Chunk
from malgpro.solvers.base import Estimator

_CHUNK_NANOSECONDS = 8e5
# Full optimisation of a long kernel takes seconds and gains nothing. The second flag keeps fused multiply-adds.
# The third drops a pass whose time grows as the cube of the state's size.
_LESS_EFFORT = ("-O1", "-fexpensive-optimizations", "-fno-ivopts")


class FusedEngine(Engine):
    """Raises Unsupported or CompilerError if it cannot serve the problem."""

    name = "fused"
    threaded = True

    def __init__(self, estimator: Estimator, grid: TimeGrid, recorded: bool = False) -> None:
        super().__init__(estimator)
        model = self.model
        if reason := self._obstacle():
            raise Unsupported(reason)
        program = trace(estimator, by_path=recorded)
        sizes = {"STATE": model.state_dim, "NOISE": model.noise_dim, "ROW": len(self.system.row)}
        self.source = emit(program, {**sizes, "PATH": model.path_count, "TERMINAL": model.terminal_count})
        self.tabulated = program.tabulated
        effort = _LESS_EFFORT if self.source.long else ()
        self.library = native.load(self.source.code, "-ffp-contract=fast", *effort)
        self.simulate = driver.load().simulate
        self._plan = driver.Plan(
            noise=model.noise_dim,
            row=len(self.system.row),
            path=model.path_count,
            terminal=model.terminal_count,
            **{name: getattr(self.source, name) for name in driver.SOURCE_COUNTS},
            **{name: driver.entry(getattr(self.library, name)) for name in driver.KERNEL_FUNCTIONS},
            constants=driver.address(self.source.constants),
            stride=1,
            factor=1.0,
            parts=PARTS,
        )
        verify(self, grid)

    def nanoseconds(self, steps: int) -> float:
        return steps * (2 + 0.04 * self.source.work + 1.5 * self.model.noise_dim)

    def rows_per_chunk(self, steps: int) -> int:
        source = self.source
        by_lane = 40 * len(self.system.row) + 6 * source.terms + driver.GROUP * source.kept * source.taped
        size = 8 * steps * (source.timed + LANES * by_lane)
        checks.fits_in_memory(f"A gradient over {steps:,} steps on the fused engine", size, "Use a larger dt.")
        return max(2, int(_CHUNK_NANOSECONDS / (LANES * self.nanoseconds(steps))))

    def plan(self, job: Job) -> driver.Plan:
        """All that the driver needs to know about a job, but for its paths."""
        model, grid, steps = self.model, job.grid, job.grid.steps
        plan = self._plan.copy()
        plan.steps, plan.horizon, plan.backwards, plan.by_lane = steps, grid.horizon, job.gradient, job.by_lane
        multipliers = {
            name: np.zeros(shape) if values is None else np.ascontiguousarray(values)
            for name, values, shape in (
                ("path_multipliers", job.path_multipliers, (steps, model.path_count)),
                ("terminal_multipliers", job.terminal_multipliers, model.terminal_count),
            )
        }
        plan.point_to(**multipliers)
        if self.tabulated:
            times = grid.times.numpy()[:, None]
            inputs = {"t": times[:-1], "t_next": times[1:], "dt": np.array([grid.dt]), "row": _rows(job), **multipliers}
            plan.point_to(table=tabulate(self.tabulated, inputs, steps))
        return plan

    def prepare(self, job: Job, record: np.ndarray | None = None) -> Task:
        """`record`, of shape (N + 1, n + the carry's size, P), receives one chunk's states and carries.

        It needs an engine that was made with `recorded`.
        """
        model, steps, rows, common = self.model, job.grid.steps, _rows(job), self.plan(job)
        along = 2 * steps * model.path_count

        def task(chunk: Chunk, weights: np.ndarray | None, threads: int) -> Sums:
            count, fine_steps = chunk.normals.shape[:2]
            costs, moments = np.empty((count, LANES)), np.empty((along + 2 * model.terminal_count, LANES))
            gradient = np.empty((*rows.shape, LANES if job.by_lane else 1)) if job.gradient else NOTHING
            plan = common.copy()
            plan.paths, plan.stride = chunk.paths, fine_steps // steps
            plan.x0_stride = 0 if len(chunk.x0) == 1 else model.state_dim
            plan.point_to(normals=chunk.normals, x0=chunk.x0, weights=weights)
            plan.point_to(costs=costs, moments=moments, record=record)
            driver.check(self.simulate(plan, driver.address(rows), 0, threads, driver.address(gradient)))
            return Sums(costs, moments[:along].reshape(steps, -1, LANES), moments[along:], gradient, NOTHING)

        return task

    def _obstacle(self) -> str | None:
        if self.model.device.type != "cpu" or self.model.dtype != torch.float64:
            return "the fused engine computes in float64 on the CPU"
        if self.system.shared:
            return "the policy has parameters that are shared over time"
        hessian = 0 if self.estimator.pathwise else self.model.state_dim**2
        if self.system.size + len(self.system.row) + hessian > MAX_NODES / 4:
            return "the problem is too large to expand into scalars"
        return self.estimator.unfusable


def _rows(job: Job) -> np.ndarray:
    return np.ascontiguousarray(job.rows.detach().numpy(), np.float64)
