"""Merton's portfolio problem with an asset that can crash."""

import torch
from torch import Tensor

from malgpro import checks
from malgpro.problems.base import Problem
from malgpro.problems.sets import Box


class Crash(Problem):
    """dx = premium · u x dt + volatility · u x dw with 0 ≤ u ≤ 1, max E log x_T.

    At the given `rate` the asset's price is multiplied by exp(mean + spread · z), for a standard normal z.

    >>> import malgpro
    >>> all_in = malgpro.Trainer(dt=0.25).evaluate(Crash(), [[1.0]])
    >>> abs(all_in.objective) < 0.005  # The crashes take the whole premium.
    True
    """

    state_names = ("wealth",)
    control_names = ("share invested",)

    def __init__(
        self,
        premium: float = 0.12,
        volatility: float = 0.2,
        rate: float = 0.5,
        mean: float = -0.2,
        spread: float = 0.1,
        x0: float = 1.0,
        horizon: float = 1.0,
    ) -> None:
        start = [checks.positive("x0", x0)]
        super().__init__(x0=start, horizon=horizon, control_dim=1, noise="diagonal", constraint=Box(0, 1), sense="max")
        self.premium, self.volatility = checks.real("premium", premium), checks.real("volatility", volatility)
        self.rate = checks.real("rate", rate)
        self.mean, self.spread = checks.real("mean", mean), checks.real("spread", spread)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.premium * u * x

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.volatility * u * x

    def jump_rate(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.full_like(x, self.rate)

    def jump(self, t: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        return (u * x * (torch.exp(self.mean + self.spread * z) - 1))[:, None]

    def terminal_cost(self, x: Tensor) -> Tensor:
        return torch.log(x[0])
