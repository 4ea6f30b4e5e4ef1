"""Plain PyTorch, step by step: the oracle for the engines that trace, and the last resort."""

import functools

import numpy as np
import torch
from torch import Tensor

from malgpro import checks
from malgpro.engines.base import NOTHING, Engine, Job, Task, lane_sums, risk_weights, to_array, unpack
from malgpro.errors import InputError
from malgpro.inspection.faults import check_points
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model
from malgpro.sde.noise import Chunk, Sample
from malgpro.sde.steps import End, Step, StepInputs, derivatives, over_points
from malgpro.sde.system import Paths, System

_CHUNK_NUMBERS = 2e7  # The states and the noise that a chunk or a pilot run may hold,
_STEP_NUMBERS = 3e6  # and what one step may compute for it.
_PILOT_STREAM = 2**31


class EagerEngine(Engine):
    def rows_per_chunk(self, steps: int) -> int:
        return rows_within_memory(self, steps, _STEP_NUMBERS)

    def prepare(self, job: Job) -> Task:
        return Task(functools.partial(self._run, job))

    def _run(self, job: Job, chunk: Chunk, weights: np.ndarray | None, record: np.ndarray | None) -> list[np.ndarray]:
        model, system, over = self.model, self.system, over_points(1)
        x, noise = (part.mT for part in unpack(model, job.grid.steps, chunk))
        slope, curvature = (None, None) if model.risk is None else risk_weights(model, chunk, weights)
        path_multipliers, terminal_multipliers = job.multipliers(model)
        times, dt = model.tensor(job.grid.times)[:, None].expand(-1, len(x)), model.tensor(job.grid.dt).expand(len(x))
        coefficients = model.tensor(job.coefficients).detach()[:, None].expand(-1, len(x), -1)

        def step_from(j: int, x: Tensor) -> Step:
            leaf = coefficients[j].requires_grad_()
            inputs = StepInputs(times[j], times[j + 1], dt, leaf, x, noise[j], path_multipliers[j], slope, curvature)
            return Step(system, inputs, over)

        states, costs, path = [x], x.new_zeros(len(x)), []
        with torch.no_grad():
            for j in range(job.grid.steps):
                step = step_from(j, states[-1])
                states.append(step.next_state)
                costs += step.cost
                path.append(moments(model, step.constraints, chunk.paths))
        with torch.enable_grad():
            end = End(model, states[-1], terminal_multipliers, slope, over)
            gradient = shared = NOTHING
            if job.gradient:
                carry, timed = self.estimator.start(end), list[np.ndarray]()
                adjoints, shared = [carry[0]], gradients(system, end.lagrangian, None, chunk.paths)[1]
                for j in reversed(range(job.grid.steps)):
                    step = step_from(j, states[j])
                    carry, hamiltonian = self.estimator.backward(step, tuple(part.detach() for part in carry))
                    own, more = gradients(system, hamiltonian, step.inputs.coefficients, chunk.paths)
                    timed, adjoints, shared = [own, *timed], [carry[0].detach(), *adjoints], shared + more
                gradient = np.stack(timed)
        if record is not None:
            record[:, : model.state_dim] = to_array(torch.stack(states).mT)
            record[:, model.state_dim :] = to_array(torch.stack(adjoints).mT) if job.gradient else 0
        # A state that has left the finite numbers spoils the path even if the cost ignores it.
        totals = to_array(costs + end.cost + 0 * end.x.sum(-1)).reshape(-1, LANES)
        return [totals, np.stack(path), moments(model, end.constraints, chunk.paths), gradient, shared]


def rows_within_memory(engine: Engine, steps: int, step_numbers: float) -> int:
    """For an engine that keeps the states and the noise of every step, and computes `step_numbers` at a time."""
    model, system = engine.model, engine.system
    kept = steps * LANES * (model.state_dim + model.noise_dim)
    size = 8 * (40 * LANES * steps * len(system.coefficients) + 8 * kept)
    checks.fits_in_memory(f"A gradient over {steps:,} steps", size, "Use a larger dt.")
    computed = system.size * (1 if engine.estimator.pathwise else model.state_dim)
    return max(2, int(min(_CHUNK_NUMBERS / kept, step_numbers / (LANES * computed))))


