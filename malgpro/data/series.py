"""A measured series as a function of time."""

import os
import warnings
from collections.abc import Iterator, Sequence
from datetime import date

import torch
from torch._C import _functorch

from malgpro.data.files import FilePath, read_bytes
from malgpro.data.memory import tabulate
from malgpro.data.samples import read_samples
from malgpro.data.table import parse_table
from malgpro.data.times import UNITS
from malgpro.errors import InputError, MalgproWarning

_INTERPOLATIONS = ("linear", "previous")
# A grid time such as n * dt is a few roundings away from the time that it stands for.
_ROUNDINGS = 4


class TimeSeries(torch.nn.Module):
    """Measured or forecast values as a function of time, from a CSV file or from memory.

    >>> price = TimeSeries([10.0, 30.0, 20.0], times=[0, 1, 2])
    >>> price(0.5).item()
    20.0
    >>> hours = ["2024-03-31 01:00", "2024-03-31 03:00"]  # The clocks go forward in between.
    >>> TimeSeries([5.0, 7.0], times=hours, timezone="Europe/Berlin").times.tolist()
    [0.0, 1.0]

    Args:
        values: The path of a CSV file; a list, array or tensor of shape (M,); or a pandas Series or DataFrame.
        column: The name of the values in a file or DataFrame. Optional if there is one column of values.
        times: Numbers or timestamps, shape (M,), for values from memory. By default the index of a pandas object.
        time_column: The name of the times, if the file does not make it plain.
        unit: What timestamps are converted to: seconds, minutes, hours, days or years (of 365.25 days).
        start: The timestamp of t = 0; by default the earliest. Numeric times are taken as they are.
        timezone: The zone of timestamps that have no UTC offset, such as "Europe/Berlin".
        interpolation: "linear", or "previous" for steps. The last step lasts as long as the one before it.
        decimal: "." or ",", if the file does not show which is its decimal mark.
        day_first: Whether 01/02/2024 is in February, if the file does not show it.
        encoding: The code page of a file that has no byte-order mark.
        path: Another name for `values`, when that is a file.

    Attributes:
        times: Buffer of shape (M,), strictly increasing.
        values: Buffer of shape (M,).
    """

    times: torch.Tensor
    values: torch.Tensor

    def __init__(
        self,
        values: object = None,
        column: str | None = None,
        *,
        times: object = None,
        time_column: str | None = None,
        unit: str = "hours",
        start: str | date | None = None,
        timezone: str | None = None,
        interpolation: str = "linear",
        decimal: str | None = None,
        day_first: bool | None = None,
        encoding: str | None = None,
        path: FilePath | None = None,
    ) -> None:
        super().__init__()
        _check_choice("unit", unit, tuple(UNITS))
        _check_choice("interpolation", interpolation, _INTERPOLATIONS)
        _check_choice("day_first", day_first, (True, False, None))
        names = {"column": column, "time_column": time_column, "timezone": timezone, "encoding": encoding}
        for option, name in names.items():
            if not isinstance(name, str | None):
                raise InputError(
                    f"TimeSeries got {option}={name!r}; expected a name as a string. Pass times as times=."
                )
        if (values is None) == (path is None):
            raise InputError('TimeSeries needs one source, as in TimeSeries("a.csv") or TimeSeries(values, times=t).')
        source = path if values is None else values
        if not isinstance(source, str | os.PathLike):
            table, column, time_column = tabulate(source, times, column, time_column, unit), "values", "times"
        elif times is None:
            table = parse_table(read_bytes(source), str(source), encoding=encoding, series=True)
        else:
            raise InputError(f"{source} has its own times. Leave out times=, or name their column with time_column=.")
        samples = read_samples(
            table, column, time_column, unit=unit, start=start, timezone=timezone, decimal=decimal, day_first=day_first
        )
        for doubt in samples.doubts:
            warnings.warn(doubt, MalgproWarning, stacklevel=2)
        self.path = table.source
        self.interpolation = interpolation
        self.register_buffer("times", torch.from_numpy(samples.times))
        self.register_buffer("values", torch.from_numpy(samples.values))
        self._unit = None if samples.origin is None else unit
        self._assumed_start = samples.origin if start is None else None
        # Plain floats, so that casting the module to float32 and back cannot shrink the range.
        self._first, self._last = float(samples.times[0]), float(samples.times[-1])
        if interpolation == "previous":
            self._last += float(samples.times[-1] - samples.times[-2])

    def forward(self, t: float | torch.Tensor) -> torch.Tensor:
        """Return the series at `t`, with the shape of `t`, and with its dtype if it is a floating-point tensor.

        A time outside the range raises InputError. Under `torch.vmap` or a tracer, where nothing may branch on `t`,
        it gives NaN.
        """
        if not (isinstance(t, torch.Tensor) and t.is_floating_point()):
            t = torch.as_tensor(t, dtype=self.times.dtype, device=self.times.device)
        rounding = _ROUNDINGS * max(torch.finfo(t.dtype).eps, torch.finfo(self.times.dtype).eps)
        flat = t.to(self.times).reshape(-1)
        if _is_eager(t):
            self._check_covered(flat, rounding)
        values = self._linear(flat) if self.interpolation == "linear" else self._previous(flat, rounding)
        return torch.where(self._covers(flat), values, torch.nan).reshape(t.shape).to(t.dtype)

    def extra_repr(self) -> str:
        return f"{self.path!r}, t from {self._first:g} to {self._last:g}, interpolation={self.interpolation!r}"

    def _jumps(self, horizon: float) -> torch.Tensor:
        """The times within (0, horizon) at which the value jumps."""
        times = self.times[1:][self.values.diff() != 0]
        return times[(times > 0) & (times < horizon) & (self.interpolation == "previous")]

    def _covers(self, t: torch.Tensor) -> torch.Tensor:
        """Whether each t is in range, from the buffers alone, so that one trace serves every series of this length."""
        first, last = self.times[0], self.times[-1]
        if self.interpolation == "previous":
            last = 2 * last - self.times[-2]
        # The buffers may have been through float32.
        slack = 2 * _ROUNDINGS * torch.finfo(torch.float32).eps * torch.maximum(first.abs(), last.abs())
        return (t >= first - slack) & (t <= last + slack)

    def _row_at(self, t: torch.Tensor, last: int) -> torch.Tensor:
        """Return the last row, from 0 to `last`, whose time is at most t. Shapes are (n,) to (n,)."""
        # Under nested vmap, a transposed batch would make searchsorted warn; stacking lays it out afresh.
        keys = torch.stack([t.detach()])[0]
        return (torch.searchsorted(self.times, keys, right=True) - 1).clamp(0, last)

    def _previous(self, t: torch.Tensor, rounding: float) -> torch.Tensor:
        # A grid time that rounding left just short of a step belongs to that step.
        return self.values.index_select(0, self._row_at(t + rounding * t.abs(), len(self.times) - 1))

    def _linear(self, t: torch.Tensor) -> torch.Tensor:
        row = self._row_at(t, len(self.times) - 2)
        left, right = self.times.index_select(0, row), self.times.index_select(0, row + 1)
        # Neighbouring times can coincide once they are cast to float32.
        weight = ((t - left) / torch.where(right > left, right - left, 1.0)).clamp(0, 1)
        return (1 - weight) * self.values.index_select(0, row) + weight * self.values.index_select(0, row + 1)

    def _check_covered(self, t: torch.Tensor, rounding: float) -> None:
        slack = rounding * max(abs(self._first), abs(self._last))
        outside = t[~((t >= self._first - slack) & (t <= self._last + slack))]
        if len(outside) == 0:
            return
        unit = f" {self._unit}" if self._unit else ""
        options = ", or check unit= and start=" if self._unit else ". Times that are plain numbers are t itself"
        raise InputError(
            f"{self.path} covers t = {self._first:.15g} to {self._last:.15g}{unit}, but t = {outside[0].item():.15g} "
            f"was asked for. Add rows so that it covers 0 to the horizon, or shorten the horizon{options}."
        )


