"""A feedback's parameters as one flat vector."""

import copy
import itertools
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from malgpro.controls.networks import corner
from malgpro.controls.policies import READOUT_KNOTS, LinearFeedback, NeuralFeedback, Policy
from malgpro.controls.schedules import interpolate
from malgpro.engines.base import Sums
from malgpro.engines.threads import product
from malgpro.errors import InputError
from malgpro.optimise.variables import Variables
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model


class PolicyVariables(Variables):
    """The engines read the shared parameters from `policy`, so `coefficients` also loads the point into it."""

    policy: Policy
    whole: "PolicyVariables | None" = None

    def __init__(self, model: Model, grid: TimeGrid, policy: Policy) -> None:
        super().__init__(model, grid)
        self.policy, self.kind = policy, type(getattr(policy, "module", policy)).__name__
        if isinstance(policy, LinearFeedback):
            policy.match_steps(model.decisions or grid.steps)
        if "horizon" in model.designs:
            policy.stretch(1.0)  # A policy that cannot is refused now.
        timed = [table.values for table in policy.tables()]
        self.timed, self.parameters = timed, [*timed, *policy.shared()]
        if not self.parameters:
            raise InputError(
                "The control has no parameters to train. Pass an nn.Module that has some, or LinearFeedback(problem); "
                "Trainer.evaluate gives the cost of a fixed control."
            )
        ends = itertools.pairwise(itertools.accumulate((each.numel() for each in self.parameters), initial=0))
        self._places = [(slice(*pair), tuple(each.shape)) for pair, each in zip(ends, self.parameters, strict=True)]
        self.table = (len(timed[0]), model.control_dim) if timed else None
        own = torch.cat([parameter.detach().flatten() for parameter in self.parameters]).to("cpu", torch.float64)
        self.start = torch.cat([own, self.designs.start])
        self.duration = torch.ones_like(self.start)
        for values, part in zip(timed, self.split(self.duration), strict=False):
            part.fill_(grid.horizon / len(values))
        self._spreads_by_grid: dict[TimeGrid, list[np.ndarray | None]] = {}

    def _spreads(self, grid: TimeGrid) -> list[np.ndarray | None]:
        """From each table's knots to the grid's steps. None where they are the same, as they are by default."""
        if grid not in self._spreads_by_grid:
            steps = grid.times[:-1]
            self._spreads_by_grid[grid] = [
                None if len(times) == len(steps) and torch.allclose(times, steps) else _hats(times, steps).numpy()
                for times in (table.times.to(steps) for table in self.policy.tables())
            ]
        return self._spreads_by_grid[grid]

    def time_basis(self, times: Tensor) -> Tensor:
        """The few functions of time that a network's readout is made of, at `times`, as (times, functions)."""
        return _hats(cast(LinearFeedback, self.policy).basis_times.to(self.start), times.to(self.start))

    def on(self, grid: TimeGrid, start: Tensor) -> "PolicyVariables":
        """The same policy, with the same knots, on another grid."""
        variables = copy.copy(self)
        variables.grid, variables.start = grid, start
        return variables

    def narrowed(self, width: int) -> "PolicyVariables":
        """Of the first units of each layer of a network whose readout is zero."""
        narrow = PolicyVariables(self.model, self.grid, cast(NeuralFeedback, self.policy)._narrowed(width))
        narrow.whole = self
        return narrow

    def in_full(self) -> "PolicyVariables":
        return self if self.whole is None else self.whole.on(self.grid, self.widened(self.start))

    def widened(self, point: Tensor) -> Tensor:
        """The point of the whole network that acts the same. Nothing reads its other units."""
        if self.whole is None:
            return point
        wide = torch.cat([self.whole.start[: len(self.whole.start) - self.designs.size], self.designs.of(point)])
        for part, whole in zip(self.split(point), self.whole.split(wide), strict=True):
            whole[: len(part)] = 0
            whole[corner(part)] = part
        return wide

    def accept(self, point: Tensor) -> Tensor:
        """In format version 1 a network's readout did not vary with time. In version 2 the knots followed the grid."""
        if len(point) == len(self.start):
            return point
        offset, gain, *readout = self.timed
        linear, width = offset.numel() + gain.numel(), readout[0][0].numel() if readout else 0
        if len(point) < len(self.start):
            later = point[linear : linear + width].repeat(len(READOUT_KNOTS) - 1)
            return torch.cat([point[:linear], later, point[linear:]])
        knots = len(offset) * (len(point) - len(self.start) + linear) // linear
        *tables, rest = point.split([knots * offset[0].numel(), knots * gain[0].numel(), len(self.start) - linear])
        hats = _hats(torch.arange(knots).double() / knots, torch.arange(len(offset)).double() / len(offset))
        return torch.cat([*((hats @ table.view(knots, -1)).flatten() for table in tables), rest])

    def split(self, point: Tensor) -> list[Tensor]:
        """Views of the point, shaped like the parameters: the tables, then the shared ones."""
        return [point[place].view(shape) for place, shape in self._places]

    def arrays(self, point: Tensor) -> list[np.ndarray]:
        """The same views, for NumPy."""
        flat = point.numpy()
        return [flat[place].reshape(shape) for place, shape in self._places]

    @torch.no_grad()
    def coefficients(self, point: Tensor, factor: int = 1) -> Tensor:
        parts = self.arrays(point)
        for parameter, part in zip(self.parameters, parts, strict=True):
            parameter.copy_(torch.from_numpy(part))
        self.designs.load(point)
        if factor > 1 or not self.timed:
            return self.policy.coefficients(self.model.tensor(self.grid.refined(factor).times[:-1]))
        tables = zip(self._spreads(self.grid), (part.reshape(len(part), -1) for part in parts), strict=False)
        by_step = [table if spread is None else product(spread, table) for spread, table in tables]
        return torch.from_numpy(np.concatenate(by_step, 1))

    def pull_back(self, sums: Sums) -> np.ndarray:
        parts, first, timed = [], 0, 0
        for spread, values in zip(self._spreads(self.grid._replace(steps=len(sums.gradient))), self.timed, strict=True):
            by_step = sums.gradient[:, first : (first := first + values.numel() // len(values)), 0]
            parts.append(by_step if spread is None else product(spread.T, by_step))
            timed += values.numel()
        # What a system shares ahead of the policy's parameters is not trained.
        shared = sums.shared[len(sums.shared) - len(self.start) + timed :, 0]
        return np.concatenate([*parts, shared], axis=None)[None]

    def control(self, point: Tensor) -> nn.Module:
        if self.whole is not None:
            return self.whole.control(self.widened(point))
        self.coefficients(point)
        policy = copy.deepcopy(self.policy).to("cpu", torch.float64)
        # Frozen, its output can be plotted. A user's own module keeps the flags that say what to train.
        return policy.requires_grad_(False) if self.timed else policy

    def returned(self, point: Tensor) -> nn.Module:
        policy = self.control(point)
        if "horizon" in self.designs.named:
            cast(Policy, policy).stretch(self.horizon(point) / self.grid.horizon)
        return policy


def _hats(knots: Tensor, times: Tensor) -> Tensor:
    """The weight of each knot at each time, (times, knots)."""
    return interpolate(knots, torch.eye(len(knots), dtype=knots.dtype), times)
