"""What an engine is asked, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from malgpro.sde.grid import TimeGrid
from malgpro.sde.noise import Chunk
from malgpro.solvers.base import Estimator


class Job(NamedTuple):
    """One control on one grid. A chunk's noise may be finer than the grid, and is then summed."""

    grid: TimeGrid
    rows: Tensor  # (N, r)
    gradient: bool = False
    by_lane: bool = False  # Whether the gradient is needed for each lane.
    path_multipliers: np.ndarray | None = None  # (N, m)
    terminal_multipliers: np.ndarray | None = None  # (q,)


class Sums(NamedTuple):
    """Each path's cost, and the other quantities summed over the chunk's paths. All are float64."""

    costs: np.ndarray  # (rows, LANES)
    path: np.ndarray  # (N, 2m, LANES): the path constraints, then their squares
    terminal: np.ndarray  # (2q, LANES)
    gradient: np.ndarray  # (N, r, LANES), or (N, r, 1) for all lanes together: the derivative in the rows
    shared: np.ndarray  # (parameters,): the derivative in a policy's shared parameters


NOTHING = np.zeros(0)
# Partial sums are formed in at most this many parts, whatever the number of threads, so results do not depend on it.
PARTS = 32

# Runs a job on a chunk, given φ′(C) and φ″(C) of a risk measure as (rows, 2, LANES). None stands for the mean.
# The last argument is how many threads it may use.
Task = Callable[[Chunk, np.ndarray | None, int], Sums]


class Engine(ABC):
    name: str
    threaded: bool  # Whether chunks should run side by side.

    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.system, self.model = estimator, estimator.system, estimator.model

    @abstractmethod
    def prepare(self, job: Job) -> Task:
        """Do the work that all chunks share."""

    @abstractmethod
    def rows_per_chunk(self, steps: int) -> int: ...

    @abstractmethod
    def nanoseconds(self, steps: int) -> float:
        """A rough cost of one path's gradient. It is a formula, not a timing, so that runs are reproducible."""
