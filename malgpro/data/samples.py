"""Read the samples of a series from its table, and say where some are missing."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from malgpro.data.cells import TIME_NAMES, bare_name, is_missing, shown
from malgpro.data.columns import find_columns, holds_timestamps
from malgpro.data.repeats import merge_repeats
from malgpro.data.table import Table
from malgpro.data.times import UNITS, Elapsed, check_increasing, elapsed_times, refuse_numbered_header
from malgpro.data.timestamps import ZONE_LABEL, is_clock, respell
from malgpro.data.zones import OFFER_TIMEZONE, find_zone

# Spreadsheet day numbers and Unix times all lie above this.
_SMALLEST_DATE_NUMBER = 10_000
# A step this many times the usual one is a gap. Months differ by less, and a missing row makes it 2.
_GAP = 1.4
_LISTED = 3  # How many gaps a warning names.
_FAILED_CALCULATION = re.compile(r"[+-]?inf.*|#(?!N/A).*", re.IGNORECASE)
_NO_DATA_CODES = (-99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999)


class Samples(NamedTuple):
    """Strictly increasing `times` and their `values`, both of shape (M,) with M ≥ 2, and what the user must be told."""

    times: np.ndarray
    values: np.ndarray
    origin: datetime | None  # The timestamp of t = 0, or None if the times are numbers.
    doubts: list[str]


def read_samples(
    raw: Table,
    column: str | None,
    time_column: str | None,
    *,
    unit: str,
    start: str | date | None,
    timezone: str | None,
    decimal: str | None,
    day_first: bool | None,
) -> Samples:
    """Return one series from a table. The arguments are those of `TimeSeries`."""
    refuse_numbered_header(raw)
    table, clock, wanted, doubts = find_columns(raw, column, time_column)
    stamped = holds_timestamps(table, clock)
    table = merge_repeats(table, clock, wanted, decimal)
    if stamped:
        zone = find_zone(timezone, _zone_text(raw, table, clock), table.source)
        table, times, origin = elapsed_times(table, clock, unit, start, day_first, zone)
    else:
        table, times, origin = _numeric_times(table, clock, wanted, decimal, start is not None or timezone is not None)
    present = np.array([not _is_absent(cell) for cell in table.column(wanted)])
    exists = ~np.isnan(times)
    for row in np.flatnonzero(present & ~exists).tolist():
        fault = f"the clocks skip {shown(table.rows[row].cells[clock])}"
        raise table.error(row, clock, f"{fault}. Delete the row, or pass the right timezone=.")
    if present.sum() < 2:
        row = int(present.argmin())
        fault = "this is the only row" if present.all() else f"found {shown(table.rows[row].cells[wanted])}"
        raise table.error(row, wanted, f"{fault}; expected at least two values. Add values up to the horizon.")
    listed, kept = _rows(table, exists), _rows(table, present)
    local = origin is not None and origin.tzinfo is None
    check_increasing(listed, clock, times[exists], local=local)
    values = kept.numbers([wanted] if stamped else [clock, wanted], decimal)[:, -1].copy()
    hour = UNITS["hours"] / UNITS[unit] if local else None
    doubts += [
        *_absences(listed, clock, wanted, present[exists]),
        *_gaps(listed, clock, times[exists], dated=stamped and not is_clock(table.rows[0].cells[clock]), hour=hour),
        *_codes(kept, clock, wanted, values),
    ]
    return Samples(times[present], values, origin, doubts)


def _rows(table: Table, chosen: np.ndarray) -> Table:
    return replace(table, rows=[row for row, keep in zip(table.rows, chosen, strict=True) if keep])


def _is_absent(cell: str) -> bool:
    return not cell or (is_missing(cell) and not _FAILED_CALCULATION.fullmatch(cell))


def _zone_text(raw: Table, table: Table, clock: int) -> str:
    """Return what may label the zone: the timestamps, and a "CET/CEST" in the name of a column of intervals."""
    intervals = respell(raw.rows[0].cells[clock]) != raw.rows[0].cells[clock]
    seasons = re.findall(rf"{ZONE_LABEL}/{ZONE_LABEL}", table.names[clock]) if intervals else []
    return "\n".join([*seasons, *re.findall(r":\d\d(.*)", "\n".join(raw.column(clock) + table.column(clock)))])


def _numeric_times(table: Table, clock: int, wanted: int, decimal: str | None, needs_dates: bool) -> Elapsed:
    times = table.numbers([clock], decimal or table.find_mark([clock, wanted]))[:, 0]
    first, name = shown(table.rows[0].cells[clock]), bare_name(table.names[clock])
    if name in ("date", "datetime", "timestamp") and times[0] > _SMALLEST_DATE_NUMBER:
        raise table.error(
            0,
            clock,
            f"{first} could be a spreadsheet's day number, a Unix time or a plain time. Save the dates as in "
            '2024-01-31 13:00, or head the column "time" to take the numbers as they are.',
        )
    if needs_dates:
        raise table.error(
            0, clock, f"found the number {first}, but timezone= or start= needs timestamps. Leave it out."
        )
    # Falling numbers under another name may be the values, in the wrong column.
    if name in TIME_NAMES and times[-1] < times[0]:
        return Elapsed(replace(table, rows=table.rows[::-1]), times[::-1].copy())
    return Elapsed(table, times)


def _listing(places: list[str]) -> str:
    return "; ".join(places[:_LISTED]) + (f"; and {len(places) - _LISTED} more" if len(places) > _LISTED else "")


def _absences(table: Table, clock: int, wanted: int, present: np.ndarray) -> Iterator[str]:
    if not present.all():
        places = [f"{row.cells[clock]} (row {row.line})" for row in _rows(table, ~present).rows]
        effect = "A gap between values is bridged by interpolation."
        if not present[0]:
            effect += (
                " The series begins at its first value; to put t = 0 there, pass start= or delete the rows before."
            )
        yield f"{table.source}, {table.describe([wanted])} has no value at {_listing(places)}. {effect}"


def _gaps(table: Table, clock: int, times: np.ndarray, *, dated: bool, hour: float | None) -> Iterator[str]:
    """`hour` is the length of one in `times`, if those are local and so may hide a change of the clocks."""
    steps = np.diff(times)
    usual = np.quantile(steps, 0.5, method="lower")
    gaps = np.flatnonzero(steps > _GAP * usual)
    # Times without dates are often spaced unevenly on purpose, as in a tariff.
    if len(gaps) and (dated or np.isclose(steps, usual, rtol=_GAP - 1, atol=0).mean() > 0.5):
        pairs = [table.rows[gap : gap + 2] for gap in sorted(gaps, key=lambda gap: -round(steps[gap] / usual))]
        places = [f"from {one.cells[clock]} to {other.cells[clock]} (row {other.line})" for one, other in pairs]
        skipped = hour is not None and np.isclose(steps[gaps] - usual, hour).any()
        offer = f" If the clocks were put forward there, {OFFER_TIMEZONE}." if skipped else ""
        yield f"{table.source} has a gap {_listing(places)}. A gap is bridged by interpolation.{offer}"


def _codes(table: Table, clock: int, wanted: int, values: np.ndarray) -> Iterator[str]:
    for row in np.flatnonzero(np.isin(values, _NO_DATA_CODES))[:1].tolist():
        doubt = f"{values[row]:g} is taken as a value, but often means that there is none. If so, empty such cells."
        yield str(table.error(row, wanted, doubt))
    first = table.rows[0].cells[clock]
    if first.isdigit() and respell(first) != first:
        yield str(table.error(0, clock, f'{first} is taken as a number. If it is a date, head the column "date".'))
