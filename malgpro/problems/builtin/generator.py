"""Switch a generator on and off as the price of power moves."""

import math

import torch
from torch import Tensor
from torch.distributions import Normal

from malgpro import checks
from malgpro.problems.discrete import DiscreteProblem
from malgpro.problems.sets import Box


class Generator(DiscreteProblem):
    """The state is whether it ran in the last hour, and the price's deviation y′ = 0.8 y + z. It starts off.

    The controls are whether to run, and the output q between 0.4 and 1. An hour of running earns
    (2 + 3 sin 2πt/24 + 2y) q − 2q² − 0.5, and each start costs `start_cost`.

    >>> import malgpro
    >>> round(malgpro.Trainer().evaluate(Generator(horizon=1), [[1.0, 0.5]]).objective, 1)
    -4.0
    """

    state_names = ("was on", "price deviation")
    control_names = ("on", "output")

    def __init__(self, start_cost: float = 4.0, horizon: int = 48) -> None:
        self.start_cost = checks.real("start_cost", start_cost)
        allowed = Box([0, 0.4], [1, 1], integer=[True, False])
        super().__init__(
            x0=[0.0, 0.0], horizon=horizon, control_dim=2, disturbance=Normal(0.0, 1.0), constraint=allowed, sense="max"
        )

    def transition(self, t: Tensor, x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        return torch.cat([u[:1], 0.8 * x[1:] + w])

    def stage_cost(self, t: Tensor, x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        price, (running, output) = 2 + 3 * torch.sin(2 * math.pi / 24 * t) + 2 * x[1], u
        return running * (price * output - 2 * output**2 - 0.5 - self.start_cost * (1 - x[0]))