def cautions(series: Sequence[TimeSeries], horizon: float, dt: float) -> Iterator[str]:
    """Ways in which one problem's series may not line up with each other, or with the time grid."""
    starts = {each._assumed_start: each.path for each in series if each._assumed_start is not None}
    if len(starts) > 1:
        listed = "; ".join(f"{path} at {start}" for start, path in starts.items())
        yield f"Each series takes its own first row as t = 0, and these differ: {listed}. Give them all one start=."
    for each in series:
        steps = each._jumps(horizon) / dt
        if ((steps - steps.round()).abs() > 0.01).any():
            yield (
                f"{each.path} has steps that fall between the grid's times at dt={dt:g}, which blurs them. "
                "Choose a dt that divides the interval between its rows."
            )


def _is_eager(t: torch.Tensor) -> bool:
    """Whether Python may look at the value of `t`."""
    if torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack():
        return False
    # Under vmap(grad(f)), the batch lies beneath the wrapper that tracks gradients.
    while _functorch.is_functorch_wrapped_tensor(t):
        if _functorch.is_batchedtensor(t):
            return False
        t = _functorch.get_unwrapped(t)
    return True


def _check_choice(option: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise InputError(f"TimeSeries got {option}={value!r}; expected one of {', '.join(map(repr, choices))}.")
