"""A control as one flat vector, the point that an optimiser moves."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from malgpro.controls.conversion import from_steps
from malgpro.controls.policies import Policy
from malgpro.engines.base import Sums
from malgpro.problems.sets import project
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model

_SMALL_STEP, _STEP_FROM_ZERO = 1e-3, 1e-12  # Short enough, beside the point, to meet only the bounds that it is on.


class Variables(ABC):
    """Points are float64 on the CPU. Gradients are plain derivatives of the signed objective in the point."""

    STATE: ClassVar[tuple[str, ...]] = ()
    start: Tensor
    kind: str
    policy: Policy | None = None
    # The shape (times, k) of the point's leading entries, which add to the control directly. None if there are none.
    table: tuple[int, int] | None
    # The time that each entry stands for. A derivative divided by it is the L² gradient.
    duration: Tensor | float

    def __init__(self, model: Model, grid: TimeGrid) -> None:
        self.model, self.grid = model, grid
        self.margin = torch.finfo(model.dtype).tiny ** 0.4  # As good as zero, yet its square still has a root.

    @abstractmethod
    def coefficients(self, point: Tensor, factor: int = 1) -> Tensor:
        """The engines' coefficients on the grid refined by `factor`."""

    @abstractmethod
    def pull_back(self, sums: Sums) -> np.ndarray:
        """An engine's sums as derivatives in the point: (LANES, size), or (1, size) for all lanes together."""

    @abstractmethod
    def control(self, point: Tensor) -> nn.Module: ...

    def project(self, points: Tensor) -> Tensor:
        """The nearest feasible points (..., size)."""
        return points

    def norm(self, gradient: Tensor) -> float:
        """The L² norm of the L² gradient."""
        return float((gradient.square() / self.duration).sum().sqrt())

    def projected(self, point: Tensor, gradients: Tensor) -> Tensor:
        """What is left of gradients (..., size) when the constraints cut short a small step along them."""
        return gradients


class OpenLoopVariables(Variables):
    STATE = ("signs",)
    table: tuple[int, int]

    def __init__(self, model: Model, grid: TimeGrid, values: Tensor, linear: bool) -> None:
        super().__init__(model, grid)
        self.table, self.duration, self.linear = (grid.steps, model.control_dim), grid.dt, linear
        self.kind = "piecewise linear" if linear else "piecewise constant"
        # With a kink at zero, as in abs(u), each entry is held just to one side of it (+1 or −1), where all is smooth.
        self.signs: Tensor | None = None
        self.start = self.project(values.flatten())

    @property
    def constrained(self) -> bool:
        return self.model.constraint is not None or self.signs is not None

    def coefficients(self, point: Tensor, factor: int = 1) -> Tensor:
        coefficients = point if point.ndim == 2 else point.view(self.table)
        return coefficients if factor == 1 else coefficients.repeat_interleave(factor, 0)

    def pull_back(self, sums: Sums) -> np.ndarray:
        steps, k, lanes = sums.gradient.shape
        by_step = sums.gradient if steps == self.grid.steps else sums.gradient.reshape(-1, 2, k, lanes).sum(1)
        return by_step.reshape(-1, lanes).T

    def control(self, point: Tensor) -> nn.Module:
        return from_steps(self.coefficients(point), self.grid.horizon, self.model.constraint, self.linear)

    def project(self, points: Tensor) -> Tensor:
        if self.signs is not None:
            points = torch.where(self.signs * points < self.margin * self.signs.abs(), self.margin * self.signs, points)
        if self.model.constraint is None:
            return points
        return project(self.model.constraint, points.unflatten(-1, self.table), self.grid.dt).flatten(-2)

    def projected(self, point: Tensor, gradients: Tensor) -> Tensor:
        largest = float(gradients.abs().max()) if self.constrained else 0.0
        if largest == 0:
            return gradients
        step = (_SMALL_STEP * float(point.abs().max()) or _STEP_FROM_ZERO) / largest
        return (point - self.project(point - step * gradients)) / step
