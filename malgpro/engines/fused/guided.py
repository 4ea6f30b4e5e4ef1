"""The fused engine for an estimator that needs all paths at once."""

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.base import Job, Task
from malgpro.engines.eager import TorchEngine, Trajectories
from malgpro.engines.fused.engine import FusedEngine
from malgpro.sde.grid import TimeGrid
from malgpro.sde.noise import Chunk
from malgpro.solvers.base import Estimator


class GuidedEngine(TorchEngine):
    """The guide's kernel does what is sequential, the states and their adjoints. PyTorch does the rest at once."""

    name = "fused"

    def __init__(self, estimator: Estimator, grid: TimeGrid) -> None:
        super().__init__(estimator)
        assert estimator.guide is not None
        self.kernel = FusedEngine(estimator.guide, grid, recorded=True)

    def prepare(self, job: Job) -> Task:
        return super().prepare(job) if job.gradient else self.kernel.prepare(job)

    def _trajectories(self, job: Job, chunk: Chunk, rows: Tensor, x0: Tensor, increments: Tensor) -> Trajectories:
        record = np.empty((job.grid.steps + 1, 2 * self.model.state_dim, len(x0)))
        self.kernel.prepare(job, record)(chunk, None, torch.get_num_threads())
        states, adjoints = (part.mT.contiguous() for part in torch.from_numpy(record).chunk(2, 1))
        return Trajectories(states, adjoints)
