"""The augmented Lagrangian for constraints on means."""

import math
from typing import Any

import torch
from torch import Tensor

from malgpro.optimise.objective import Estimate
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model
from malgpro.training.result import Constraints

_FUTILE_UPDATES = 5


def floors(model: Model, steps: int) -> Tensor:
    """The lowest multiplier of each flat constraint: 0 for an inequality, −∞ for an equality."""
    lowest = torch.zeros(steps * model.path_count + model.terminal_count, dtype=torch.float64)
    lowest[steps * model.path_count + model.inequality_count :] = -math.inf
    return lowest


def violations(model: Model, steps: int, means: Tensor) -> Tensor:
    return torch.maximum(means, floors(model, steps)).abs()


class Multipliers:
    """The penalty is Σ (μ² − λ²) / 2ρ, where μ = max(floor, λ + ρ c) is the price of the mean c.

    Each ρ is one strength divided by the square of its constraint's size, so the units do not matter.
    """

    def __init__(self, model: Model, grid: TimeGrid, pathwise: bool) -> None:
        # Only a pathwise gradient can steer a sample's own mean more closely than its standard error.
        self.slack = 0.1 if pathwise else 1.0
        self.model, self.grid, self.floors = model, grid, floors(model, grid.steps)
        self.along = grid.steps * model.path_count
        self.values, self.sizes = torch.zeros_like(self.floors), torch.zeros_like(self.floors)
        self.strength, self.residual, self.futile = 0.0, math.inf, 0

    @property
    def infeasible(self) -> bool:
        return self.futile >= _FUTILE_UPDATES

    @property
    def units(self) -> Tensor:
        return torch.where(self.sizes > 0, self.sizes, 1.0)

    @property
    def rho(self) -> Tensor:
        rho = self.strength / self.units**2
        rho[: self.along] /= self.grid.steps
        return rho

    def prices(self, means: Tensor) -> Tensor:
        return torch.maximum(self.values + self.rho * means, self.floors)

    def __call__(self, means: Tensor) -> float:
        if self.strength == 0:
            return 0.0
        shift = self._shift(means)
        return float((self.values + self.rho * shift / 2) @ shift)

    def begin(self, estimate: Estimate, cost: float) -> None:
        """Switch the penalty on, so that a typical violation is worth ten times `cost`."""
        self.strength = 10 * cost
        self._measure(estimate)

    def unmet(self, estimate: Estimate) -> float:
        """How far feasibility and complementarity are from holding, beyond noise and relative to each size."""
        return float(
            ((self._shift(estimate.means).abs() - self.slack * estimate.errors) / self.units).max().clamp(min=0)
        )

    def noise(self, estimate: Estimate) -> float:
        """The largest relative standard error among the constraints that bind."""
        return float((estimate.errors / self.units * (estimate.prices != 0)).max())

    def update(self, estimate: Estimate, moved: bool) -> bool:
        """Take the prices as multipliers. Returns whether the penalty had to be stiffened."""
        residual = self.unmet(estimate)
        progress, self.residual, self.values = residual / self.residual, residual, estimate.prices
        self.futile = self.futile + 1 if progress > 0.99 and (not moved or self.strength > 1e60) else 0
        self.strength *= 100 if progress > 0.9 else 10 if progress > 0.25 else 1
        if not self.sizes.all():
            self._measure(estimate)
        return progress > 0.25

    def named(self, prices: Tensor) -> Constraints:
        """Path multipliers become rates, so that they do not depend on Δt."""
        model = self.model
        counts = [self.along, model.inequality_count, model.terminal_count - model.inequality_count]
        path, inequalities, equalities = prices.split(counts)
        return Constraints(
            path.view(self.grid.steps, model.path_count) / self.grid.dt, inequalities.clone(), equalities.clone()
        )

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("values", "sizes", "strength", "residual", "futile")}

    def _shift(self, means: Tensor) -> Tensor:
        """(μ − λ) / ρ, without the cancellation."""
        return torch.maximum(means, (self.floors - self.values) / self.rho)

    def _measure(self, estimate: Estimate) -> None:
        sizes = estimate.sizes.clone()
        if self.along:
            path = sizes[: self.along].view(self.grid.steps, -1)
            path[:] = path.amax(0)
        self.sizes = torch.where(self.sizes > 0, self.sizes, sizes)
