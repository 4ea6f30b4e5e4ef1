"""Buy gas when it is cheap, store it, and sell it when it is dear (after Warin, 2012)."""

import math

import torch
from torch import Tensor
from torch.distributions import Normal

from malgpro import checks
from malgpro.problems.discrete import DiscreteProblem
from malgpro.problems.sets import Box


class Storage(DiscreteProblem):
    """The state is the level and the price's log-deviation y′ = 0.99 y + volatility · z.

    The price is (30 + 5 cos 2πt/365 + cos 2πt/7) exp(y), and u is the amount bought in a day. It maximises
    −Σ price · u, with the level in [0, capacity]. Solve it with `DynamicProgramming()`: a schedule ignores the price.

    >>> import malgpro
    >>> round(malgpro.Trainer().evaluate(Storage(horizon=1), [[-10.0]]).objective)
    360
    """

    state_names = ("level", "price deviation")
    control_names = ("purchase",)

    def __init__(
        self,
        capacity: float = 100.0,
        injection: float = 5.0,
        withdrawal: float = 10.0,
        volatility: float = 0.08,
        horizon: int = 365,
    ) -> None:
        self.capacity, self.volatility = (
            checks.positive("capacity", capacity),
            checks.positive("volatility", volatility),
        )
        super().__init__(
            x0=[self.capacity / 2, 0.0],
            horizon=horizon,
            control_dim=1,
            disturbance=Normal(0.0, 1.0),
            constraint=Box(-checks.positive("withdrawal", withdrawal), checks.positive("injection", injection)),
            sense="max",
        )

    def transition(self, t: Tensor, x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        return torch.cat([x[:1] + u, 0.99 * x[1:] + self.volatility * w])

    def stage_cost(self, t: Tensor, x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        return -(30 + 5 * torch.cos(2 * math.pi / 365 * t) + torch.cos(2 * math.pi / 7 * t)) * x[1].exp() * u[0]

    def control_bounds(self, t: Tensor, x: Tensor) -> tuple[Tensor | None, Tensor | None]:
        return -x[:1], self.capacity - x[:1]
