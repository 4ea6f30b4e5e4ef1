"""The derivative in the initial state, which is the adjoint p at the start."""

import numpy as np

from malgpro.engines.base import Engine, Job, Sums, Task
from malgpro.sde.generator import LANES
from malgpro.sde.noise import Chunk


class WithCostate(Engine):
    """Another engine, which returns that derivative after those of the shared parameters."""

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine.estimator)
        self.engine, self.releases_gil = engine, engine.releases_gil

    def rows_per_chunk(self, steps: int) -> int:
        return self.engine.rows_per_chunk(steps)

    def prepare(self, job: Job) -> Task:
        task, whole, own = self.engine.prepare(job), self.model.state_dim, len(self.model.start)

        def run(chunk: Chunk, weights: np.ndarray | None, _: np.ndarray | None) -> list[np.ndarray]:
            record = np.zeros((job.grid.steps + 1, 2 * whole, len(chunk.normals) * LANES))
            sums = task.run(chunk, weights, record)
            record[..., chunk.paths :] = 0
            return [*sums, record[0, whole : whole + own].reshape(own, -1, LANES).sum(1)]

        def finish(*arrays: np.ndarray) -> Sums:
            sums, costate = task.finish(*arrays[:-1]), arrays[-1]
            by_lane = costate if sums.shared.shape[1] == LANES else costate.sum(1, keepdims=True)
            return sums._replace(shared=np.concatenate([sums.shared, by_lane]))

        return Task(run, finish) if job.gradient else task
