"""Reach a level of wealth with the highest probability."""

from torch import Tensor

from malgpro import checks
from malgpro.problems.base import Problem
from malgpro.problems.sets import Box


class Goal(Problem):
    """dx = premium · u x dt + volatility · u x dw with 0 ≤ u ≤ leverage, max P(x_T ≥ target).

    >>> import malgpro
    >>> all_cash = malgpro.Trainer(dt=1.0).evaluate(Goal(), [[0.0]], paths=64)
    >>> all_cash.objective
    0.0
    """

    state_names = ("wealth",)
    control_names = ("share invested",)

    def __init__(
        self,
        premium: float = 0.06,
        volatility: float = 0.2,
        target: float = 1.3,
        leverage: float = 3.0,
        x0: float = 1.0,
        horizon: float = 5.0,
    ) -> None:
        constraint = Box(0, checks.positive("leverage", leverage))
        super().__init__(
            x0=[checks.positive("x0", x0)],
            horizon=horizon,
            control_dim=1,
            noise="diagonal",
            constraint=constraint,
            sense="max",
        )
        self.premium, self.volatility = checks.real("premium", premium), checks.real("volatility", volatility)
        self.target = checks.positive("target", target)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.premium * u * x

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.volatility * u * x

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x[0] >= self.target).to(x.dtype)
