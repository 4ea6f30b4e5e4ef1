"""Merton's portfolio problem."""

import torch
from torch import Tensor

from malgpro import checks
from malgpro.problems.base import Problem, is_plain
from malgpro.problems.sets import ConstraintSet

_MARKETS = {"log": (0.08, 0.4, 0.0), "exponential": (0.15, 0.25, 0.05)}


class Merton(Problem):
    """Invest wealth x in assets with the given premiums μ − r, volatilities and correlation, and in cash at `rate`.

    With log utility, u holds shares of wealth and E log x_T is maximised. With exponential utility, u holds amounts
    and E exp(−aversion · x_T) is minimised. Premium, volatility and rate default to 0.08, 0.4 and 0 for the first,
    and to 0.15, 0.25 and 0.05 for the second.

    >>> import malgpro
    >>> share = malgpro.solve(Merton(premium=0.04, volatility=0.4), dt=0.25).control(0.5)
    >>> round(float(share), 2)  # premium / volatility²
    0.25
    """

    state_names = ("wealth",)

    def __init__(
        self,
        utility: str = "log",
        premium: object = None,
        volatility: object = None,
        correlation: object = None,
        rate: float | None = None,
        aversion: float = 1.0,
        x0: float = 1.0,
        horizon: float = 1.0,
        constraint: ConstraintSet | None = None,
    ) -> None:
        market = _MARKETS[checks.one_of("utility", utility, tuple(_MARKETS))]
        premiums = checks.array("premium", market[0] if premium is None else premium)
        volatilities = checks.array("volatility", market[1] if volatility is None else volatility)
        assets = max(premiums.numel(), volatilities.numel())
        super().__init__(
            x0=[checks.positive("x0", x0) if utility == "log" else checks.real("x0", x0)],
            horizon=horizon,
            control_dim=assets,
            correlation=correlation,
            constraint=constraint,
            sense="max" if utility == "log" else "min",
        )
        self.utility = utility
        self.premium = checks.vector("premium", premiums, assets)
        self.volatility = checks.vector("volatility", volatilities, assets)
        self.rate = checks.real("rate", market[2] if rate is None else rate)
        self.aversion = checks.positive("aversion", aversion)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.rate * x + self.premium @ self._amounts(x, u)

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (self.volatility * self._amounts(x, u))[None]

    def terminal_cost(self, x: Tensor) -> Tensor:
        return torch.log(x[0]) if self.utility == "log" else torch.exp(-self.aversion * x[0])

    def optimal_control(self, t: Tensor) -> Tensor | None:
        covariance = torch.diag(self.volatility**2)
        if self.correlation is not None:
            covariance = self.volatility[:, None] * self.correlation * self.volatility
        if not is_plain(self) or torch.linalg.cond(covariance) > 1e12:
            return None
        shares = torch.linalg.solve(covariance, self.premium)
        if self.utility == "log":
            return shares
        return shares / self.aversion * torch.exp(-self.rate * (self.horizon - torch.as_tensor(t, dtype=shares.dtype)))

    def _amounts(self, x: Tensor, u: Tensor) -> Tensor:
        return u * x if self.utility == "log" else u
