"""The few paths that a figure shows."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from malgpro.controls.policies import Policy
from malgpro.controls.schedules import Schedule
from malgpro.problems.base import Problem
from malgpro.simulation.grid import TimeGrid
from malgpro.simulation.model import Model, cast
from malgpro.simulation.noise import Sample
from malgpro.simulation.system import System

_PATHS, _FEWEST_PATHS = 256, 16
_MAX_NUMBERS = 2**23


class Trajectories(NamedTuple):
    times: np.ndarray  # (N + 1,)
    states: np.ndarray  # (P, N + 1, n)
    controls: np.ndarray  # (P, N, k)


def simulate(problem: Problem, control: nn.Module, steps: int) -> Trajectories:
    """On the CPU and in this process alone: `Trainer.evaluate` would wait for the other ranks, which draw nothing."""
    cpu = torch.device("cpu")
    model, control = Model(problem, torch.float64, cpu), cast(control, torch.float64, cpu)
    grid = TimeGrid(model.horizon, steps)
    width = model.state_dim + model.control_dim + model.noise_dim
    sample = Sample(model, steps, max(_FEWEST_PATHS, min(_PATHS, _MAX_NUMBERS // (steps * width))), "iid", 0, 0)
    chunk = sample.chunk(range(sample.rows))
    normals = _by_path(chunk.normals)[: chunk.paths]
    x0 = _by_path(np.broadcast_to(chunk.x0, (sample.rows, *chunk.x0.shape[1:])))[: chunk.paths]
    system = System(model, control if isinstance(control, Policy) else None)
    with torch.no_grad():
        rows = control(grid.midpoints) if isinstance(control, Schedule) else control.rows(grid.times[:-1])
        increments = model.correlate(normals * grid.dt**0.5)
        states, controls = torch.vmap(lambda x, dw: system.roll_out(grid, rows, x, dw))(x0, increments)
    return Trajectories(grid.times.numpy(), states.numpy(), controls.numpy())


def _by_path(array: np.ndarray) -> Tensor:
    """(rows, ..., LANES) as (paths, ...)."""
    return torch.tensor(array, dtype=torch.float64).movedim(-1, 1).flatten(0, 1)
