"""What an engine is asked, and what it answers."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model
from malgpro.sde.noise import Chunk
from malgpro.solvers.base import Estimator

# The nanoseconds of a compiled step of one path: to begin with, for each draw, and for each number of the model.
_STEP_COST, _DRAW_COST, _NUMBER_COST = 4.5, 1.5, 0.1


class Job(NamedTuple):
    """One control on one grid. A chunk's noise may be finer than the grid, and is then summed."""

    grid: TimeGrid
    coefficients: Tensor  # Of the control at each step, (N, r).
    gradient: bool = False
    path_multipliers: np.ndarray | None = None  # (N, m)
    terminal_multipliers: np.ndarray | None = None  # (q,)

    def multipliers(self, model: Model) -> tuple[Tensor, Tensor]:
        shapes = (self.grid.steps, model.path_count), (model.terminal_count,)
        path, terminal = (
            model.tensor(np.zeros(shape) if values is None else values)
            for values, shape in zip((self.path_multipliers, self.terminal_multipliers), shapes, strict=True)
        )
        return path, terminal


class Sums(NamedTuple):
    """Each path's cost, and the other quantities summed over paths. All are float64.

    Under feedback the gradients have one column for all lanes together. Without a gradient they are empty.
    """

    costs: np.ndarray  # (rows, LANES)
    path: np.ndarray  # (N, 2m, LANES): the path constraints, then their squares
    terminal: np.ndarray  # (2q, LANES)
    gradient: np.ndarray  # (N, r, LANES): the derivative in each step's coefficients
    shared: np.ndarray  # (parameters, LANES): the derivative in the system's shared parameters


class Task(NamedTuple):
    """A job that is ready to run.

    `run(chunk, weights, record)` gives the chunk's costs (rows, LANES), followed by arrays that add up over chunks.
    `weights` are φ′(C) and φ″(C) of a risk measure as (rows, 2, LANES), or None for the mean. `record`, if it is not
    None, receives the states and the adjoints p as (N + 1, 2n, paths). `finish` makes `Sums` of the added arrays.
    """

    run: Callable[[Chunk, np.ndarray | None, np.ndarray | None], list[np.ndarray]]
    finish: Callable[..., Sums] = Sums


NOTHING = np.zeros(0)


class Engine(ABC):
    name = "torch"
    releases_gil = (
        False  # Whether a chunk runs almost wholly outside Python, so that even short ones gain from threads.
    )

    forwards_share = 1.0  # Of a gradient's time, for a chunk without one, which may be longer by as much.

    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.system, self.model = estimator, estimator.system, estimator.model

    @abstractmethod
    def prepare(self, job: Job) -> Task:
        """Do the work that all chunks share."""

    @abstractmethod
    def rows_per_chunk(self, steps: int) -> int:
        """It also refuses a grid that is too large for the memory."""

    def nanoseconds(self, steps: int) -> float:
        """A rough cost of one path's gradient. It is a formula, so every machine and engine takes the same steps."""
        passes = 1 if self.estimator.pathwise else 1 + self.model.state_dim  # H takes a pass for each state.
        cost = _STEP_COST + _DRAW_COST * self.model.noise_dim + _NUMBER_COST * self._numbers * passes
        return steps * (cost + self.estimator.nanoseconds)

    @functools.cached_property
    def _numbers(self) -> int:
        system = self.system
        return system.size + len(system.coefficients) + sum(parameter.numel() for parameter in system.shared)


def unpack(model: Model, steps: int, chunk: Chunk) -> tuple[Tensor, Tensor]:
    """The initial states (n, P) and the standard normals (N, d, P) of a chunk.

    The draws within a step are added in float32 and in order, as in kernel.c.
    """
    normals = torch.from_numpy(chunk.normals).to(model.device).unflatten(1, (steps, -1)).permute(2, 1, 3, 0, 4)
    noise = functools.reduce(torch.add, normals).to(model.dtype, copy=True, memory_format=torch.contiguous_format)
    x0 = model.tensor(chunk.x0).transpose(0, 1).expand(-1, len(chunk.normals), -1)
    return x0.flatten(1), noise.mul_(len(normals) ** -0.5).flatten(2)


def risk_weights(model: Model, chunk: Chunk, weights: np.ndarray | None) -> Tensor:
    """φ′(C) and φ″(C), as (2, P)."""
    if weights is None:
        return model.tensor([[1.0], [0.0]]).expand(2, len(chunk.normals) * LANES)
    return model.tensor(weights).transpose(0, 1).flatten(1)


def lane_sums(values: Tensor, paths: int) -> Tensor:
    """(..., P or 1) to the sums (..., LANES) over the first `paths` paths. The rest are padding."""
    values = values.expand(*values.shape[:-1], paths + -paths % LANES)
    whole = paths - paths % LANES
    sums = values[..., :whole].unflatten(-1, (whole // LANES, LANES)).sum(-2)
    sums[..., : paths - whole] += values[..., whole:paths]
    return sums


def to_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float64).numpy()
