"""The Hamilton–Jacobi–Bellman example of Han, Jentzen and E."""

import math

import torch
from torch import Tensor

from malgpro import checks
from malgpro.problems.base import Problem


class HJB(Problem):
    """dx = 2u dt + √2 dw from 0, min E[∫ ‖u‖² dt + log((1 + ‖x_T‖²) / 2)]. Only feedback beats doing nothing.

    >>> import malgpro
    >>> idle = malgpro.Trainer(dt=0.5).evaluate(HJB(), [[0.0] * 100], paths=1024)
    >>> round(idle.objective, 1)
    4.6
    """

    def __init__(self, dim: int = 100, horizon: float = 1.0) -> None:
        dim = checks.whole("dim", dim, high=checks.MAX_DIMENSION)
        super().__init__(x0=[0.0] * dim, horizon=horizon, control_dim=dim, noise="diagonal")
        self.volatility = torch.full((dim,), math.sqrt(2), dtype=torch.float64)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return 2 * u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.volatility

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (u * u).sum()

    def terminal_cost(self, x: Tensor) -> Tensor:
        return torch.log((1 + (x * x).sum()) / 2)
