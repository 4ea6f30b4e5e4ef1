"""Constraints on means under noisy steps: the method of multipliers, with each batch's violation fed to the next.

The gradient is taken with μ = max(floor, λ + ρ c), and λ follows μ slowly. Each ρ is measured, so units do not matter.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from malgpro.optimise.lbfgs import Map
from malgpro.optimise.objective import Estimate, Objective
from malgpro.optimise.scale import constraint_scales

_STRENGTH = 4  # The penalty's curvature along a constraint's gradient, as a multiple of the objective's.
_FOLLOWING = 0.04  # The share of the way from λ to μ in each step.
_PROBE = 0.1  # Of a constraint's scale or violation: by how much a probe moves it.


class Multipliers:
    STATE = ("values", "rho", "means", "scales")

    def __init__(self, objective: Objective) -> None:
        self.objective, self.layout = objective, objective.layout
        self.values = self.rho = self.means = self.scales = torch.zeros_like(self.layout.floors)

    def at(self, means: Tensor) -> Tensor:
        """μ"""
        return torch.maximum(self.values + self.rho * means, self.layout.floors)

    @property
    def current(self) -> Tensor:
        """μ at the last batch's means."""
        return self.at(self.means) if self.layout.count else self.values

    def penalty(self, means: Tensor) -> float:
        """Σ (μ² − λ²) / 2ρ, which the objective gains in the augmented Lagrangian."""
        residuals = torch.maximum(
            means, ((self.layout.floors - self.values) / self.rho).nan_to_num(-torch.inf, 0, -torch.inf)
        )
        return float((self.values + self.rho * residuals / 2) @ residuals)

    def follow(self, means: Tensor) -> None:
        self.values, self.means = torch.lerp(self.values, self.at(means), _FOLLOWING), means

    def unmeasured(self, means: Tensor) -> bool:
        return bool((self.layout.violations(means) * (self.rho == 0)).any())

    def measure(self, point: Tensor, estimate: Callable[[Tensor, Tensor], Estimate], precondition: Map) -> None:
        """Set ρ for each component that binds, from what it costs to move the policy along its gradient."""
        layout = self.layout
        if not layout.count:
            return
        self.scales, here = constraint_scales(self.objective, point), estimate(point, self.values)
        binding, rho = (
            (self.values != 0) | (layout.violations(here.means) + layout.violations(self.means) > 0),
            self.rho.clone(),
        )
        for component in layout.components[binding].unique().tolist():
            own = layout.components == component
            weights = (own & binding) / (own & binding).sum().double()
            size = float(torch.maximum(self.scales, layout.violations(here.means))[own].max())
            unit = (abs(here.objective) + here.spread or 1.0) / size
            slope = (estimate(point, self.values + unit * weights).gradient - here.gradient) / unit
            direction = precondition(slope)
            move = direction * (-_PROBE * size / (slope @ direction))
            bend = float((estimate(point + move.nan_to_num(0, 0, 0), self.values).gradient - here.gradient) @ move)
            # Where the Lagrangian is flat, the multiplier or the objective itself must give the scale.
            least = max(abs(float(self.values[own].sum())), _PROBE * unit * (not bend > 0)) / size
            curvature = max(bend / (_PROBE * size) ** 2, least) if bend > 0 else least
            rho[own] = _STRENGTH * curvature * float(weights.max())
        self.rho = rho
