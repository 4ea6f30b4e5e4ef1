"""Find the rows of a series between whatever a provider writes above and below them.

The commonest pattern of timestamps and numbers is that of a record. The table runs from the first row that fits
the pattern to the last, and takes in any neighbour that fits in part, so that a damaged record is reported.
"""

import re
from collections import Counter

from malgpro.data.cells import TIME_NAMES, bare_name, is_total_name, is_word
from malgpro.data.numbers import is_number
from malgpro.data.splitting import Row
from malgpro.data.timestamps import respell, split_timestamp

_SAMPLE_ROWS = 200  # Enough for the records to outvote a preamble.
_YEAR = re.compile(r"\d{4}")
_SUMMARY = re.compile(r"(?:total|sum|min|max)(?:imum)?\b.*|(?:count|rows|records|avg|median|std\w*)\W*", re.IGNORECASE)

Pattern = frozenset[tuple[int, str]]  # The columns that hold values, each with its kind.


def find_records(rows: list[Row], first_value: int) -> tuple[int, int]:
    """Return the start and the stop of the records among `rows[first_value:]`, or of all those if none stand out."""
    # Counting from the end lets the later pattern win a tie, as a preamble is likelier than a second table.
    sample = [_pattern(row) for row in rows[first_value:][:: -max(1, len(rows) // _SAMPLE_ROWS)]]
    votes = Counter(pattern for pattern in sample if len(pattern) > 1)
    if not votes:
        return first_value, len(rows)
    record = votes.most_common(1)[0][0]
    stamps = {part for part in record if part[1] == "timestamp"}

    def fits(index: int) -> bool:
        shared = _pattern(rows[index]) & record
        if stamps:
            alike = bool(shared & stamps) and len(shared) > 1
        else:
            alike = min(record) in shared and 2 * len(shared) > len(record)
        return alike and not _is_own_table(rows, index)

    def fits_in_part(row: Row, neighbour: Row) -> bool:
        first, shared = next(filter(None, row.cells)), _pattern(row) & record
        if not is_word(first):
            return bool(shared) or _YEAR.search(first) is not None
        heading = bare_name(first) in TIME_NAMES or is_total_name(first) or _SUMMARY.fullmatch(first)
        set_apart = abs(row.line - neighbour.line) > 1 and not is_word(next(filter(None, neighbour.cells)))
        return bool(shared) and not (heading or set_apart)

    start = next(filter(fits, range(first_value, len(rows))), None)
    if start is None:
        return first_value, len(rows)
    stop = next(filter(fits, reversed(range(len(rows))))) + 1
    # A record whose time is an interval, and whose number is damaged, has no plain value.
    while first_value and _pattern(above := rows[first_value - 1]) & stamps and len(above.cells) > 1:
        first_value -= 1
    while start > first_value and fits_in_part(rows[start - 1], rows[start]):
        start -= 1
    while stop < len(rows) and fits_in_part(rows[stop], rows[stop - 1]):
        stop += 1
    return start, stop


def _is_own_table(rows: list[Row], index: int) -> bool:
    """Whether a row stands alone under its names, like a station's position, before a blank line and other names."""
    if not 0 < index < len(rows) - 2:
        return False
    above, row, below = rows[index - 1 : index + 2]
    renamed = below.cells != above.cells and sum(map(bool, below.cells)) > 1
    return renamed and below.line > row.line + 1 and not _pattern(above) and not _pattern(below)


def _pattern(row: Row) -> Pattern:
    kinds = ("number" if is_number(cell) else split_timestamp(respell(cell)) and "timestamp" for cell in row.cells)
    return frozenset((column, kind) for column, kind in enumerate(kinds) if kind)
