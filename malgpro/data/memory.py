"""Lay out arrays and pandas objects as a table, so that they are read and checked as a file is."""

import numbers
import warnings
from datetime import date, timedelta
from typing import Any

import numpy as np
import torch

from malgpro.data.splitting import Row
from malgpro.data.table import Table
from malgpro.data.times import UNITS
from malgpro.errors import InputError, MalgproWarning


def tabulate(values: Any, times: Any, column: str | None, time_column: str | None, unit: str) -> Table:
    """Return a table with the columns "times" and "values". The arguments are those of `TimeSeries`."""
    if hasattr(values, "columns"):
        if times is None and time_column is not None:
            times = _pick(values, "time_column", time_column)
        values = _pick(values.drop(columns=time_column, errors="ignore") if time_column else values, "column", column)
    elif column or time_column:
        raise InputError("Only a file or a DataFrame has columns. Leave out column= and time_column=.")
    name = getattr(values, "name", None)
    source = f"The series {name!r}" if isinstance(name, str) else "The series"
    if times is None:
        if not hasattr(values, "iloc"):
            raise InputError(f"{source} has no times. Pass one for each value, as in TimeSeries(values, times=t).")
        times = values.index
        if type(times).__name__ == "RangeIndex" and times.name is None and (times.start, times.step) == (0, 1):
            doubt = f"{source} has only row numbers as its index, which are taken as t. To set the times, pass times=."
            warnings.warn(doubt, MalgproWarning, stacklevel=3)
    stamps, cells = _cells("times", times, unit), _cells("values", values, unit)
    if len(stamps) != len(cells):
        raise InputError(f"{source} has {len(cells)} values and {len(stamps)} times. Pass one time for each value.")
    rows = [Row(line, list(pair)) for line, pair in enumerate(zip(stamps, cells, strict=True), 1)]
    return Table(source, Row(0, ["times", "values"]), rows)


def _pick(frame: Any, option: str, name: str | None) -> Any:
    names = list(frame.columns)
    if name not in names and (name is not None or len(names) != 1):
        raise InputError(f"The DataFrame has the columns {names}; got {option}={name!r}. Name one, or pass a Series.")
    return frame[names[0] if name is None else name]


def _cells(name: str, data: Any, unit: str) -> list[str]:
    if isinstance(data, torch.Tensor):
        if data.requires_grad:
            raise InputError(f"A TimeSeries holds a copy, so no gradient would reach its {name}. Pass {name}.detach().")
        data = data.tolist()
    if isinstance(data, np.ndarray) and data.dtype.kind in "mM":
        data = data.astype(f"{data.dtype.kind}8[us]")  # Finer units would turn into whole numbers.
    array: np.ndarray = np.ma.asarray(data, dtype=object)
    if array.size == 0 or array.shape not in ((array.size,), (array.size, 1)):
        raise InputError(f"TimeSeries got {name} of shape {array.shape}; expected (M,). Make one series per column.")
    return [_cell(item, unit) for item in array.ravel().tolist()]


def _cell(item: Any, unit: str) -> str:
    item = getattr(item, "start_time", item)  # A pandas Period.
    if isinstance(item, date):
        return item.isoformat()
    if isinstance(item, timedelta):
        item = item / UNITS[unit]
    if isinstance(item, np.datetime64 | np.timedelta64):
        return _cells("times", np.array([item]), unit)[0]
    return repr(float(item)) if isinstance(item, numbers.Real | np.bool_ | torch.Tensor) else str(item).strip()
