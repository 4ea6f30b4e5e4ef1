"""Tell the title, the header and the data of a table apart.

A row is only ever skipped if it cannot be a damaged row of data.
"""

import re
from typing import NamedTuple

from malgpro.data.cells import TIME_NAMES, bare_name, is_missing, is_value, is_word, shown
from malgpro.data.numbers import counts_from, has_fraction
from malgpro.data.records import find_records
from malgpro.data.splitting import Grid, Row, split_line
from malgpro.errors import InputError

_COMMENTED_HEADER_LINES = 3  # Names, units and an empty line.


class Layout(NamedTuple):
    """The header, if any, and the rows of data, all cut or padded to one width.

    `margin` counts the empty columns that were dropped on the left. `aliases` are further rows of names or units.
    """

    header: Row | None
    rows: list[Row]
    margin: int
    aliases: list[Row]


def find_layout(grid: Grid, source: str, *, series: bool) -> Layout:
    """Drop titles and export details, find the header, and check that the rows line up with it.

    The rows of a series are known by their times, so it may also have several header rows and a footer.
    """
    start = _data_start(grid.rows)
    if start is None:
        found = f"only text, last in row {grid.rows[-1].line}" if grid.rows else "nothing"
        raise InputError(
            f"{source} has no rows of numbers: found {found}. Expected plain numbers separated by commas, "
            "semicolons, tabs or spaces. Export the table again as CSV."
        )
    start, stop = find_records(grid.rows, start) if series else (start, len(grid.rows))
    above, rows = grid.rows[:start], grid.rows[start:stop]
    if _is_pandas_header(rows):
        above, rows = [*above, rows[0]], rows[1:]
    margin = min(next(index for index, cell in enumerate(row.cells) if cell) for row in rows)
    width = max(map(_extent, rows))
    aliases = _header_rows(above, width) if series else []
    if aliases:
        above = [max(aliases, key=_rank_as_names)]
    header = _find_header(above, rows, margin, width, grid.delimiter, source)
    if header is None:
        near = range(rows[0].line - _COMMENTED_HEADER_LINES, rows[0].line)
        aliases = [row for line in near if (row := _commented_header(grid, line, width))]
        header = next((row for row in aliases if row.line == near[-1]), None)
    if header:
        _check_against_header(header, rows, margin, source)
        margin = min(margin, next(index for index, cell in enumerate(header.cells) if cell))
        width = max(width, _extent(header))
    _check_short_rows(rows, width, source)
    _check_comments(grid, rows, width, source)

    def fitted(row: Row) -> Row:
        if not margin and len(row.cells) == width:
            return row
        return Row(row.line, (row.cells + [""] * width)[margin:width])

    return Layout(fitted(header) if header else None, [fitted(row) for row in rows], margin, [*map(fitted, aliases)])


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _extent(row: Row) -> int:
    return next(index for index in range(len(row.cells), 0, -1) if row.cells[index - 1])


def _is_data(row: Row) -> bool:
    cells = _filled(row)
    if any(map(is_value, cells)):
        return True
    if any(map(is_word, cells)):
        return len(cells) > 1 and all(map(is_missing, cells[1:]))
    # A rule such as ===== under a title is not data.
    return not (len(cells) == 1 and len(cells[0]) > 3 and set(cells[0]) <= set("=-_*"))


def _data_start(rows: list[Row]) -> int | None:
    """Return the index of the first row of data, passing details such as "Exported,2024-01-31" above a header."""
    first = next((index for index, row in enumerate(rows) if _is_data(row)), None)
    if first is None:
        return None
    for index in range(first, len(rows) - 1):
        row, below = rows[index], rows[index + 1]
        if not is_word(_filled(row)[0]):
            break
        if not _is_data(row) and _is_data(below) and len(_filled(row)) >= max(2, len(_filled(below)) - 1):
            narrower = all(_extent(detail) < _extent(below) for detail in rows[first:index])
            if narrower or is_value(_filled(below)[0]):
                return index + 1
    return first


def _is_pandas_header(rows: list[Row]) -> bool:
    """Recognise ",0,1,2". Among whole numbers, it could as well be data that lacks its first cell."""
    corner, *names = rows[0].cells
    if corner or not counts_from(names, 0) or len(rows) < 2 or not all(row.cells[0] for row in rows[1:]):
        return False
    labels = [row.cells[0] for row in rows[1:]]
    fractions = [has_fraction(cell) for row in rows[1:] for cell in row.cells[1:]]
    return all(fractions) or (counts_from(labels, 0) and any(fractions))


def _header_rows(above: list[Row], width: int) -> list[Row]:
    """Return the last row above the data, after those of the table's width that stand directly on top of it."""
    stack = above[-1:]
    for row in above[-2::-1]:
        fits = _extent(row) == width or len(row.cells) == len(stack[0].cells) >= width
        if not fits or row.line + 1 != stack[0].line:
            break
        stack.insert(0, row)
    return stack


