"""Constraints on means as one flat vector: (N, m) along the path, then the terminal inequalities and equalities."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model


class Constraints(NamedTuple):
    """One tensor for each method that constrains a mean. Those that the problem does not define are empty."""

    path_constraints: Tensor  # (N, m), at the end of each step
    terminal_constraints: Tensor
    terminal_equalities: Tensor


class Layout:
    """A component is one entry of what a method returns. Along the path it has a row for each step."""

    def __init__(self, model: Model, steps: int) -> None:
        self.model, self.steps, self.along = model, steps, steps * model.path_count
        self.count = model.path_count + model.terminal_count
        components = torch.arange(self.count)
        self.components = torch.cat([components[: model.path_count].repeat(steps), components[model.path_count :]])
        self.floors = torch.zeros(len(self.components), dtype=torch.float64)  # The lowest multiplier of each row.
        self.floors[self.along + model.inequality_count :] = -math.inf

    def violations(self, means: Tensor) -> Tensor:
        return means.maximum(self.floors).abs()

    def largest(self, values: Tensor) -> Tensor:
        """For each row, the largest of these values within its component. They must not be negative."""
        return values.new_zeros(self.count).scatter_reduce(0, self.components, values, "amax")[self.components]

    def average(self, component: int) -> Tensor:
        """The weights that average one component over its rows."""
        rows = (self.components == component).double()
        return rows / rows.sum()

    def regridded(self, flat: Tensor, steps: int, additive: bool = False) -> Tensor:
        """For another number of steps. Multipliers are `additive`: their sum over time stays the same."""
        path = flat[: self.along].view(self.steps, self.model.path_count)[torch.arange(steps) * self.steps // steps]
        return torch.cat([path.flatten() * (self.steps / steps if additive else 1), flat[self.along :]])

    def by_method(self, grid: TimeGrid, multipliers: Tensor) -> Constraints:
        """Path multipliers become rates, so that they do not depend on Δt."""
        path, *terminal = multipliers.clone().tensor_split([self.along, self.along + self.model.inequality_count])
        return Constraints(path.view(self.steps, self.model.path_count) / grid.dt, *terminal)
