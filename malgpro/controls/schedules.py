"""Controls that depend on time alone."""

import torch
from torch import Tensor

from malgpro import checks
from malgpro.controls.fitted import Control
from malgpro.errors import InputError


class Schedule(Control):
    """Called as control(t): a float or a tensor (...) gives (..., k). Outside its range it holds its end values."""

    values: Tensor
    horizon: float

    def __init__(self, values: object) -> None:
        super().__init__()
        table = checks.array("The control's values", values)
        if table.ndim != 2 or 0 in table.shape:
            raise InputError(f"The control's values have shape {tuple(table.shape)}; expected (steps, control_dim).")
        self.register_buffer("values", table)

    def _time(self, t: float | Tensor) -> Tensor:
        return torch.as_tensor(t, dtype=self.values.dtype, device=self.values.device)


class PiecewiseConstant(Schedule):
    """`values` (N, k), each held for one of N equal steps up to `horizon`.

    >>> PiecewiseConstant([[1.0], [3.0]], horizon=2.0)(1.5).tolist()
    [3.0]
    """

    def __init__(self, values: object, horizon: float) -> None:
        super().__init__(values)
        self.horizon = checks.positive("horizon", horizon)

    def plan(self, t: float | Tensor, x: Tensor | None = None) -> Tensor:
        steps = len(self.values)
        # A grid time that rounds to just below its step still belongs to that step.
        rounding = torch.finfo(t.dtype if isinstance(t, Tensor) and t.is_floating_point() else torch.float64).eps
        position = self._time(t) * (steps / self.horizon * (1 + 4 * rounding))
        return _rows(self.values, position.long().clamp(0, steps - 1))


class PiecewiseLinear(Schedule):
    """The line through `values` (M, k) at the increasing `times` (M,).

    >>> PiecewiseLinear([0.0, 2.0], [[1.0], [3.0]])(1.5).tolist()
    [2.5]
    """

    times: Tensor

    def __init__(self, times: object, values: object) -> None:
        super().__init__(values)
        self.register_buffer("times", checks.array("The control's times", times))
        if self.times.shape != self.values.shape[:1] or len(self.times) < 2 or (self.times.diff() <= 0).any():
            raise InputError(f"The control needs {len(self.values)} increasing times, one per value and at least two.")
        self.horizon = float(self.times[-1])

    def plan(self, t: float | Tensor, x: Tensor | None = None) -> Tensor:
        return interpolate(self.times, self.values, self._time(t))


def interpolate(times: Tensor, values: Tensor, t: Tensor) -> Tensor:
    """Values (M, r) at `times` (M,), read at t (...) as (..., r)."""
    if len(times) == 1:
        return values[0].expand(*t.shape, -1)
    index = (torch.searchsorted(times, t.contiguous()) - 1).clamp(0, len(times) - 2)
    left, right = _rows(times[:, None], index), _rows(times[:, None], index + 1)
    share = ((t[..., None] - left) / (right - left)).clamp(0, 1)
    return torch.lerp(_rows(values, index), _rows(values, index + 1), share)


def _rows(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.reshape(-1)).reshape(*index.shape, table.shape[1])
