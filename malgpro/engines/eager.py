"""The torch engine, which serves every problem, device and dtype."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro import checks
from malgpro.engines.base import NOTHING, Engine, Job, Sums, Task
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid
from malgpro.sde.noise import Chunk, Sample
from malgpro.sde.steps import End, StepInputs, Steps, lagrangian, over_points
from malgpro.sde.system import Paths, System
from malgpro.solvers.base import Swept

_CHUNK_NUMBERS = 3e7
_BLOCK_NUMBERS = 3e5
_MAX_DENSE_STATE = 3
_PILOT_NUMBERS, _PILOT_STREAM = 3e7, 2**31


class Trajectories(NamedTuple):
    states: Tensor  # (N + 1, P, n)
    adjoints: Tensor | None  # (N + 1, P, n)


class TorchEngine(Engine):
    """Only the state recursion and the linear sweeps are sequential; local derivatives are taken all at once.

    That needs each step's Jacobian. For a pathwise gradient of a larger state, autograd runs the same sweep with
    vector–Jacobian products instead. Either way a chunk bounds the memory.
    """

    name = "torch"
    threaded = False

    @property
    def dense(self) -> bool:
        small = self.model.state_dim <= _MAX_DENSE_STATE and not self.system.shared
        return small or not self.estimator.pathwise

    @property
    def numbers(self) -> int:
        """How many numbers are held for one step of one path."""
        return self.system.size + (8 * self.model.state_dim**2 + 3 * len(self.system.row) if self.dense else 0)

    def rows_per_chunk(self, steps: int) -> int:
        # A step of PyTorch bookkeeping weighs about as much as a thousand numbers.
        size = 8 * steps * (3 * LANES * self.numbers + 1000)
        checks.fits_in_memory(f"A gradient over {steps:,} steps on the torch engine", size, "Use a larger dt.")
        # Each step of each chunk has a fixed cost, so a long grid gets more memory rather than narrower chunks.
        numbers = _CHUNK_NUMBERS * min(max(1.0, steps / 100), 8.0)
        return max(2, int(numbers / (steps * LANES * (self.numbers + 50))))

    def nanoseconds(self, steps: int) -> float:
        derivatives = 4.0 * (self.numbers + 10) * (self.model.state_dim if self.dense else 1) ** 0.5
        return steps * (derivatives + self.estimator.nanoseconds)

    def prepare(self, job: Job) -> Task:
        return functools.partial(self._run, job)

    def _run(self, job: Job, chunk: Chunk, weights: np.ndarray | None, threads: int) -> Sums:
        model, grid = self.model, job.grid
        x0, increments = unpack(self.system, grid, chunk)
        count, by_lane = len(x0), job.gradient and job.by_lane
        real = model.tensor(torch.arange(count) < chunk.paths)
        slope, curvature = (None, None) if weights is None else model.tensor(weights).transpose(0, 1).flatten(1)
        path_multipliers = self._multipliers(job.path_multipliers, grid.steps, model.path_count)
        terminal_multipliers = self._multipliers(job.terminal_multipliers, model.terminal_count)
        times, dt = model.tensor(grid.times), model.tensor(grid.dt)

        with torch.set_grad_enabled(job.gradient):
            leaf = model.tensor(job.rows).detach()
            leaf = (leaf.expand(LANES, -1, -1).clone() if by_lane else leaf).requires_grad_(job.gradient)
            rows = leaf.repeat(count // LANES, 1, 1) if by_lane else leaf
            if job.gradient and self.dense:
                with torch.no_grad():
                    states, adjoints = self._trajectories(job, chunk, rows, x0, increments)
                end = End(model, states[-1].requires_grad_(), terminal_multipliers, slope, over_points(1))
                shape = (grid.steps, count)
                inputs = StepInputs(
                    times[:-1, None].expand(shape),
                    times[1:, None].expand(shape),
                    dt,
                    rows.expand(count, -1, -1).transpose(0, 1),
                    states[:-1].requires_grad_(),
                    increments,
                    path_multipliers[:, None],
                    slope,
                    curvature,
                    chunk.paths,
                    adjoints,
                )
                steps = Steps(self.system, inputs, over_points(2))
                total = self.estimator.backward(steps, self.estimator.start(end), _sweep).hamiltonian.sum(0)
                costs = steps.running_cost if self.estimator.pathwise else steps.cost_to_end  # The one that it used.
                constraints = steps.constraints(steps.end)
            else:
                final, costs, constraints = self._through_time(times, dt, rows, x0, increments)
                end = End(model, final, terminal_multipliers, slope, over_points(1))
                total = lagrangian(costs, slope, constraints, path_multipliers[:, None]).sum(0) + end.paid

            gradient = shared = NOTHING
            if job.gradient:
                leaves = [leaf, *self.system.shared]
                objective = total @ real + 0 * leaf.sum()  # Defined even if nothing depends on the control.
                first, *rest = torch.autograd.grad(objective, leaves, materialize_grads=True)
                gradient = to_array(first.permute(1, 2, 0) if by_lane else first[..., None])
                shared = to_array(torch.cat([part.flatten() for part in rest])) if rest else NOTHING
        # A state that has left the finite numbers spoils the path even if the cost ignores it.
        totals = costs.sum(0) + end.cost + 0 * end.x.sum(-1)
        path, terminal = (_moments(values, real) for values in (constraints, end.constraints))
        return Sums(to_array(totals).reshape(-1, LANES), path, terminal, gradient, shared)

    def _trajectories(self, job: Job, chunk: Chunk, rows: Tensor, x0: Tensor, increments: Tensor) -> Trajectories:
        states, _ = _roll_out(self.system, job.grid, rows, x0, increments)
        return Trajectories(states.transpose(0, 1), None)

    def _through_time(
        self, times: Tensor, dt: Tensor, rows: Tensor, x: Tensor, increments: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The final states, and each step's costs (N, P) and constraints, in blocks of steps that fit in the cache."""
        model, own_rows = self.model, 0 if rows.ndim == 3 else None
        spread = 0 if self.system.policy else own_rows
        size = max(8, int(_BLOCK_NUMBERS / x.numel()))
        roll_out = torch.vmap(self.system.roll_out, (None, None, own_rows, 0, 1))
        by_step = 0 if spread is None else 1
        cost = torch.vmap(functools.partial(model.step_cost, dt=dt), (None, None, 0, 0, spread))
        cost = torch.vmap(cost, (0, 0, 1, 1, by_step))
        constraint = torch.vmap(torch.vmap(model.path_constraints, (None, 0, spread)), (0, 1, by_step))
        costs, constraints = [], []
        blocks = times[:-1].split(size), times[1:].split(size), rows.split(size, -2), increments.split(size)
        for starts, ends, block, noise in zip(*blocks, strict=True):
            states, controls = roll_out(starts, dt, block, x, noise)
            controls, x = controls if self.system.policy else block, states[:, -1]
            costs.append(cost(starts, ends, states[:, :-1], states[:, 1:], controls))
            if model.path_count:
                constraints.append(constraint(ends, states[:, 1:], controls))
        return x, torch.cat(costs), torch.cat(constraints) if constraints else None

    def _multipliers(self, values: np.ndarray | None, *shape: int) -> Tensor:
        return self.model.tensor(np.zeros(shape) if values is None else values)


