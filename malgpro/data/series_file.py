"""Find and read the times and the values in the table of a time series."""

from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from malgpro.data.cells import TIME_NAMES, bare_name, is_note_name, is_word, shown
from malgpro.data.numbers import is_number
from malgpro.data.table import Table
from malgpro.data.times import UNITS, check_increasing, elapsed_times, refuse_numbered_header
from malgpro.data.timestamps import is_clock, split_timestamp
from malgpro.errors import InputError

_UNIT_NAMES = {*UNITS, *(unit[:-1] for unit in UNITS)}
# Spreadsheet day numbers, Unix times and dates like 20240131 all lie above this.
_SMALLEST_DATE_NUMBER = 10_000


class Samples(NamedTuple):
    """Strictly increasing `times` and their `values`, both of shape (M,) with M ≥ 2, and the timestamp of t = 0."""

    times: np.ndarray
    values: np.ndarray
    origin: datetime | None  # None if the times are numbers.


def read_samples(
    table: Table,
    column: str | None,
    time_column: str | None,
    *,
    unit: str,
    start: str | date | None,
    decimal: str | None,
    day_first: bool | None,
) -> Samples:
    """Return one series from `table`. The arguments are those of `TimeSeries`."""
    refuse_numbered_header(table)
    wanted = None if column is None else table.find(column)
    clock = _find_time(table, wanted) if time_column is None else table.find(time_column)
    time_columns = _with_time_of_day(table, clock)
    if wanted is None:
        wanted = _find_values(table, time_columns)
    elif wanted in time_columns:
        raise table.error(0, wanted, "this column holds the times; expected values. Pass another name as column=.")
    origin = None
    if _holds_timestamps(table, clock):
        times, origin = elapsed_times(table, time_columns, unit, start, day_first)
        values = table.numbers([wanted], decimal)[:, 0]
    else:
        times, values = table.numbers([clock, wanted], decimal).T.copy()
        _check_numeric_times(table, clock, times, start)
    if len(times) < 2:
        raise table.error(0, clock, "this is the only row; expected at least two. Add rows up to the horizon.")
    check_increasing(table, time_columns[-1], times)
    return Samples(times, values, origin)


def _holds_timestamps(table: Table, column: int) -> bool:
    """Go by the first few rows, so that one damaged cell is reported as such."""
    cells = [row.cells[column] for row in table.rows[:9]]
    return sum(split_timestamp(cell) is not None for cell in cells) > sum(map(is_number, cells))


def _with_time_of_day(table: Table, column: int) -> list[int]:
    """Pair a column of dates with the times of day beside it, where a file keeps them apart."""
    cells = table.rows[0].cells
    fields = split_timestamp(cells[column])
    if fields and "hour" not in fields:
        for neighbour in (column + 1, column - 1):
            if 0 <= neighbour < table.width and is_clock(cells[neighbour]):
                return [column, neighbour]
    return [column]


def _find_time(table: Table, wanted: int | None) -> int:
    names = [bare_name(name) for name in table.names]
    columns = [c for c in range(int(table.has_index()), table.width) if c != wanted and not is_note_name(names[c])]
    stamped = [c for c in columns if _holds_timestamps(table, c)]
    # A capital T is as often a temperature.
    named = [c for c in columns if names[c] in TIME_NAMES and (names[c] != "t" or table.names[c][0] == "t")]
    found = sorted({*stamped, *named})
    paired = {c for column in stamped for c in _with_time_of_day(table, column)[1:]}
    found = [c for c in found if c not in paired]
    if not found:
        usable = [c for c in columns if not _is_text(table, c)]
        if table.has_index() and len(usable) + (wanted is not None) < 2:
            raise table.error(0, 0, 'this column could be row numbers or times. If it is the time, call it "time".')
        hinted = [c for c in usable if names[c] in _UNIT_NAMES or names[c] == "t"]
        found = usable[:1] if usable[:1] == hinted[:1] else usable[:1] + hinted
    if len(found) == 1:
        return found[0]
    fault = f"{table.describe(found)} could each be the time" if found else "found no column of times"
    raise InputError(
        f"{table.source}, row {(table.header or table.rows[0]).line}: {fault}; expected one. "
        'Keep one, headed "time", or pass its name as time_column=.'
    )


def _is_text(table: Table, column: int) -> bool:
    cells = [cell for cell in table.column(column) if cell]
    return all(map(is_word, cells)) and bool(cells or not table.names[column])


def _find_values(table: Table, time_columns: list[int]) -> int:
    others = [c for c in range(int(table.has_index()), table.width) if c not in time_columns]
    others = [c for c in others if not is_note_name(table.names[c]) and not _holds_timestamps(table, c)]
    found = [c for c in others if not _is_text(table, c)] or others
    if len(found) == 1:
        return found[0]
    where = f"{table.source}, row {(table.header or table.rows[0]).line}"
    if not found:
        raise InputError(f"{where}: found no values beside {table.describe(time_columns)}. Add a column of values.")
    raise InputError(
        f"{where}: {table.describe(found)} could each be the series; expected one. "
        "Keep only one of them, or pass its name as column=."
    )


def _check_numeric_times(table: Table, column: int, times: np.ndarray, start: str | date | None) -> None:
    first = shown(table.rows[0].cells[column])
    if bare_name(table.names[column]) in ("date", "datetime", "timestamp") and times[0] > _SMALLEST_DATE_NUMBER:
        raise table.error(
            0,
            column,
            f"{first} could be a spreadsheet's day number, a Unix time or a plain time. Save the dates as in "
            '2024-01-31 13:00, or head the column "time" to take the numbers as they are.',
        )
    if start is not None:
        raise table.error(
            0, column, f"found the number {first}, but start= needs timestamps. Leave it out, and let times start at 0."
        )
