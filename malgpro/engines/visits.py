"""Run an engine on a few paths, and take each of their steps again with PyTorch alone.

Every step starts from the engine's own state and adjoint, so roundings do not build up, and all are taken at once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.base import Engine, Job, unpack
from malgpro.inspection.fidelity import Points
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid
from malgpro.sde.noise import Sample
from malgpro.sde.steps import End, Step, StepInputs, derivative, derivatives, dot

FAULTS = IndexError, torch.linalg.LinAlgError  # Of a model: an index beyond a table, or a singular matrix.
_STREAM = 2**31 + 1
_BLOCK_NUMBERS = 3e6  # What PyTorch may compute at a time.
# PyTorch rounds where a problem has float32 constants, and a kernel where it has a network.
TOLERANCES = {torch.float64: 1e-6, torch.float32: 2e-4}
_NUDGE = 0.1  # Of the tolerance: how far the inputs are moved to see what roundings can do.
_CANCELLATION = 1e3  # In roundings of the largest entry: what may be left of terms that cancel in any other.


class Outcome(NamedTuple):
    """Of P paths of N steps. The last two are empty if no derivative is compared."""

    moves: Tensor  # (N, P, n)
    costs: Tensor  # (1, P, 1)
    path: Tensor  # (N, P, m): the constraints
    terminal: Tensor  # (1, P, q)
    adjoints: Tensor  # (N + 1, P, n)
    gradient: Tensor  # (N, P, r)


class Visit:
    """One row of paths under one control."""

    def __init__(self, engine: Engine, grid: TimeGrid, coefficients: Tensor, gradient: bool) -> None:
        model, self.system, self.grid, self.gradient = engine.model, engine.system, grid, gradient
        engine.rows_per_chunk(grid.steps)  # It refuses a grid that is too large.
        self.coefficients, n = model.tensor(coefficients).detach(), model.state_dim
        chunk = Sample(model, grid.steps, LANES, "iid", 0, _STREAM).chunk(range(1))
        multipliers = np.ones((grid.steps, model.path_count)), np.ones(model.terminal_count)
        task = engine.prepare(Job(grid, self.coefficients, gradient, *multipliers))
        record = np.zeros((grid.steps + 1, 2 * n, LANES))
        with np.errstate(all="ignore"):
            sums = task.finish(*task.run(chunk, None, record))
        self.states, self.adjoints = model.tensor(record).mT.split(n, -1)
        self.noise = unpack(model, grid.steps, chunk)[1].mT
        # Other estimators have the pathwise gradient only as their mean, and under feedback the paths are added up.
        self.by_path = gradient and engine.estimator.pathwise and self.system.policy is None
        nothing = self.states[:1, :, :0]
        self.outcome = Outcome(
            self.states.diff(dim=0),
            model.tensor(sums.costs)[..., None],
            model.tensor(sums.path[:, : model.path_count]).mT,
            model.tensor(sums.terminal[None, : model.terminal_count]).mT,
            self.adjoints if gradient else nothing,
            model.tensor(sums.gradient).mT if self.by_path else nothing,
        )

    @torch.no_grad()
    def points(self, count: int) -> Points:
        """Some of the arguments that the user's methods get on these paths, from the first step to the last."""
        model, steps = self.system.model, self.grid.steps
        step, path = torch.linspace(0, steps - 1, count).round().long(), torch.arange(count) % LANES
        after = step + torch.arange(count) % 2  # Costs are charged at both ends of a step.
        times = model.tensor(self.grid.times)
        u = torch.vmap(self.system.act)(self.coefficients[step], times[step], self.states[step, path])
        x, end = (torch.vmap(model.observe)(states) for states in (self.states[after, path], self.states[-1]))
        kept = x.isfinite().all(1) & u.isfinite().all(1)
        return Points(model.clock(times[after])[kept], x[kept], u[kept], end[end.isfinite().all(1)])

    def agrees(self, precision: torch.dtype) -> bool:
        """Whether PyTorch finds what the engine found, wherever it finds a number."""
        tolerance, limits = TOLERANCES[precision], torch.finfo(precision)
        # A path that is blowing up overflows sooner or later, as it happens to round.
        tame = ~(self.states.abs() > math.sqrt(limits.max) / 2**20).any(2).any(0)
        present = [index for index, part in enumerate(self.outcome) if part.numel()]
        try:
            expected = self._retaken()
        except FAULTS:  # A kernel gives NaN there, and the fit then says why.
            return not self.outcome.costs.isfinite().all()
        errors, allowed = [], []
        for ours, theirs in ((self.outcome[index], expected[index]) for index in present):
            counted = theirs.isfinite() & tame[:, None]
            errors.append(torch.where(counted, (ours - theirs).abs(), 0.0))
            size = torch.where(counted, theirs.abs(), 0.0)
            floor = _CANCELLATION * torch.finfo(size.dtype).eps * size.max()
            allowed.append(tolerance * _with_mean(size) + floor)
        allowed[0] += 4 * torch.finfo(self.states.dtype).eps * self.states[1:].abs().nan_to_num(0.0, 0.0)
        if all((error <= bound).all() for error, bound in zip(errors, allowed, strict=True)):
            return True
        # Terms may cancel, as at an optimum. Both nudges go the same way, so a jump at the point itself is no excuse.
        try:
            near, far = (self._retaken(factor * _NUDGE * tolerance) for factor in (1, 2))
        except FAULTS:
            return False
        slack = (_with_mean((near[index] - far[index]).abs().nan_to_num(0.0, 0.0)) / _NUDGE for index in present)
        return all((error <= bound + more).all() for error, bound, more in zip(errors, allowed, slack, strict=True))

    def _retaken(self, nudge: float = 0.0) -> Outcome:
        """With every input moved by up to this share of itself."""
        system, model, steps = self.system, self.system.model, self.grid.steps
        given = [self.states, self.adjoints, self.coefficients[:, None].expand(-1, LANES, -1)]
        if nudge:
            random = np.random.default_rng(0)
            given = [part * model.tensor(1 + nudge * random.uniform(-1, 1, part.shape)) for part in given]
        states, adjoints, coefficients = given
        times, dt = model.tensor(self.grid.times)[:, None].expand(-1, LANES), model.tensor(self.grid.dt)
        numbers = system.size + coefficients.shape[-1] + model.state_dim**2 * (model.scheme.name == "implicit")
        size, blocks = max(1, int(_BLOCK_NUMBERS / (LANES * numbers))), []
        with torch.set_grad_enabled(self.gradient):
            for start in range(0, steps, size):
                t, t_next, own, x, noise, p = (
                    part[start : start + size].flatten(0, 1)
                    for part in (times[:-1], times[1:], coefficients, states[:-1], self.noise, adjoints[1:])
                )
                own, ones = own.detach().requires_grad_(), x.new_ones(model.path_count)
                step = Step(system, StepInputs(t, t_next, dt, own, x, noise, ones, None, None), _over)
                slopes = [x[:, :0]] * 2
                if self.gradient:
                    slopes = derivatives(step.lagrangian + dot(p, step.next_state), [step.x, own])
                parts = step.next_state - x, step.cost, _or_empty(step.constraints, x), *slopes
                blocks.append([part.detach().unflatten(0, (-1, LANES)) for part in parts])
            end = End(model, states[-1], states.new_ones(model.terminal_count), None, _over)
            last = derivative(end.lagrangian, end.x)[None] if self.gradient else None
        moves, costs, path, before, gradient = map(torch.cat, zip(*blocks, strict=True))
        total = costs.sum(0) + end.cost.detach() + 0 * states.sum((0, 2))  # A NaN in a state spoils its path.
        nothing = states[:1, :, :0]
        return Outcome(
            moves,
            total[None, :, None],
            path,
            _or_empty(end.constraints, end.x).detach()[None],
            nothing if last is None else torch.cat([before, last]),
            gradient if self.by_path else nothing,
        )


def _over(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """All points share the length of a step."""
    return torch.vmap(function, tuple(0 if tensor.ndim else None for tensor in tensors))(*tensors)


def _or_empty(constraints: Tensor | None, x: Tensor) -> Tensor:
    return x[:, :0] if constraints is None else constraints


def _with_mean(sizes: Tensor) -> Tensor:
    """An entry may be small by chance, so the usual size of its component counts too."""
    return sizes + sizes.mean((0, 1))
