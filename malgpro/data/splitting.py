"""Find the separator of a text table and split its lines into cells."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from malgpro.data.cells import SPREADSHEET_ERROR, is_value
from malgpro.data.numbers import is_number
from malgpro.errors import InputError

_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2000


class Row(NamedTuple):
    """The trimmed cells of a row, and its line in the file, counted from 1."""

    line: int
    cells: list[str]


class Grid(NamedTuple):
    """The rows that are not blank, the comment lines, and the separator (" " for any run of blanks)."""

    rows: list[Row]
    comments: dict[int, str]
    delimiter: str


def split_lines(lines: list[str], source: str) -> Grid:
    """Split a file's lines at the separator that it declares with `sep=`, or else at the one that fits best."""
    first = next((index for index, line in enumerate(lines) if line.strip()), 0)
    if declared := _DECLARATION.fullmatch(lines[first]):
        return _split(["" if index == first else line for index, line in enumerate(lines)], declared[1], source)
    return _split(lines, _find_delimiter(lines), source)


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, forgiving unbalanced quotes."""
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _is_comment(line: str) -> bool:
    line = line.lstrip()
    return line.startswith(("#", "```")) and not SPREADSHEET_ERROR.match(line)


def _without_padding(line: str, delimiter: str) -> str:
    if delimiter == " ":
        return line.split(" #")[0].replace("\t", " ").strip()
    return re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', line) if '" ' in line else line


def _find_delimiter(lines: list[str]) -> str:
    """Choose the separator that leaves most digits inside whole values.

    Counting separators would not do: "1,5;2,5" has more commas than semicolons.
    """
    candidates = (line[:_SAMPLE_CHARACTERS] for line in lines if re.search(r"\d", line) and not _is_comment(line))
    sample = list(islice(candidates, _SAMPLE_LINES))
    scores = {delimiter: sum(_score(line, delimiter) for line in sample) for delimiter in "\t;, "}
    best = max(scores, key=scores.__getitem__)
    if scores[best]:
        return best
    # There is one column, or no cell is a value. In the second case the right split gives the better message.
    return next((mark for mark in "\t;," if sample and all(len(split_line(x, mark)) > 1 for x in sample)), " ")


def _score(line: str, delimiter: str) -> int:
    cells = split_line(_without_padding(line, delimiter), delimiter)
    # A tab at the edge of a line may be padding.
    if len([cell for cell in cells if cell or delimiter != "\t"]) < 2:
        return 0
    values = [cell for cell in cells if is_value(cell)]
    # Notes and timestamps hold spaces too.
    if delimiter == " " and len(values) < len(cells):
        return 0
    # "1,5 200,5" is two numbers, not three with 5 200 in the middle.
    if delimiter == ",":
        values = [cell for cell in values if " " not in cell or not is_number(cell)]
    return sum(character.isdigit() for cell in values for character in cell)


def _split(lines: list[str], delimiter: str, source: str) -> Grid:
    rows: list[Row] = []
    comments: dict[int, str] = {}
    start = 0  # The line on which the unfinished row began, or 0 between rows.

    def feed() -> Iterator[str]:
        nonlocal start
        for number, line in enumerate(lines, 1):
            if not start and _is_comment(line):
                comments[number] = line.strip()
                continue
            # Two stray quotes, such as ditto marks, would swallow the rows between them.
            if start and delimiter != " " and delimiter in line and is_value(line.split(delimiter)[0].strip()):
                raise csv.Error(f"it runs into row {number}")
            start = start or number
            yield _without_padding(line, delimiter) + "\n"

    try:
        for record in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True, strict=True):
            cells = [cell.strip() for cell in record]
            # A spreadsheet puts quotes around a comment that holds the separator.
            if cells and _is_comment(cells[0]) and not any(cells[1:]):
                comments[start] = cells[0]
            elif any(cells):
                rows.append(Row(start, cells))
            start = 0
    except csv.Error as error:
        raise InputError(
            f"{source}, row {start}: found a cell that does not end properly ({error}); expected quotes in pairs "
            "around whole cells. Remove the stray quote, or save the file as CSV from a spreadsheet."
        ) from None
    return Grid(rows, comments, delimiter)
