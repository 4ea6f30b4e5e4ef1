"""A control and the problem's designs as one flat vector, the point that an optimiser moves."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from malgpro.controls.conversion import from_steps
from malgpro.controls.policies import Policy
from malgpro.engines.base import Sums
from malgpro.optimise.designs import Designs
from malgpro.problems.sets import Box, project
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model

_SMALL_STEP, _STEP_FROM_ZERO = 1e-3, 1e-12  # Short enough, beside the point, to meet only the bounds that it is on.
_CLEARANCE = 0.55  # This power of the dtype's epsilon is far above rounding, and far below any tolerance.


class Variables(ABC):
    """Points are float64 on the CPU. Gradients are plain derivatives of the signed objective in the point."""

    STATE: ClassVar[tuple[str, ...]] = ()
    start: Tensor
    kind: str
    policy: Policy | None = None
    whole: "Variables | None" = None  # Those of a network, if these are only a part of it.
    # The shape (times, k) of the point's leading entries, which add to the control directly. None if there are none.
    table: tuple[int, int] | None
    # The time that each entry stands for. A derivative divided by it is the L² gradient.
    duration: Tensor | float

    def __init__(self, model: Model, grid: TimeGrid) -> None:
        self.model, self.grid, self.designs = model, grid, Designs(model)
        self.margin = torch.finfo(model.dtype).tiny ** 0.4  # As good as zero, yet its square still has a root.
        self.clearance = torch.finfo(model.dtype).eps ** _CLEARANCE  # Likewise, relative to any other number.

    @abstractmethod
    def coefficients(self, point: Tensor, factor: int = 1) -> Tensor:
        """The engines' coefficients on the grid refined by `factor`. It also gives the model the point's designs."""

    @abstractmethod
    def pull_back(self, sums: Sums) -> np.ndarray:
        """An engine's sums as derivatives in the point: (LANES, size), or (1, size) for all lanes together."""

    @abstractmethod
    def control(self, point: Tensor) -> nn.Module:
        """In the grid's time, which a free horizon stretches."""

    def returned(self, point: Tensor) -> nn.Module:
        """The control in true time."""
        return self.control(point)

    def accept(self, point: Tensor) -> Tensor:
        """A point that an earlier release stored, in today's layout."""
        return point

    def design(self, point: Tensor) -> dict[str, Tensor]:
        return self.designs.values(point)

    def horizon(self, point: Tensor) -> float:
        return float(self.design(point).get("horizon", self.grid.horizon))

    def project(self, points: Tensor) -> Tensor:
        """The nearest feasible points (..., size)."""
        return self.designs.project(points)

    def bounds(self) -> Tensor | None:
        """The lowest and the highest point, as (2, size), if the feasible set is all that lies between them."""
        return None

    def norm(self, gradient: Tensor) -> float:
        """The L² norm of the L² gradient."""
        return float((gradient.square() / self.duration).sum().sqrt())

    def projected(self, point: Tensor, gradients: Tensor) -> Tensor:
        """What is left of gradients (..., size) when the constraints cut short a small step along them."""
        return self.designs.projected(point, gradients)


class OpenLoopVariables(Variables):
    """`values` has a row for each piece of the control, which is held for a whole number of the grid's steps."""

    STATE = ("kinks",)
    table: tuple[int, int]

    def __init__(self, model: Model, grid: TimeGrid, values: Tensor, linear: bool) -> None:
        super().__init__(model, grid)
        self.pieces, self.linear = grid._replace(steps=len(values)), linear
        self.table, self.count = (len(values), model.control_dim), values.numel()
        self.kind = "piecewise linear" if linear else "piecewise constant"
        box = model.constraint or Box()
        self.box = self.within(box) if type(box) is Box else None
        self.kinks = None
        self.start = self.project(torch.cat([values.flatten(), self.designs.start]))
        self.duration = torch.ones_like(self.start)
        self.duration[: self.count] = self.pieces.dt

    @property
    def kinks(self) -> Tensor | None:
        """The kinks below and above each entry, (2, size). It is held just clear of them, where all is smooth."""
        return self._kinks

    @kinks.setter
    def kinks(self, kinks: Tensor | None) -> None:
        self._kinks, self._bounds = kinks, self.box
        if kinks is not None and self.box is not None:
            inwards = self.clearance_at(kinks.nan_to_num(0.0, 0.0, 0.0)) * kinks.new_tensor([[1], [-1]])
            self._bounds = (kinks + inwards).clamp(*self.box)

    def clearance_at(self, values: Tensor) -> Tensor:
        return self.clearance * values.abs() + self.margin

    def bounds(self) -> Tensor | None:
        return self._bounds

    def within(self, box: Box) -> Tensor:
        """The lowest and the highest point (2, size) whose control lies in this box."""
        ends = torch.stack([end.expand(self.table).flatten() for end in (box.low, box.high)])
        return torch.cat([ends, torch.stack([self.designs.low, self.designs.high])], 1)

    def resting(self, point: Tensor) -> Tensor:
        """+1 for an entry that rests just above a kink, −1 for one just below, and otherwise 0."""
        if self.kinks is None or self.box is None:
            return torch.zeros_like(point)
        inside = (self.kinks > self.box[0]) & (self.kinks < self.box[1])
        above, below = (inside & ((point - self.kinks).abs() < 2 * self.clearance_at(point))).double()
        return above - below

    @property
    def constrained(self) -> bool:
        return self.model.constraint is not None or self.kinks is not None or self.designs.size > 0

    def values(self, points: Tensor) -> Tensor:
        """The control's part, as (..., pieces, k)."""
        return points[..., : self.count].unflatten(-1, self.table)

    def coefficients(self, point: Tensor, factor: int = 1) -> Tensor:
        self.designs.load(point)
        repeats = factor * self.grid.steps // self.pieces.steps
        return self.values(point) if repeats == 1 else self.values(point).repeat_interleave(repeats, 0)

    def pull_back(self, sums: Sums) -> np.ndarray:
        _, k, lanes = sums.gradient.shape
        by_piece = sums.gradient.reshape(self.pieces.steps, -1, k, lanes).sum(1).reshape(-1, lanes)
        return (np.concatenate([by_piece, sums.shared]) if self.designs.size else by_piece).T

    def control(self, point: Tensor) -> nn.Module:
        return from_steps(self.values(point), self.grid.horizon, self.model.constraint, self.linear)

    def returned(self, point: Tensor) -> nn.Module:
        return from_steps(self.values(point), self.horizon(point), self.model.constraint, self.linear)

    def project(self, points: Tensor) -> Tensor:
        if not self.constrained:
            return points
        if self._bounds is not None:
            return points.clamp(*self._bounds)
        values = project(self.model.constraint, self.values(points), self.pieces.dt).flatten(-2)
        return self.designs.project(torch.cat([values, self.designs.of(points)], -1))

    def projected(self, point: Tensor, gradients: Tensor) -> Tensor:
        largest = float(self.values(gradients).abs().max()) if self.constrained else 0.0
        left = self.designs.projected(point, gradients)
        if largest == 0:
            return left
        step = (_SMALL_STEP * float(self.values(point).abs().max()) or _STEP_FROM_ZERO) / largest
        cut = (point - self.project(point - step * gradients)) / step
        return torch.cat([cut[..., : self.count], self.designs.of(left)], -1) if self.designs.size else cut
