"""The paper's vector experiment 1."""

import math

import torch
from torch import Tensor

from malgpro import checks
from malgpro.problems.base import Problem, is_plain


class VectorTracking(Problem):
    """dx = (u − t/2) 1 dt + σ dw in three dimensions, min ½ E ∫ (x − x*)ᵀ C (x − x*) + u² dt.

    >>> import malgpro
    >>> round(malgpro.solve(VectorTracking(), dt=0.1).objective, 1)
    9.2
    """

    def __init__(self, sigma: float = 1.0, horizon: float = 1.0) -> None:
        super().__init__(x0=[-1.0, -1.0, -1.0], horizon=horizon, control_dim=1, noise="diagonal")
        self.sigma = checks.real("sigma", sigma)
        self.weights = torch.tensor([3.0, 1.0, 2.0], dtype=torch.float64)
        self.offsets = torch.tensor([-0.5, 0.0, 1.0], dtype=torch.float64)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (u - t / 2).expand(3)

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.full_like(self.weights, self.sigma)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        target = 3 * self.horizon * t - t**2 / 2 + self.offsets
        return 0.5 * ((self.weights * (x - target) ** 2).sum() + u[0] ** 2)

    def optimal_control(self, t: Tensor) -> Tensor | None:
        """The paper's formula, with its 2.5 read as 2.5 T so that it holds for every horizon."""
        if not is_plain(self):
            return None
        t, end, rate = torch.as_tensor(t, dtype=torch.float64), self.horizon, math.sqrt(6)
        layer = 2.5 * end * torch.cosh(rate * t) + rate * torch.sinh(rate * (t - end))
        return (3 * end - t / 2 - layer / math.cosh(rate * end)).reshape(1)
