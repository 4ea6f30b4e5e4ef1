"""The problems that tests share. Each one's answer is in its docstring."""

import math

import torch

import malgpro


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


class Portfolio(malgpro.Problem):
    """Log utility: u* = premium / volatility² = 0.5 and J* = 0.02."""

    def __init__(self, premium=0.08, volatility=0.4):
        super().__init__(x0=[1.0], horizon=1.0, control_dim=1, constraint=malgpro.Box(0, 1), sense="max")
        self.premium, self.volatility = premium, volatility

    def drift(self, t, x, u):
        return self.premium * u * x

    def diffusion(self, t, x, u):
        return (self.volatility * u * x)[:, None]

    def terminal_cost(self, x):
        return torch.log(x[0])


class Kink(malgpro.Problem):
    """dx = u dw, min E|x_1| + ∫½(u − 1)² dt. The optimum is 1 − √(2/π); ignoring the kink gives 1."""

    optimum = 1 - math.sqrt(2 / math.pi)

    def __init__(self):
        super().__init__(x0=[0.0], horizon=1.0, control_dim=1, noise="diagonal")

    def drift(self, t, x, u):
        return torch.zeros_like(x)

    def diffusion(self, t, x, u):
        return u

    def running_cost(self, t, x, u):
        return 0.5 * (u[0] - 1) ** 2

    def terminal_cost(self, x):
        return x[0].abs()


class Everything(malgpro.Problem):
    """n = 3, k = 2 and d = 4, with a nonlinear drift, correlated noise that depends on x and u, and cross terms."""

    def __init__(self, **options):
        correlation = [[1, 0.5, -0.3, 0], [0.5, 1, 0.2, 0.1], [-0.3, 0.2, 1, -0.4], [0, 0.1, -0.4, 1]]
        super().__init__(
            **{"x0": [0.5, -0.3, 0.8], "horizon": 1.0, "correlation": correlation, **options}, control_dim=2
        )
        self.loadings = tensor([[0.3, 0.1, 0, -0.2], [0, 0.25, 0.15, 0.1], [0.1, -0.1, 0.3, 0]])

    def drift(self, t, x, u):
        a, b, c = x
        return torch.stack([2 * torch.sin(b) - a + u[0], torch.cos(2 * a + t) - b + c * u[1], u[0] * u[1] - c**3 / 4])

    def diffusion(self, t, x, u):
        return (
            self.loadings
            * torch.stack([1 + u[0] * torch.cos(x[1]), 1 + u[1] + x[0] / 4, u.sum() + x[2].sin()])[:, None]
        )

    def running_cost(self, t, x, u):
        return 0.5 * (x @ x + u @ u) + 0.3 * (1 + t) * x[0] * u[1] + 0.2 * x[1] * x[2]

    def terminal_cost(self, x):
        return torch.log(1 + x @ x) + x[0] + 0.5 * x[1] * x[0]


class ConstrainedEverything(Everything):
    """The same, with all three kinds of constraint on a mean."""

    def path_constraints(self, t, x, u):
        return torch.stack([x[0] ** 2 + t * u[0] * x[1] - 1, x[2] * u[1] - 2])

    def terminal_constraints(self, x):
        return (x[1] ** 2 - 1)[None]

    def terminal_equalities(self, x):
        return torch.stack([x[0] * x[2], torch.sin(x[1])])


class MeanTarget(malgpro.Problem):
    """dx = u dt + 0.5 dw, L = ½(x² + u²), E x_1 ≥ 1: u* = cosh t / sinh 1, J* = 0.719018, multiplier 1.313035."""

    def __init__(self, constraint=None):
        super().__init__(x0=[0.0], horizon=1.0, control_dim=1, noise="diagonal", constraint=constraint)

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x, u):
        return torch.full_like(x, 0.5)

    def running_cost(self, t, x, u):
        return 0.5 * (x @ x + u @ u)

    def terminal_constraints(self, x):
        return 1 - x

    def optimal_control(self, t):
        return (torch.cosh(t) / math.sinh(1)).reshape(1)


def compose(x0=(0.5,), horizon=1.0, control_dim=1, noise="diagonal", **given):
    """A problem named Composed, from functions that take no `self` and from Problem's keywords.

    What is left out is dx = u dt + 0.3 dw with L = ‖x‖² + ‖u‖².
    """
    methods = {
        "drift": lambda t, x, u: u.sum().expand(len(x)),
        "diffusion": lambda t, x, u: torch.full_like(x, 0.3),
        "running_cost": lambda t, x, u: x @ x + u @ u,
    }
    options = {key: given.pop(key) for key in ("correlation", "constraint", "sense", "risk") if key in given}
    members = {name: staticmethod(function) for name, function in {**methods, **given}.items() if function is not None}
    kind = type("Composed", (malgpro.Problem,), members)
    return kind(x0=x0, horizon=horizon, control_dim=control_dim, noise=noise, **options)
