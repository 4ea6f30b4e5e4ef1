"""What a step is. Solvers, flows and engines take every derivative from `Scheme.step`, and assume nothing about it."""

from abc import ABC, abstractmethod
from typing import Protocol

import torch
from torch import Tensor

from malgpro.frontend.dispatch import unwrapped
from malgpro.frontend.inner import linearise

# The share of a step at which its last stage is taken. An input that switches where the step ends is the next step's.
_JUST_BEFORE_THE_END = 1 - 1e-6


class Dynamics(Protocol):
    """dx = a dt + B dw, for one path."""

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """a, of shape (n,)."""

    def shock(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, increment: Tensor) -> Tensor:
        """B ΔW, of shape (n,)."""


class Scheme(ABC):
    name: str

    @abstractmethod
    def step(self, sde: Dynamics, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, increment: Tensor) -> Tensor:
        """The step map F: the state at t + Δt, with u held and the Brownian increment ΔW (d,)."""


class Euler(Scheme):
    """F = x + a Δt + B ΔW."""

    name = "euler"

    def step(self, sde: Dynamics, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, increment: Tensor) -> Tensor:
        return x + sde.drift(t, x, u) * dt + sde.shock(t, dt, x, u, increment)


class RK4(Scheme):
    """The classical Runge-Kutta step for the drift. B is taken where the step starts, so the noise stays Itô's.

    The last two stages, which carry half of the weight, see the shock. The weak order is then 2 for additive noise,
    and 1 for any other. Without noise the order is 4.
    """

    name = "rk4"

    def step(self, sde: Dynamics, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, increment: Tensor) -> Tensor:
        half, shocked = dt / 2, x + sde.shock(t, dt, x, u, increment)
        first = sde.drift(t, x, u)
        second = sde.drift(t + half, x + half * first, u)
        third = sde.drift(t + half, shocked + half * second, u)
        fourth = sde.drift(t + _JUST_BEFORE_THE_END * dt, shocked + dt * third, u)
        return shocked + dt / 6 * (first + fourth) + dt / 3 * (second + third)


class LinearlyImplicit(Scheme):
    """F = x + (I − Δt ∂a/∂x)⁻¹ (a Δt + B ΔW). It has order 1, and a mode that decays does so at every Δt."""

    name = "implicit"

    def step(self, sde: Dynamics, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, increment: Tensor) -> Tensor:
        slope, drift = linearise(lambda x: sde.drift(t, x, u), x)
        matrix = torch.eye(len(x), dtype=x.dtype, device=x.device) - dt * slope
        change = drift * dt + sde.shock(t, dt, x, u, increment)
        if unwrapped(matrix).ndim <= unwrapped(change).ndim:  # Paths share it, yet vmap would factorise it for each.
            return x + torch.linalg.inv_ex(matrix)[0] @ change
        return x + torch.linalg.solve_ex(matrix, change)[0]


SCHEMES: dict[str, Scheme] = {scheme.name: scheme for scheme in (Euler(), RK4(), LinearlyImplicit())}
