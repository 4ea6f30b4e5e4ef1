"""Options that may be exercised on equally spaced dates. A stage is the time from one date to the next."""

import math

import torch
from torch import Tensor
from torch.distributions import Normal

from malgpro import checks
from malgpro.problems.discrete import DiscreteProblem


class _Bermudan(DiscreteProblem):
    """Independent prices with dx = (rate − dividend) x dt + volatility · x dw, stepped exactly."""

    def __init__(
        self,
        spots: list[float],
        strike: float,
        rate: float,
        dividend: float,
        volatility: float,
        years: float,
        dates: int,
    ) -> None:
        self.strike, self.volatility = checks.real("strike", strike), checks.positive("volatility", volatility)
        self.rate, self.dividend = checks.real("rate", rate), checks.real("dividend", dividend)
        self.period = checks.positive("maturity", years) / checks.whole("dates", dates)
        noise, factor = Normal(torch.zeros(len(spots), dtype=torch.float64), 1.0), math.exp(-self.rate * self.period)
        super().__init__(x0=spots, horizon=dates, control_dim=0, disturbance=noise, discount_factor=factor, sense="max")

    def transition(self, t: Tensor, x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        growth = (self.rate - self.dividend - self.volatility**2 / 2) * self.period
        return x * torch.exp(growth + self.volatility * math.sqrt(self.period) * w)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return self.stopping_cost(x.new_tensor(self.horizon), x)


class Put(_Bermudan):
    """The right to sell one share for the strike (Longstaff and Schwartz, 2001).

    >>> import malgpro
    >>> round(malgpro.solve(Put(dates=5)).objective, 1)
    4.4
    """

    state_names = ("price",)

    def __init__(
        self,
        x0: float = 36.0,
        strike: float = 40.0,
        rate: float = 0.06,
        volatility: float = 0.2,
        maturity: float = 1.0,
        dates: int = 50,
    ) -> None:
        super().__init__([checks.positive("x0", x0)], strike, rate, 0.0, volatility, maturity, dates)

    def stopping_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return (self.strike - x[0]).relu()


class MaxCall(_Bermudan):
    """The right to buy the dearest of `dim` shares for the strike (Becker, Cheridito and Jentzen, 2019).

    >>> import malgpro
    >>> round(malgpro.solve(MaxCall(dim=1, dates=3)).objective)
    8
    """

    def __init__(
        self,
        dim: int = 2,
        x0: float = 100.0,
        strike: float = 100.0,
        rate: float = 0.05,
        dividend: float = 0.1,
        volatility: float = 0.2,
        maturity: float = 3.0,
        dates: int = 9,
    ) -> None:
        spots = [checks.positive("x0", x0)] * checks.whole("dim", dim, high=checks.MAX_DIMENSION)
        super().__init__(spots, strike, rate, dividend, volatility, maturity, dates)

    def stopping_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return (x.amax() - self.strike).relu()
