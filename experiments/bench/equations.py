"""The benchmarks' problems as a careful user of an array library writes them, for NumPy, `jax.numpy` or `torch`.

Diagonal matrices are never multiplied, and the running cost is split into a part in x and a part in u, so that the
trapezoid rule evaluates each state once. The component is the first axis: x is (n,) or (n, P), and u likewise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import malgpro
from malgpro.problems import LQR

Array = Any

STRIKE, VOLATILITY = 100.0, 0.3


class Equations(NamedTuple):
    x0: list[float]
    control_dim: int
    noise_dim: int  # One noise for each state, or one for all.
    drift: Callable[[Array, Array], Array]
    volatility: Callable[[Array, Array], Array]  # It multiplies ΔW elementwise.
    state_cost: Callable[[Array], Array] = lambda x: 0 * x[0]
    control_cost: Callable[[Array], Array] = lambda u: 0 * u[0]
    terminal_cost: Callable[[Array], Array] = lambda x: 0 * x[0]
    horizon: float = 1.0
    steps: int = 100
    bounds: tuple[float, float] | None = None

    @property
    def dt(self) -> float:
        return self.horizon / self.steps

    def advance(self, x: Array, u: Array, normal: Array) -> Array:
        """Euler's step."""
        return x + self.drift(x, u) * self.dt + self.volatility(x, u) * (normal * self.dt**0.5)

    def at_the_ends(self, first: Array, last: Array) -> Array:
        """The terminal cost, and what turns a left-point sum of the state's cost into the trapezoid rule."""
        return self.terminal_cost(last) + self.dt / 2 * (self.state_cost(last) - self.state_cost(first))


class Written(malgpro.Problem):
    """The same equations as a problem of malgpro."""

    def __init__(self, model: Equations) -> None:
        super().__init__(
            x0=model.x0,
            horizon=model.horizon,
            control_dim=model.control_dim,
            noise="general" if model.noise_dim < len(model.x0) else "diagonal",
            constraint=None if model.bounds is None else malgpro.Box(*model.bounds),
        )
        self.model = model

    def drift(self, t: Array, x: Array, u: Array) -> Array:
        return self.model.drift(x, u)

    def diffusion(self, t: Array, x: Array, u: Array) -> Array:
        volatility = self.model.volatility(x, u)
        return volatility[:, None] if self.noise == "general" else volatility

    def running_cost(self, t: Array, x: Array, u: Array) -> Array:
        return self.model.state_cost(x) + self.model.control_cost(u)

    def terminal_cost(self, x: Array) -> Array:
        return self.model.terminal_cost(x)


def scalar_nonlinear(xp: Any) -> Equations:
    return Equations(
        [1.0],
        1,
        1,
        lambda x, u: u * x,
        lambda x, u: 0.5 * xp.sqrt(1 + x * x),
        lambda x: 0.5 * (x[0] - 1) ** 2,
        lambda u: 0.5 * u[0] ** 2,
    )


def vector_nonlinear(xp: Any) -> Equations:
    return Equations(
        [-1.0, -1.0],
        2,
        1,
        lambda x, u: xp.stack([-x[0] - 2 * x[1] ** 2 - x[1] ** 3 / 2, -xp.cos(x[1])]) + u,
        lambda x, u: xp.stack([0.4 + u[0], 0.2 + 2 * u[1]]),
        lambda x: x[0] ** 2 + 2 * x[1] ** 2,
        lambda u: u[0] ** 2 + 4 * u[1] ** 2,
        bounds=(-1.0, 1.0),
    )


def lqr(xp: Any, problem: LQR | None = None) -> Equations:
    """With the built-in problem's default weights and noise."""
    problem = LQR() if problem is None else problem
    a, b, n = xp.asarray(problem.A.numpy()), xp.asarray(problem.B.numpy()), len(problem.A)
    return Equations(
        [1.0] * n,
        n,
        n,
        lambda x, u: a @ x + b @ u,
        lambda x, u: 0.3,
        lambda x: 0.5 * (x * x).sum(0),
        lambda u: 0.05 * (u * u).sum(0),
    )


def regulated() -> LQR:
    return LQR(dim=6, matrix_seed=1)


def regulator(xp: Any) -> Equations:
    return lqr(xp, regulated())._replace(steps=50)


def hedge(xp: Any) -> Equations:
    """The price of a share, and the wealth of the writer of a put on it, who holds u shares and wants no surprise."""
    return Equations(
        [STRIKE, 8.45],
        1,
        1,
        lambda x, u: 0 * x,
        lambda x, u: VOLATILITY * x[0] * xp.stack([1 + 0 * u[0], u[0]]),
        terminal_cost=lambda x: (x[1] - xp.clip(STRIKE - x[0], 0, np.inf)) ** 2,
        horizon=0.5,
        steps=40,
    )


def savings(xp: Any) -> Equations:
    """Savings in thousands, with 6 paid in each year and the share u in equities. The aim is 250 in 15 years."""
    return Equations(
        [40.0],
        1,
        1,
        lambda x, u: 6 + (0.02 + 0.05 * u) * x,
        lambda x, u: 0.18 * u * x,
        terminal_cost=lambda x: (x[0] - 250) ** 2,
        horizon=15.0,
        steps=60,
        bounds=(0.0, 1.0),
    )
