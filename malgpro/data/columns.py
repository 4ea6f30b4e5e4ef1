"""Find the times and the values among the columns of a series."""

import re
from typing import NamedTuple

from malgpro.data.cells import TIME_NAMES, bare_name, is_missing, is_note_name, is_word, name_key
from malgpro.data.numbers import is_number
from malgpro.data.table import Table
from malgpro.data.times import UNITS
from malgpro.data.timestamps import is_clock, respell, split_timestamp
from malgpro.data.years import NO_YEAR
from malgpro.errors import InputError

_UNIT_NAMES = {*UNITS, *(unit[:-1] for unit in UNITS)}
_SAMPLE_ROWS = 9  # Enough to outvote a damaged cell, which is then reported as such.
_END_NAME = re.compile(r"(?<![a-z])(?:end|ende|to|bis|until|fin)(?![a-z])|end(?:time|date)|(?:time|date)end")
_TIGHT_INTERVAL = re.compile(r"(.*?)(\d\d:\d\d)-(\d\d:\d\d)")
_WHOLE_PART = re.compile(r"^(\d\d?(?=\s?-\s?\d\d?$)|\d+(?=[.,]0+$)).*")  # The hour 13 - 14, or 13.0.
# The names of the columns over which a timestamp may be spread, from the year to the minute.
_PART_NAMES = (
    "year|yyyy|yy|yr|jahr",
    "month|mo|mm|monat",
    "day|dy|dd|tag",
    "hours?|hr|hh|hour ending",
    "minute|min|mn|mm",
)
_ALSO_VALUES = ("hours", "min", "mm")  # Of sunshine, the least temperature, and rain.


class Columns(NamedTuple):
    """Where the `times` and the `values` are in `table`, whose timestamps are whole and plainly spelled."""

    table: Table
    times: int
    values: int
    doubts: list[str]


def find_columns(raw: Table, column: str | None, time_column: str | None) -> Columns:
    """Return the columns of those names, or else the only ones that can be meant."""
    wanted = None if column is None else raw.find(column)
    table = raw
    for other in set(range(raw.width)) - {wanted}:
        table = _respelled(table, other)
    clock = _find_time(table, raw, wanted) if time_column is None else table.find(time_column)
    table, parts = _joined(table, clock)
    if wanted in parts:
        raise table.error(0, clock, "this column holds the times; expected values. Pass another name as column=.")
    return Columns(table, clock, _find_values(table, parts) if wanted is None else wanted, _doubts(raw, parts))


def holds_timestamps(table: Table, column: int) -> bool:
    """Whether a column starts with more timestamps than numbers."""
    cells = [row.cells[column] for row in table.rows[:_SAMPLE_ROWS]]
    return sum(split_timestamp(cell) is not None for cell in cells) > sum(map(is_number, cells))


def _respelled(table: Table, column: int) -> Table:
    """Turn intervals and compact timestamps into plain ones. Under "t" or "time", numbers stay numbers."""
    cells = table.column(column)
    # In 00:00-01:00, the end looks like a UTC offset, but is the start of the row before or after.
    tight = [match for cell in cells[:2] if (match := _TIGHT_INTERVAL.fullmatch(cell))]
    if len(tight) == 2 and tight[0][3] != tight[1][3] and (tight[0][3] == tight[1][2] or tight[0][2] == tight[1][3]):
        cells = [_TIGHT_INTERVAL.sub(r"\1\2", cell) for cell in cells]
    elif is_number(cells[0]):
        if bare_name(table.names[column]) in ("t", "time", "times") or any(respell(cell) == cell for cell in cells):
            return table
    elif len({cell for cell in cells[:_SAMPLE_ROWS] if respell(cell) != cell}) < 2:
        return table
    return table.with_column(column, map(respell, cells))