def unpack(system: System, grid: TimeGrid, chunk: Chunk) -> tuple[Tensor, Tensor]:
    """The initial states (P, n) and the increments (N, P, d) of a chunk."""
    model = system.model
    rows, fine_steps, d, _ = chunk.normals.shape
    x0 = model.tensor(chunk.x0).mT.expand(rows, -1, -1).flatten(0, 1)
    normals = torch.from_numpy(chunk.normals).to(model.device).unflatten(1, (grid.steps, -1)).permute(2, 1, 0, 4, 3)
    increments = summed_normals(normals, model.dtype)
    return x0, model.correlate(increments.mul_((grid.horizon / fine_steps) ** 0.5).reshape(grid.steps, -1, d))


def summed_normals(normals: Tensor, dtype: torch.dtype) -> Tensor:
    """The sum over the first dimension, which holds the fine steps within a step, as a new contiguous tensor.

    It is taken in float32 and in order, as in driver.c.
    """
    total = functools.reduce(torch.add, normals)
    return total.to(dtype, copy=True, memory_format=torch.contiguous_format)


@torch.no_grad()
def simulate(system: System, grid: TimeGrid, rows: Tensor, chunk: Chunk) -> Paths:
    x0, increments = unpack(system, grid, chunk)
    parts = (*_roll_out(system, grid, system.model.tensor(rows), x0, increments), increments.transpose(0, 1))
    return Paths(system.model.tensor(grid.times), *(part[: chunk.paths].contiguous() for part in parts))


def pilot(system: System, grid: TimeGrid, rows: Tensor, count: int = 256) -> Paths:
    """A few paths to look at. They are the same for every seed, and so is whatever is decided from them."""
    width = system.model.state_dim + system.model.control_dim + system.model.noise_dim
    sample = Sample(
        system.model, grid.steps, max(8, min(count, int(_PILOT_NUMBERS / grid.steps / width))), "iid", 0, _PILOT_STREAM
    )
    return simulate(system, grid, rows, sample.chunk(range(sample.rows)))


def _roll_out(system: System, grid: TimeGrid, rows: Tensor, x0: Tensor, increments: Tensor) -> tuple[Tensor, Tensor]:
    times, dt = system.model.tensor(grid.times[:-1]), system.model.tensor(grid.dt)
    return torch.vmap(system.roll_out, (None, None, 0 if rows.ndim == 3 else None, 0, 1))(
        times, dt, rows, x0, increments
    )


def _sweep(rule: Callable[..., Tensor], last: Tensor, *local: Tensor) -> Swept:
    carries = [last]
    for step in reversed(list(zip(*local, strict=True))):
        carries.append(rule(carries[-1], *step))
    return Swept(carries[-1], torch.stack(carries[-2::-1]))


def _moments(values: Tensor | None, real: Tensor) -> np.ndarray:
    """(..., P, m) to the lanes' sums of the values and of their squares, (..., 2m, LANES)."""
    if values is None:
        return NOTHING
    both = torch.cat([values, values**2], -1) * real[:, None]
    return to_array(both.unflatten(-2, (-1, LANES)).sum(-3).mT)


def to_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float64).numpy()
