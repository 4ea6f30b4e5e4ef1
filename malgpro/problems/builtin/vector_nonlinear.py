"""The paper's vector experiment 2."""

from collections.abc import Sequence

import torch
from torch import Tensor

from malgpro import checks
from malgpro.problems.base import Problem
from malgpro.problems.sets import Box


class VectorNonlinear(Problem):
    """A nonlinear drift, and one Brownian motion whose effect on both components depends on the control.

    >>> import malgpro
    >>> malgpro.solve(VectorNonlinear(), dt=0.1, tolerance=0.01).control(0.5).shape
    torch.Size([2])
    """

    def __init__(self, x0: Sequence[float] = (-1.0, -1.0), horizon: float = 1.0, bound: float = 1.0) -> None:
        bound = checks.positive("bound", bound)
        super().__init__(x0=checks.vector("x0", x0, 2), horizon=horizon, control_dim=2, constraint=Box(-bound, bound))
        self.state_weights = torch.tensor([1.0, 2.0], dtype=torch.float64)
        self.control_weights = torch.tensor([1.0, 4.0], dtype=torch.float64)
        self.volatility = torch.tensor([0.4, 0.2], dtype=torch.float64)
        self.leverage = torch.tensor([1.0, 2.0], dtype=torch.float64)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        first, second = x.unbind()
        return torch.stack([-first - 2 * second**2 - second**3 / 2, -torch.cos(second)]) + u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (self.volatility + self.leverage * u)[:, None]

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (self.state_weights * x**2 + self.control_weights * u**2).sum()