def _joined(table: Table, column: int) -> tuple[Table, list[int]]:
    """Gather in `column` a timestamp that is spread over several. Return the table and all those columns."""
    parts = _with_time_of_day(table, column)
    template = "{} {}"
    if len(parts) == 1 and len(set(table.column(column))) < len(table.rows):
        fields = split_timestamp(table.rows[0].cells[column])
        if fields and "hour" not in fields:
            parts += _parts(table, _PART_NAMES[3:])
            template = "{} {}:{:0>2}" if len(parts) == 3 else "{} {}:00"
        elif (spread := _spread(table))[:1] == parts:
            parts, dated = spread, bool(_parts(table, _PART_NAMES[:1]))
            pieces = ["{}" if dated else NO_YEAR, "-{:0>2}", "-{:0>2}", " {}", ":{:0>2}"][: len(parts) + (not dated)]
            template = "".join(pieces) + ":00" * (len(pieces) == 4)
    if len(parts) == 1:
        return table, parts
    cells = ([_WHOLE_PART.sub(r"\1", row.cells[part]) for part in parts] for row in table.rows)
    return table.with_column(column, (template.format(*row) for row in cells)), parts


def _doubts(raw: Table, parts: list[int]) -> list[str]:
    """Name each part of a timestamp that may hold values instead: it varies, and the rows differ without it."""
    return [
        f"{raw.source}: {raw.describe([part])} is taken as part of the time. If it holds values, rename it."
        for count, part in enumerate(parts)
        if bare_name(raw.names[part]) in _ALSO_VALUES
        and len(set(raw.column(part))) > 1
        and len(set(zip(*map(raw.column, parts[:count]), strict=True))) == len(raw.rows)
    ]


def _spread(table: Table) -> list[int]:
    """Return the columns of a timestamp's parts, from the year or else the month. With no year, mm may be rain."""
    return _parts(table, _PART_NAMES) or _parts(table, (_PART_NAMES[1].replace("|mm", ""), *_PART_NAMES[2:]))


def _parts(table: Table, patterns: tuple[str, ...]) -> list[int]:
    """Return the column that each pattern names, up to the first that is absent."""
    found: list[int] = []
    for pattern in patterns:
        named = [c for c in range(table.width) if any(re.fullmatch(pattern, bare_name(x)) for x in table.labels(c))]
        if not set(named) - set(found):
            break
        found.append(min(set(named) - set(found)))
    return found


def _with_time_of_day(table: Table, column: int) -> list[int]:
    """Pair a column of dates with the times of day beside it, where a file keeps them apart."""
    cells = table.rows[0].cells
    fields = split_timestamp(cells[column])
    if fields and "hour" not in fields:
        for neighbour in (column + 1, column - 1):
            if 0 <= neighbour < table.width and is_clock(cells[neighbour]):
                return [column, neighbour]
    return [column]


def _find_time(table: Table, raw: Table, wanted: int | None) -> int:
    names = [bare_name(name) for name in table.names]
    columns = [c for c in range(int(table.has_index()), table.width) if c != wanted and not is_note_name(names[c])]
    stamped = [c for c in columns if holds_timestamps(table, c)]
    # A capital T is as often a temperature.
    named = [c for c in columns if names[c] in TIME_NAMES and (names[c] != "t" or table.names[c][0] == "t")]
    found = sorted({*stamped, *named})
    paired = {c for column in stamped for c in _with_time_of_day(table, column)[1:]}
    found = [c for c in found if c not in paired]
    # A plain timestamp goes before one that may be a label, and the start of an interval before its end.
    found = [c for c in found if c in named or holds_timestamps(raw, c)] or found
    found = [c for c in found if not _END_NAME.search(name_key(table.names[c]))] or found
    spread = _spread(table)
    if not found and len(spread) > 1 and len(set(table.column(spread[0]))) < len(table.rows):
        return spread[0]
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
    return all(not cell or is_word(cell) or is_missing(cell) for cell in table.column(column))


def _find_values(table: Table, time_columns: list[int]) -> int:
    others = [c for c in range(int(table.has_index()), table.width) if c not in time_columns]
    others = [c for c in others if not is_note_name(table.names[c]) and not holds_timestamps(table, c)]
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
