"""Problems that control engineers bring, and two with a Design."""

import torch

from malgpro import Box, Problem
from malgpro.problems.design import Design


class Obstacle(Problem):
    """The straight line through the obstacle is a saddle."""

    def __init__(self):
        super().__init__(x0=[-1.0, 0.0], horizon=1.0, control_dim=2, noise="diagonal")

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x, u):
        return torch.full_like(x, 0.02)

    def running_cost(self, t, x, u):
        return 0.5 * (u**2).sum()

    def path_constraints(self, t, x, u):
        return (0.25 - (x**2).sum())[None]

    def terminal_equalities(self, x):
        return torch.stack([x[0] - 1, x[1]])


class Pendulum(Problem):
    def __init__(self, sigma=0.05):
        super().__init__(x0=[0.0, 0.0], horizon=4.0, control_dim=1, noise="diagonal", constraint=Box(-5, 5))
        self.sigma = torch.tensor([0.0, sigma])

    def drift(self, t, x, u):
        return torch.stack([x[1], u[0] - 9.81 * x[0].sin() - 0.1 * x[1]])

    def diffusion(self, t, x, u):
        return self.sigma

    def running_cost(self, t, x, u):
        return 0.01 * u[0] ** 2

    def terminal_cost(self, x):
        return 10 * (1 + x[0].cos()) + 0.1 * x[1] ** 2


class Car(Problem):
    def __init__(self):
        limits = Box([-8000, -0.5], [4000, 0.5])
        super().__init__(x0=[1000, 2000, 0, 20], horizon=10.0, control_dim=2, noise="diagonal", constraint=limits)

    def drift(self, t, x, u):
        heading, speed = x[2], x[3]
        turning, accelerating = speed * u[1].tan() / 2.7, (u[0] - 0.4 * speed**2) / 1500
        return torch.stack([speed * heading.cos(), speed * heading.sin(), turning, accelerating])

    def diffusion(self, t, x, u):
        return torch.zeros_like(x)

    def running_cost(self, t, x, u):
        return (x[1] - 2003.5) ** 2 + (x[3] - 28) ** 2 + 1e-6 * u[0] ** 2 + 1000 * u[1] ** 2


class Consumption(Problem):
    def __init__(self):
        super().__init__(x0=[10.0], horizon=10.0, control_dim=1, noise="diagonal", sense="max", constraint=Box(1e-6))

    def drift(self, t, x, u):
        return 0.5 * x - u

    def diffusion(self, t, x, u):
        return torch.zeros_like(x)

    def running_cost(self, t, x, u):
        return (-0.33 * t).exp() * u[0].log()

    def terminal_equalities(self, x):
        return x


class Slew(Problem):
    """The actuator y is a state, so that the control is its rate of change."""

    def __init__(self):
        super().__init__(x0=[0.0, 0.0], horizon=2.0, control_dim=1, noise="diagonal", constraint=Box(-2, 2))

    def drift(self, t, x, u):
        return torch.stack([x[1] - x[0], u[0]])

    def diffusion(self, t, x, u):
        return torch.tensor([0.1, 0.0])

    def running_cost(self, t, x, u):
        return (x[0] - 1) ** 2

    def path_constraints(self, t, x, u):
        return x[1:] - 1.2


class Integrator(Problem):
    """dx = u dt + σ dw, with the running cost u²/2."""

    def __init__(self, x0=0.0, sigma=0.5, horizon=1.0, **keywords):
        super().__init__(x0=[x0], horizon=horizon, control_dim=1, noise="diagonal", **keywords)
        self.sigma = sigma

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x, u):
        return self.sigma * torch.ones_like(x)

    def running_cost(self, t, x, u):
        return 0.5 * u[0] ** 2


class Capacity(Integrator):
    def __init__(self, start=1.0, high=None, **keywords):
        super().__init__(x0=2.0, **keywords)
        self.capacity = Design(start, low=0, high=high)

    def terminal_cost(self, x):
        return self.capacity - 4 * torch.minimum(x[0], self.capacity)


class Arrival(Integrator):
    def __init__(self, start=2.0, **keywords):
        super().__init__(sigma=0.3, horizon=Design(start, low=0), **keywords)

    def running_cost(self, t, x, u):
        return 1 + 0.5 * u[0] ** 2

    def terminal_cost(self, x):
        return 10 * (x[0] - 2) ** 2
