"""The problems that are solved beside CasADi. Their equations serve both torch and CasADi."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

import malgpro
from experiments.bench.equations import Array
from malgpro.problems import CartPole, VanDerPol


class Task(NamedTuple):
    """x and u are indexed by component, and `maths` is the module that has sin, cos and tan."""

    x0: list[float]
    horizon: float
    rates: Callable[[Array, Array, Any], tuple[list[Array], Array]]  # The drift and running cost at (x, u, maths).
    low: Sequence[float] = (-math.inf,)  # Of each control,
    high: Sequence[float] = (math.inf,)  # and likewise.
    sigma: float = 0.0  # Of each state's own noise.
    limits: Callable[[Array], list[Array]] | None = None  # Their means must not exceed zero along the way.
    goal: list[float] | None = None  # For the final state.
    builtin: Callable[[], malgpro.Problem] | None = None

    def problem(self) -> malgpro.Problem:
        return self.builtin() if self.builtin else _Written(self)


class _Written(malgpro.Problem):
    def __init__(self, task: Task) -> None:
        box = malgpro.Box(task.low, task.high) if any(map(math.isfinite, [*task.low, *task.high])) else None
        super().__init__(x0=task.x0, horizon=task.horizon, control_dim=len(task.low), noise="diagonal", constraint=box)
        self.rates, self.sigma = task.rates, task.sigma
        if limits := task.limits:
            self.path_constraints = lambda t, x, u: torch.stack(limits(x))  # type: ignore[method-assign]
        if goal := task.goal:
            self.terminal_equalities = lambda x: x - x.new_tensor(goal)  # type: ignore[method-assign]

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.stack(self.rates(x, u, torch)[0])

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.full_like(x, self.sigma)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.rates(x, u, torch)[1]


def _cart_pole(x: Array, u: Array, maths: Any) -> tuple[list[Array], Array]:
    sin, cos = maths.sin(x[1]), maths.cos(x[1])
    acceleration = (u[0] + 0.3 * sin * (0.5 * x[3] ** 2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
    return [x[2], x[3], acceleration, -(acceleration * cos + 9.81 * sin) / 0.5], u[0] ** 2


def _car(x: Array, u: Array, maths: Any) -> tuple[list[Array], Array]:
    """A change of lane and of speed. The state is the position (p, q), the heading and the speed."""
    heading, speed = x[2], x[3]
    drift = [speed * maths.cos(heading), speed * maths.sin(heading), speed * maths.tan(u[1]) / 2.7]
    cost = (x[1] - 2003.5) ** 2 + (speed - 28) ** 2 + 1e-6 * u[0] ** 2 + 1000 * u[1] ** 2
    return [*drift, (u[0] - 0.4 * speed**2) / 1500], cost


def _robbins(x: Array, u: Array, maths: Any) -> tuple[list[Array], Array]:
    """A triple integrator, whose optimal path touches its limit infinitely often."""
    return [x[1], x[2], u[0]], 3 * x[0] + u[0] ** 2 / 2


def _van_der_pol(x: Array, u: Array, maths: Any) -> tuple[list[Array], Array]:
    return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]], (x[0] ** 2 + x[1] ** 2 + u[0] ** 2) / 2


def _above_the_floor(x: Array) -> list[Array]:
    return [-x[0]]


def _slow_and_near(x: Array) -> list[Array]:
    return [-x[1] - 0.15, x[0] ** 2 - 0.6]


WITHOUT_NOISE = {
    "cart-pole": Task([0.0] * 4, 2.0, _cart_pole, [-20], [20], goal=[1, math.pi, 0, 0], builtin=CartPole),
    "car": Task([1000.0, 2000.0, 0.0, 20.0], 10.0, _car, [-8000, -0.5], [4000, 0.5]),
    "Robbins": Task([1.0, -2.0, 0.0], 10.0, _robbins, limits=_above_the_floor, goal=[0.0] * 3),
}
OSCILLATOR = Task([1.0, 0.0], 2.0, _van_der_pol, sigma=0.1, builtin=VanDerPol)
LIMITED_OSCILLATOR = Task([0.0, 1.0], 3.0, _van_der_pol, [-2], [2], sigma=0.1, limits=_slow_and_near)
