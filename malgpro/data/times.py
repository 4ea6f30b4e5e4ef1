"""Read a table's column of times, be they numbers or timestamps."""

from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from malgpro.data.cells import is_total_name, shown
from malgpro.data.numbers import counts_from
from malgpro.data.table import Table
from malgpro.data.timestamps import Fields, needs_order, proven_day_first, respell, split_timestamp, to_datetime
from malgpro.data.years import NO_YEAR, common_year
from malgpro.data.zones import OFFER_TIMEZONE, localise
from malgpro.errors import InputError
from malgpro.messages import note

UNITS = {
    "seconds": timedelta(seconds=1),
    "minutes": timedelta(minutes=1),
    "hours": timedelta(hours=1),
    "days": timedelta(days=1),
    "years": timedelta(days=365.25),
}

_NAMED = 3  # Columns in a message.
_USE_ISO = "Save the dates as year-month-day, as in 2024-01-31 13:00"


class Elapsed(NamedTuple):
    """The `times` since `origin`, shape (rows,), of the rows of `table`. A time that the clocks skipped is NaN."""

    table: Table  # With the earliest row first.
    times: np.ndarray
    origin: datetime | None = None  # None if the times are numbers.


def check_increasing(table: Table, column: int, times: np.ndarray, *, local: bool = False) -> None:
    """Refuse `times`, shape (rows,), unless they increase strictly. They are `local` if they have no time zone."""
    faults = np.flatnonzero(np.diff(times) <= 0)
    if len(faults) == 0:
        return
    row = int(faults[0]) + 1
    previous, current = table.rows[row - 1], table.rows[row]
    if times[row] == times[row - 1]:
        fault, remedy = "repeats", "Keep one row for each time."
        if apart := [c for c in range(table.width) if c != column and previous.cells[c] != current.cells[c]]:
            remedy += f" These two differ in {table.describe(apart[:_NAMED])}."
    elif current.cells[column].startswith(f"{NO_YEAR}-"):
        fault, remedy = "is earlier than", "Add a column Year if a new one begins here, or else sort the rows."
    else:
        fault, remedy = "is earlier than", "Sort the rows from earliest to latest."
    if local:
        remedy += f" If the clocks were put back here, {OFFER_TIMEZONE}."
    raise table.error(
        row,
        column,
        f"the time {shown(current.cells[column])} {fault} {shown(previous.cells[column])} in row {previous.line}; "
        f"expected strictly increasing times. {remedy}",
    )


def refuse_numbered_header(table: Table) -> None:
    """Refuse a first row 0,1,2 above times that are written in another way."""
    first, *rest = table.rows
    if table.header or not rest or not counts_from(first.cells, 0):
        return
    if not any(row.cells[0].isdigit() for row in rest):
        raise table.error(
            0,
            0,
            f"the row {shown(','.join(first.cells))} could be column numbers, as pandas writes them, or data. "
            "Replace it with column names, or put a row of names above it if it is data.",
        )


def elapsed_times(
    table: Table, column: int, unit: str, start: str | date | None, day_first: bool | None, zone: ZoneInfo | None
) -> Elapsed:
    """Return the time in `unit` from `start`, or else from the earliest row, to each timestamp of a column."""
    texts = table.column(column)
    stamps = [_split(table, row, column) for row in range(len(texts))]
    if day_first is None:
        day_first = next((order for order in map(proven_day_first, stamps) if order is not None), None)
    year, yearless = common_year(stamps, day_first), stamps[0].get("year", NO_YEAR) == NO_YEAR
    moments: list[datetime] = []
    for row, (text, fields) in enumerate(zip(texts, stamps, strict=True)):
        try:
            moments.append(_moment(text, fields, day_first, year))
        except InputError as error:
            raise table.error(row, column, str(error)) from None
        beside = f"{shown(text)} and {shown(texts[0])} in row {table.rows[0].line}"
        if ("year" in fields) != ("year" in stamps[0]):
            raise table.error(row, column, f"only one of {beside} has a date. Give every row its date.")
        if zone is None and (moments[row].tzinfo is None) != (moments[0].tzinfo is None):
            raise table.error(row, column, f"only one of {beside} has a UTC offset. Give every row one, or none.")
    if year and not yearless:
        note(f"{table.source} takes its months from different years. It is read as one typical year.")
    if year and zone:
        raise InputError(f"{table.source} has no one year, so its clock changes are unknown. Leave out the time zone.")
    # Without a year, 23:00 above 00:00 is likelier to pass midnight, or the year's end, than to be newest first.
    if not yearless and _is_earlier(moments[-1], moments[0]):
        table, moments, stamps = replace(table, rows=table.rows[::-1]), moments[::-1], stamps[::-1]
    placed = localise(moments, [fields.get("label") for fields in stamps], zone, table.source)
    origin = next(filter(None, placed), None)
    if start is not None:
        origin = _origin(table.source, start, day_first, "year" in stamps[0], zone, year)
    if origin is None:
        raise InputError(f"{table.source}: the clocks of {zone} skip t = 0. Check timezone= and start=.")
    if (origin.utcoffset() is None) != (zone is None and moments[0].tzinfo is None):
        raise table.error(
            0,
            column,
            f"only one of {shown(table.rows[0].cells[column])} and start={start!r} has a UTC offset. "
            f"Give both one or neither, or {OFFER_TIMEZONE}.",
        )
    times = [np.nan if moment is None else (moment - origin) / UNITS[unit] for moment in placed]
    return Elapsed(table, np.array(times), origin)


def _is_earlier(moment: datetime, other: datetime) -> bool:
    if moment.tzinfo and other.tzinfo:
        return moment < other
    return moment.replace(tzinfo=None) < other.replace(tzinfo=None)


def _split(table: Table, row: int, column: int) -> Fields:
    text = table.rows[row].cells[column]
    fields = split_timestamp(text)
    if fields is None:
        totals = any(map(is_total_name, table.rows[row].cells))
        remedy = "Delete the row of totals" if totals else f"{_USE_ISO}, and delete other tables and lines of text"
        raise table.error(row, column, f"found {shown(text.strip())}; expected a timestamp. {remedy}.")
    return fields


def _moment(text: str, fields: Fields, day_first: bool | None, year: str | None) -> datetime:
    if day_first is None and needs_order(fields):
        raise InputError(
            f"{shown(text)} could have the day or the month first, and no other date with a four-digit year "
            f"settles it. {_USE_ISO}, or pass day_first=True or day_first=False."
        )
    try:
        return to_datetime(fields, day_first, year)
    except (ValueError, OverflowError) as error:
        order = f" with the {'day' if day_first else 'month'} first" if "first" in fields else ""
        raise InputError(f"{shown(text)} is not a valid timestamp{order} ({error}). {_USE_ISO}.") from None


def _origin(
    source: str, start: str | date, day_first: bool | None, dated: bool, zone: ZoneInfo | None, year: str | None
) -> datetime | None:
    text = start.isoformat() if isinstance(start, date) else str(start).strip()
    fields = split_timestamp(text) or split_timestamp(respell(text))
    if fields is None or ("year" in fields) != dated:
        example = "2024-01-31 13:00" if dated else "13:00"
        raise InputError(f'{source}: found start={start!r}; expected a time like those in the file, as in "{example}".')
    try:
        moment = _moment(text, fields, proven_day_first(fields) if day_first is None else day_first, year)
    except InputError as error:
        raise InputError(f"{source}, start: {error}") from None
    return localise([moment], [fields.get("label")], zone, source)[0]
