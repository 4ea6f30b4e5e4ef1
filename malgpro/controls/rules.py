"""The policies that dynamic programming returns: a rule for each stage, which may also say when to stop."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from malgpro.controls.interpolation import LINEAR, NEAREST, Interpolator
from malgpro.controls.policies import Policy
from malgpro.errors import InputError
from malgpro.problems.sets import Box, whole_numbers

_ON_TIME = 1e-6  # Of a stage.
_SAME = 1e-9  # Of two whole numbers.


class Rules(Policy):
    """`stages` rules share the horizon equally. With no end there is one.

    A stage's `premium` is what going on costs beyond stopping, in that stage's money. It stops where that is positive.
    """

    payoff: Callable[[Tensor, Tensor], Tensor] | None = None  # The signed stopping cost, for rules that read it.

    def __init__(
        self, constraint: Box | None, horizon: float, stages: int, shape: tuple[int, int], stopping: bool
    ) -> None:
        super().__init__(constraint)
        self.horizon, self.stages, self.stopping, (self.control_dim, self.states) = horizon, stages, stopping, shape

    def stops(self, t: float | Tensor, x: object) -> Tensor:
        """Whether the path ends at time t in the state x, (n,) or (..., n). Only the times of decision are asked."""
        stage, states = self._read(t, x)
        return self.premium(stage, states) > 0 if self.stopping else torch.zeros_like(states[..., 0], dtype=torch.bool)

    def plan(self, t: float | Tensor, x: Tensor | None = None) -> Tensor:
        if x is None:
            raise InputError("This is a feedback control and needs the state: call control(t, x).")
        u = self.control(*self._read(t, x))
        return u if self.constraint is None else self.constraint.project(u)

    def stage(self, t: float) -> int:
        return min(self.stages - 1, max(0, math.floor(t / self.horizon * self.stages + _ON_TIME)))

    def control(self, stage: Tensor, x: Tensor) -> Tensor:
        """(..., k), for stages (...) or () and states (..., n)."""
        raise NotImplementedError

    def premium(self, stage: Tensor, x: Tensor) -> Tensor:
        raise NotImplementedError

    def controls(self, stage: int, x: np.ndarray) -> np.ndarray:
        """For a simulation: (k, P) at the columns of x (n, P)."""
        return self.control(torch.tensor(stage), torch.from_numpy(x).T).T.numpy()

    def premiums(self, stage: int, x: np.ndarray) -> np.ndarray:
        return self.premium(torch.tensor(stage), torch.from_numpy(x).T).numpy()

    def to_go(self, stage: int, x: np.ndarray) -> np.ndarray:
        """The signed cost to go as the method saw it. With no end it may lack a constant."""
        raise NotImplementedError

    def arguments(self) -> dict[str, Any]:
        """Plain values that build it again, after its constraint."""
        raise NotImplementedError

    def _read(self, t: float | Tensor, x: object) -> tuple[Tensor, Tensor]:
        time, states = (
            torch.as_tensor(t, dtype=torch.float64),
            torch.atleast_1d(torch.as_tensor(x, dtype=torch.float64)),
        )
        if states.shape[-1] != self.states:
            raise InputError(f"x has shape {tuple(states.shape)}; expected ({self.states},), or (..., n) for many.")
        stage = (time * (self.stages / self.horizon) + _ON_TIME).floor().clamp(0, self.stages - 1).long()
        return stage, states.expand(*torch.broadcast_shapes(stage.shape, states.shape[:-1]), -1)


class TablePolicy(Rules):
    """The control at the nodes of a grid. It is linear between them, or for whole numbers that of the nearest node.

    `axes` holds the nodes of each state. `table` is (stages, k, nodes). `values` and the premiums `margins` are
    (stages, nodes), and `widths` says how to read the values along each axis. With no end the values are relative:
    V(x) + `increment` is the mean of a stage's cost and the discounted V after it.
    """

    table: Tensor

    def __init__(
        self,
        constraint: Box | None,
        horizon: float,
        axes: list[Tensor],
        table: Tensor,
        margins: Tensor | None,
        values: Tensor,
        widths: list[int],
        increment: float = 0.0,
    ) -> None:
        super().__init__(constraint, horizon, len(table), (table.shape[1], len(axes)), margins is not None)
        self.axes, self.table, self.margins = axes, table.contiguous(), margins
        self.values, self.widths, self._valuer = values, widths, Interpolator(axes, widths, extrapolate=True)
        self._smooth, self._nearest = (Interpolator(axes, [width] * len(axes), False) for width in (LINEAR, NEAREST))
        self._whole, self.increment = whole_numbers(constraint, table.shape[1]), increment

    def control(self, stage: Tensor, x: Tensor) -> Tensor:
        _, k, nodes = self.table.shape

        def read(reader: Interpolator) -> Tensor:
            return torch.stack([reader(self.table.flatten(), x, (stage * k + i) * nodes) for i in range(k)], -1)

        return self._combined(read) if k else x[..., :0]

    def _combined(self, read: Callable[[Interpolator], Tensor]) -> Tensor:
        """A continuous control means something only beside the whole ones that it was found with."""
        smooth = read(self._smooth)
        if not getattr(self.constraint, "has_integers", False):
            return smooth
        nearest = read(self._nearest)
        agreed = (((smooth - nearest).abs() < _SAME) | ~self._whole).all(-1, keepdim=True)
        return torch.where(agreed & ~self._whole, smooth, nearest)

    def premium(self, stage: Tensor, x: Tensor) -> Tensor:
        assert self.margins is not None
        return self._smooth(self.margins.flatten(), x, stage * self.margins.shape[1])

    def controls(self, stage: int, x: np.ndarray) -> np.ndarray:
        def read(reader: Interpolator) -> np.ndarray:
            return np.array([reader.quickly(row, x) for row in self.table.numpy()[stage]]).reshape(-1, x.shape[1])

        if not getattr(self.constraint, "has_integers", False):
            return read(self._smooth)
        return self._combined(lambda reader: torch.from_numpy(read(reader)).T).T.numpy()

    def premiums(self, stage: int, x: np.ndarray) -> np.ndarray:
        assert self.margins is not None
        return self._smooth.quickly(self.margins.numpy()[stage], x)

    def to_go(self, stage: int, x: np.ndarray) -> np.ndarray:
        return self._valuer.quickly(self.values.numpy()[stage], x)

    def arguments(self) -> dict[str, Any]:
        names = "horizon", "axes", "table", "margins", "values", "widths", "increment"
        return {name: getattr(self, name) for name in names}
