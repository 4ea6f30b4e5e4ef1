"""Almgren and Chriss's optimal execution."""

import math

import torch
from torch import Tensor

from malgpro import checks
from malgpro.problems.base import Problem
from malgpro.problems.risk import MeanVariance
from malgpro.problems.sets import Budget


class Execution(Problem):
    """Sell `shares` at the rate u. The state is the holding q and the cost c so far.

    dq = −u dt, dc = impact · u² dt − √variance · q dw, ∫u dt = shares, min E c_T + aversion · Var c_T.

    >>> best = Execution().optimal_control(torch.tensor(0.0))  # The risk of holding makes it sell early.
    >>> round(float(best))
    120000
    """

    state_names = ("holding", "cost so far")
    control_names = ("rate of sale",)

    def __init__(
        self,
        shares: float = 5e5,
        horizon: float = 60.0,
        impact: float = 2.5e-6,
        variance: float = 0.144,
        aversion: float = 1e-6,
    ) -> None:
        self.shares = checks.positive("shares", shares)
        super().__init__(
            x0=[shares, 0.0],
            horizon=horizon,
            control_dim=1,
            constraint=Budget(shares, low=0.0),
            risk=MeanVariance(checks.positive("aversion", aversion)),
        )
        self.impact = checks.positive("impact", impact)
        self.variance = checks.positive("variance", variance)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.cat([-u, self.impact * u**2])

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.stack([torch.zeros_like(x[:1]), -math.sqrt(self.variance) * x[:1]])

    def terminal_cost(self, x: Tensor) -> Tensor:
        return x[1]

    def optimal_control(self, t: Tensor) -> Tensor | None:
        """X κ cosh κ(T − t) / sinh κT, written so that a large κT does not overflow."""
        uncapped = isinstance(self.constraint, Budget) and self.constraint.box.high.isinf().all()
        if not (uncapped and isinstance(self.risk, MeanVariance) and self.risk.weight > 0):
            return None
        t = torch.as_tensor(t, dtype=torch.float64).reshape(1)
        urgency = math.sqrt(self.risk.weight * self.variance / self.impact)
        profile = torch.exp(-urgency * t) + torch.exp(-urgency * (2 * self.horizon - t))
        return self.shares * urgency * profile / -math.expm1(-2 * urgency * self.horizon)
