"""The controlled Van der Pol oscillator."""

from collections.abc import Sequence

import torch
from torch import Tensor

from malgpro import checks
from malgpro.problems.base import Problem


class VanDerPol(Problem):
    """dx = (x₁, (1 − x₀²) x₁ − x₀ + u) dt + σ dw, min ½ E ∫ ‖x‖² + u² dt.

    >>> import malgpro
    >>> round(malgpro.solve(VanDerPol(sigma=0.0)).objective, 2)
    1.05
    """

    state_names = ("position", "velocity")
    control_names = ("force",)

    def __init__(self, sigma: float = 0.1, x0: Sequence[float] = (1.0, 0.0), horizon: float = 2.0) -> None:
        super().__init__(x0=checks.vector("x0", x0, 2), horizon=horizon, control_dim=1, noise="diagonal")
        self.sigma = checks.real("sigma", sigma)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        position, velocity = x.unbind()
        return torch.stack([velocity, (1 - position**2) * velocity - position + u[0]])

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return t.new_full((2,), self.sigma)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return 0.5 * ((x**2).sum() + u[0] ** 2)