def moments(model: Model, constraints: Tensor | None, paths: int) -> np.ndarray:
    """(..., P, m) to the lanes' sums of the values and of their squares, (..., 2m, LANES)."""
    if constraints is None:
        return np.zeros((0, LANES))
    return to_array(lane_sums(torch.cat([constraints, constraints**2], -1).mT, paths))


def gradients(system: System, value: Tensor, coefficients: Tensor | None, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """Of a value (..., P) in its coefficients (..., P, r) and in the shared parameters, as in `Sums`."""
    path = torch.arange(value.shape[-1], device=value.device)
    lanes = LANES if system.policy is None else 1
    shared = np.zeros((sum(parameter.numel() for parameter in system.shared), lanes))
    for lane in range(lanes if system.shared else 0):
        parts = derivatives(value[..., (path % lanes == lane) & (path < paths)], system.shared)
        shared[:, lane] = to_array(torch.cat([part.flatten() for part in parts]))
    if coefficients is None:
        return NOTHING, shared
    timed = to_array(lane_sums(derivatives(value, [coefficients])[0].mT, paths))
    return timed if lanes > 1 else timed.sum(-1, keepdims=True), shared


@torch.no_grad()
def simulate(system: System, grid: TimeGrid, coefficients: Tensor, chunk: Chunk) -> Paths:
    """The user's states. An absorbed path stays where it stopped. A rate or a bound that has no meaning raises."""
    model, k = system.model, system.model.control_dim
    x0, noise = unpack(model, grid.steps, chunk)
    times, dt = model.tensor(grid.times), model.clock(model.tensor(grid.dt))
    increments = model.increment(noise.permute(2, 0, 1), dt)

    def roll_out(x: Tensor, increments: Tensor) -> tuple[Tensor, Tensor]:
        states, controls = [x], []
        for t, own, increment in zip(times, model.tensor(coefficients), increments, strict=False):
            x = states[-1]
            decision = system.act(own, t, x) if system.policy is None else system.decide(own, t, x)
            u, asked = decision[:k], decision[k : 2 * k]
            controls.append(u)
            states.append(system.remembering(model.transition(model.clock(t), dt, x, u, increment), asked))
        return torch.stack(states), torch.stack(controls)

    try:
        states, controls = (part[: chunk.paths] for part in torch.vmap(roll_out)(x0.T, increments))
    except IndexError as error:
        raise InputError(
            f"{model.name} looked beyond the end of a table ({error}). "
            "Keep the index within it, as in table[i.clamp(0, len(table) - 1)]."
        ) from error
    if model.has_bounds or model.sources:
        t = model.clock(times[:-1]).expand(len(states), -1)
        points = (part.transpose(0, 1).flatten(0, 1) for part in (t, model.observe(states[:, :-1]), controls))
        check_points(model, float(dt), *points)
    states = states[..., : len(model.start)]
    if model.events is not None and model.events.absorbing:  # What the control says where the path stopped.
        along = torch.vmap(torch.vmap(system.act), (None, None, 0))
        controls = along(model.tensor(coefficients), times[:-1], states[:, :-1]).nan_to_num(0.0)
    parts = states, controls, increments[: chunk.paths, :, : model.increment_dim]
    return Paths(model.clock(times), *(part.contiguous() for part in parts))


def pilot(system: System, grid: TimeGrid, coefficients: Tensor, count: int = 256) -> Paths:
    """A few paths to look at. They are the same for every seed, and so is whatever is decided from them."""
    model = system.model
    affordable = _CHUNK_NUMBERS / grid.steps / (model.state_dim + model.control_dim + model.noise_dim)
    sample = Sample(model, grid.steps, max(LANES, min(count, int(affordable))), "iid", 0, _PILOT_STREAM)
    return simulate(system, grid, coefficients, sample.chunk(range(sample.rows)))
