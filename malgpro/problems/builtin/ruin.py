"""Keep a reserve from running out."""

import torch
from torch import Tensor

from malgpro import checks
from malgpro.problems.base import Problem
from malgpro.problems.boundaries import Absorbing


class Ruin(Problem):
    """dx = u dt + σ dw until x reaches 0, min E ∫ ½ u² dt + penalty · P(it does).

    >>> import malgpro
    >>> unaided = malgpro.Trainer(dt=0.25).evaluate(Ruin(), [[0.0]])
    >>> round(unaided.objective, 1)
    0.3
    """

    state_names = ("reserve",)

    def __init__(self, sigma: float = 0.5, penalty: float = 1.0, x0: float = 0.5, horizon: float = 1.0) -> None:
        start = [checks.real("x0", x0)]
        super().__init__(x0=start, horizon=horizon, control_dim=1, noise="diagonal", boundary=Absorbing(low=0))
        self.sigma, self.penalty = checks.real("sigma", sigma), checks.real("penalty", penalty)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.full_like(x, self.sigma)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return 0.5 * u[0] ** 2

    def exit_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.full_like(t, self.penalty)
