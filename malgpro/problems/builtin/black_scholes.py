"""The paper's scalar experiment 1."""

import torch
from torch import Tensor

from malgpro import checks
from malgpro.errors import InputError
from malgpro.problems.base import Problem, is_plain


class BlackScholes(Problem):
    """dx = u x dt + σ x dw, min ½ E ∫ (x − x*)² + u² dt, with a target x* that makes the answer explicit.

    >>> import malgpro
    >>> round(malgpro.solve(BlackScholes(), dt=0.1).objective, 2)
    0.5
    """

    def __init__(self, sigma: float = 0.01, x0: float = 1.0, horizon: float = 1.0) -> None:
        super().__init__(x0=[checks.positive("x0", x0)], horizon=horizon, control_dim=1, noise="diagonal")
        self.sigma = checks.real("sigma", sigma)
        if x0 * horizon**2 >= 2:
            raise InputError(f"The target of black_scholes has a pole unless x0·horizon² < 2; got {x0 * horizon**2}.")

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u * x

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.sigma * x

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        target = (torch.exp(self.sigma**2 * t) - (self.horizon - t) ** 2) * self._optimal_mean(t) + 1
        return 0.5 * ((x - target) ** 2 + u**2).sum()

    def optimal_control(self, t: Tensor) -> Tensor | None:
        return (self.horizon - t) * self._optimal_mean(t) if is_plain(self) else None

    def _optimal_mean(self, t: Tensor) -> Tensor:
        assert isinstance(self.x0, Tensor)
        return 1 / (1 / self.x0 - self.horizon * t + t**2 / 2)
