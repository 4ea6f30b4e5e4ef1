"""A control as one flat vector, the point that an optimiser moves."""

import copy
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from malgpro.controls.conversion import from_steps
from malgpro.controls.policies import LinearFeedback, Policy
from malgpro.engines.base import Sums
from malgpro.errors import InputError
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
    def rows(self, point: Tensor, factor: int = 1) -> Tensor:
        """The engines' rows on the grid refined by `factor`."""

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

    def rows(self, point: Tensor, factor: int = 1) -> Tensor:
        rows = point if point.ndim == 2 else point.view(self.table)
        return rows if factor == 1 else rows.repeat_interleave(factor, 0)

    def pull_back(self, sums: Sums) -> np.ndarray:
        steps, k, lanes = sums.gradient.shape
        by_step = sums.gradient if steps == self.grid.steps else sums.gradient.reshape(-1, 2, k, lanes).sum(1)
        return by_step.reshape(-1, lanes).T

    def control(self, point: Tensor) -> nn.Module:
        return from_steps(self.rows(point), self.grid.horizon, self.model.constraint, self.linear)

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


class PolicyVariables(Variables):
    """The engines read the shared parameters from `policy`, so `rows` also loads the point into it."""

    policy: Policy

    def __init__(self, model: Model, grid: TimeGrid, policy: Policy) -> None:
        super().__init__(model, grid)
        self.policy, self.kind = policy, type(getattr(policy, "module", policy)).__name__
        timed: list[nn.Parameter] = []
        if isinstance(policy, LinearFeedback):
            policy.match_steps(grid.steps)
            timed = [policy.offset, policy.gain]
            policy.requires_grad_()
        self.timed, self.parameters = timed, [*timed, *policy.shared()]
        if not self.parameters:
            raise InputError(
                "The control has no parameters to train. Pass an nn.Module that has some, or LinearFeedback(problem); "
                "Trainer.evaluate gives the cost of a fixed control."
            )
        self.table = (len(timed[0]), model.control_dim) if timed else None
        self.start = torch.cat([parameter.detach().flatten() for parameter in self.parameters]).to("cpu", torch.float64)
        self.duration = torch.ones_like(self.start)
        if timed:
            self.duration[: sum(map(Tensor.numel, timed))] = grid.horizon / len(timed[0])

    def split(self, point: Tensor) -> list[Tensor]:
        """Views of the point, shaped like the parameters: offset, gain, then the shared ones."""
        parts = point.split([parameter.numel() for parameter in self.parameters])
        return [part.view(parameter.shape) for part, parameter in zip(parts, self.parameters, strict=True)]

    @torch.no_grad()
    def rows(self, point: Tensor, factor: int = 1) -> Tensor:
        for parameter, part in zip(self.parameters, self.split(point), strict=True):
            parameter.copy_(part)
        return self._rows(self.grid.refined(factor))

    @torch.enable_grad()
    def pull_back(self, sums: Sums) -> np.ndarray:
        parts = []
        if self.timed:
            cost = (self._rows(self.grid) * self.model.tensor(sums.gradient.sum(-1))).sum()
            parts = [part.cpu().numpy().ravel() for part in torch.autograd.grad(cost, self.timed)]
        return np.concatenate([*parts, sums.shared.sum(1)])[None]

    def control(self, point: Tensor) -> nn.Module:
        self.rows(point)
        policy = copy.deepcopy(self.policy).to("cpu", torch.float64)
        # Frozen, its output can be plotted. A user's own module keeps the flags that say what to train.
        return policy.requires_grad_(False) if self.timed else policy

    def _rows(self, grid: TimeGrid) -> Tensor:
        return self.policy.rows(self.model.tensor(grid.times[:-1]))
