"""Gallego and van Ryzin's dynamic pricing of a fixed stock."""

import torch
from torch import Tensor

from malgpro import checks
from malgpro.problems.base import Problem


class Pricing(Problem):
    """At the price u one of x items sells at the rate demand · exp(−elasticity · u). Max E ∫ u · rate dt.

    >>> import malgpro
    >>> sale = malgpro.Trainer().evaluate(Pricing(), [[0.5]], paths=1024)
    >>> round(sale.objective, 1), sale.states[0, -1].item()  # So cheap that all five sell.
    (2.5, 0.0)
    """

    state_names = ("items left",)
    control_names = ("price",)

    def __init__(self, items: int = 5, demand: float = 20.0, elasticity: float = 1.0, horizon: float = 1.0) -> None:
        super().__init__(x0=[checks.whole("items", items)], horizon=horizon, control_dim=1, sense="max")
        self.demand, self.elasticity = checks.positive("demand", demand), checks.positive("elasticity", elasticity)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def jump_rate(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.demand * torch.exp(-self.elasticity * u) * (x > 0)

    def jump(self, t: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        return -x.new_ones(1, 1)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u @ self.jump_rate(t, x, u)