def _rank_as_names(row: Row) -> tuple[bool, bool, int]:
    """The names are the row that names the time, or else the fullest. A lone t may be tonnes in a row of units."""
    names = _filled(row)
    times = {bare_name(name) for name in names if len(names) > 1} & TIME_NAMES
    return bool(times - {"t"}), bool(times), row.line if times else sum(not is_value(name) for name in names)


def _find_header(above: list[Row], rows: list[Row], margin: int, width: int, delimiter: str, source: str) -> Row | None:
    if not above:
        return None
    last = above[-1]
    names = _filled(last)
    if any(bare_name(name) in TIME_NAMES for name in names) and len(names) > 1:
        return last
    adjacent = last.line + 1 == rows[0].line
    if len(above) > 1:
        previous = above[-2]
        fits = _extent(previous) == width and len(_filled(previous)) >= max(2, len(names))
        if fits and previous.line + 1 == last.line:
            raise InputError(
                f"{source}, rows {previous.line} and {last.line}: both could be the header; expected one row of "
                "names. Delete a row of units or group names, or start it with #. If one is data, enter its numbers."
            )
    is_title = len(names) == 1 and _extent(last) <= margin + 1
    if is_title and adjacent and len(last.cells) > 1 and all(is_word(row.cells[margin]) for row in rows):
        raise InputError(
            f"{source}, row {last.line}: {shown(names[0])} could be a title, or the label of a row whose numbers "
            "are missing. Start a title with #, or enter the numbers."
        )
    if is_title and width - margin == 1 and re.search(r"\d[.,]\d", names[0]):
        raise InputError(
            f"{source}, row {last.line}: {shown(names[0])} could be a title or a mistyped number. "
            "Start a title with #, or leave only the number."
        )
    if is_title and width - margin > 1:
        return None
    # Spaces, and sometimes commas, split a title into what look like names.
    if _extent(last) != width and (delimiter == " " or (not adjacent and len(names) < width - margin)):
        return None
    return last


def _commented_header(grid: Grid, line: int, width: int) -> Row | None:
    """Return the header that numpy.savetxt writes as a comment, "# t u0 u1"."""
    comment = grid.comments.get(line, "")[:10_000]
    if comment.startswith("#") and ":" not in comment:
        for text in (comment.lstrip("# "), comment):
            for delimiter in (grid.delimiter, ",", " "):
                names = split_line(text, delimiter)
                # A column of row numbers may itself be headed "#".
                if len(names) == width and all(is_word(name) or (name == "#" and delimiter != " ") for name in names):
                    return Row(line, names)
    return None


def _check_against_header(header: Row, rows: list[Row], margin: int, source: str) -> None:
    """Refuse values under no name: an unquoted 1,5 or 1,234.5 pushes the rest of its row to the right."""
    for row in rows:
        for index in range(margin + 1, len(row.cells)):
            cell = row.cells[index]
            beyond = index >= len(header.cells)
            if cell and (beyond or (not header.cells[index] and is_value(cell))):
                raise InputError(
                    f"{source}, row {row.line}, column {index + 1}: found {shown(cell)} in a column that the header "
                    f"(row {header.line}) does not name. Name every column, and put quotes around cells that hold "
                    f"the separator, such as decimal commas. If row {header.line} is a title, start it with #."
                )


def _check_short_rows(rows: list[Row], width: int, source: str) -> None:
    """Only notes may be left off a row. Otherwise there is no telling which of its values is missing."""
    shortest = min(rows, key=lambda row: len(row.cells))
    count = len(shortest.cells)
    if count >= width:
        return
    longer = next((row for row in rows if any(map(is_value, row.cells[count:]))), None)
    if longer:
        raise InputError(
            f"{source}, row {shortest.line}, column {count + 1}: the row ends after {shown(shortest.cells[-1])}, but "
            f"row {longer.line} goes on to column {_extent(longer)}; expected rows of one length. Enter what is "
            "missing, start a line that is not data with #, and write numbers as 1234.5, with no comma or unit."
        )


def _check_comments(grid: Grid, rows: list[Row], width: int, source: str) -> None:
    """Where the first column holds text, "#3,0.5,1.2" may be a row of data."""
    if grid.delimiter == " " or any(is_value(row.cells[0]) for row in rows):
        return
    for line, comment in grid.comments.items():
        cells = split_line(comment[:10_000], grid.delimiter)
        if len(cells) >= width and any(map(is_value, cells[1:])):
            raise InputError(
                f"{source}, row {line}, column 1: {shown(cells[0])} could start a comment or label a row of data. "
                "Delete the row, or remove the #."
            )
