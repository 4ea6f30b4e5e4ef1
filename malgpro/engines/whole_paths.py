"""For an estimator that needs whole paths: another engine finds the states and their adjoints, which is sequential."""

import numpy as np
import torch

from malgpro.engines.base import Engine, Job, Sums, Task, unpack
from malgpro.engines.eager import gradients, rows_within_memory
from malgpro.sde.generator import LANES
from malgpro.sde.noise import Chunk
from malgpro.sde.steps import End, Step, StepInputs, over_points
from malgpro.solvers.base import WholePathEstimator, WholePaths

_CHUNK_NUMBERS = 3e7  # What autograd may hold for all steps of a chunk.


class WholePathEngine(Engine):
    estimator: WholePathEstimator

    def __init__(self, estimator: WholePathEstimator, pathwise: Engine) -> None:
        super().__init__(estimator)
        self.pathwise, self.name = pathwise, pathwise.name

    def rows_per_chunk(self, steps: int) -> int:
        return rows_within_memory(self, steps, _CHUNK_NUMBERS / steps / 4)

    def prepare(self, job: Job) -> Task:
        model, task, steps = self.model, self.pathwise.prepare(job), job.grid.steps

        @torch.enable_grad()
        def run(chunk: Chunk, weights: np.ndarray | None, record: np.ndarray | None) -> list[np.ndarray]:
            count = len(chunk.normals) * LANES
            record = np.empty((steps + 1, 2 * model.state_dim, count)) if record is None else record
            sums: Sums = task.finish(*task.run(chunk, weights, record))
            states, p = (part.mT.contiguous() for part in model.tensor(record).chunk(2, 1))
            path_multipliers, terminal_multipliers = job.multipliers(model)
            times = model.tensor(job.grid.times)[:, None].expand(-1, count)
            inputs = StepInputs(
                times[:-1],
                times[1:],
                model.tensor(job.grid.dt).expand(steps, count),
                model.tensor(job.coefficients).detach()[:, None].expand(-1, count, -1).requires_grad_(),
                states[:-1],
                unpack(model, steps, chunk)[1].mT,
                path_multipliers[:, None],
                None,
                None,
            )
            end = End(model, states[-1], terminal_multipliers, None, over_points(1))
            paths = WholePaths(Step(self.system, inputs, over_points(2)), end, p, chunk.paths)
            both = gradients(self.system, self.estimator.hamiltonian(paths), inputs.coefficients, chunk.paths)
            return [sums.costs, sums.path, sums.terminal, *both]

        return Task(run) if job.gradient else task
