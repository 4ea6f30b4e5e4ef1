"""The swing-up of a pole on a cart."""

import math

import torch
from torch import Tensor

from malgpro import checks
from malgpro.problems.base import Problem
from malgpro.problems.sets import Box

_GRAVITY = 9.81


class CartPole(Problem):
    """Swing the pole from hanging to upright with the least ∫u² dt, while the cart moves by `distance` (Kelly, 2017).

    The state is (position, angle, velocity, angular velocity). It starts at zero, and its mean must end at
    (distance, π, 0, 0). u is the force on the cart, and `sigma` the volatility of both velocities.

    >>> problem = CartPole(sigma=0.01)
    >>> problem.drift(torch.tensor(0.0), torch.zeros(4), torch.ones(1)).tolist()
    [0.0, 0.0, 1.0, -2.0]
    """

    state_names = ("position", "angle", "velocity", "angular velocity")
    control_names = ("force",)

    def __init__(
        self,
        sigma: float = 0.0,
        cart_mass: float = 1.0,
        pole_mass: float = 0.3,
        length: float = 0.5,
        distance: float = 1.0,
        max_force: float = 20.0,
        horizon: float = 2.0,
    ) -> None:
        limit = checks.positive("max_force", max_force)
        super().__init__(x0=[0.0] * 4, horizon=horizon, control_dim=1, constraint=Box(-limit, limit))
        self.sigma, self.distance = checks.real("sigma", sigma), checks.real("distance", distance)
        self.cart_mass = checks.positive("cart_mass", cart_mass)
        self.pole_mass = checks.positive("pole_mass", pole_mass)
        self.length = checks.positive("length", length)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        _, angle, velocity, spin = x.unbind()
        sin, cos = angle.sin(), angle.cos()
        push = u[0] + self.pole_mass * sin * (self.length * spin**2 + _GRAVITY * cos)
        acceleration = push / (self.cart_mass + self.pole_mass * sin**2)
        return torch.stack([velocity, spin, acceleration, -(acceleration * cos + _GRAVITY * sin) / self.length])

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.sigma * t.new_tensor([[0, 0], [0, 0], [1, 0], [0, 1]])

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u[0] ** 2

    def terminal_equalities(self, x: Tensor) -> Tensor:
        return torch.stack([x[0] - self.distance, x[1] - math.pi, x[2], x[3]])
