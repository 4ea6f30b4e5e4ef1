"""What a step is. Solvers, flows and engines take every derivative from `Scheme.step`, and assume nothing about it."""

from abc import ABC, abstractmethod
from typing import Protocol

from torch import Tensor


class Dynamics(Protocol):
    """dx = a dt + B dw, for one path."""

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """a, of shape (n,)."""

    def shock(self, t: Tensor, x: Tensor, u: Tensor, increment: Tensor) -> Tensor:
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
        return x + sde.drift(t, x, u) * dt + sde.shock(t, x, u, increment)
