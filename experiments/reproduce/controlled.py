"""A problem of any dimension whose diffusion depends on the control, so that the Malliavin term is not zero."""

import torch
from torch import Tensor

import malgpro


class ControlledDiffusion(malgpro.Problem):
    """dxᵢ = (uᵢ − xᵢ/4 + 0.2 sin xᵢ₋₁) dt + (0.2 + xᵢ/5 + uᵢ/2) dwᵢ on a ring, from all ones.

    The cost is E[∫ ‖x‖²/4 + ‖u‖² dt + ‖x_T‖²/2], with T = 1.
    """

    def __init__(self, dim: int) -> None:
        super().__init__(x0=[1.0] * dim, horizon=1.0, control_dim=dim, noise="diagonal")

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u - x / 4 + 0.2 * torch.sin(x.roll(1))

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return 0.2 + x / 5 + u / 2

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (x**2).sum() / 4 + (u**2).sum()

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x**2).sum() / 2
