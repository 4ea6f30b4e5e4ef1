"""Read a text table as people save it. Every reader of CSV starts here."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from malgpro.data.cells import bare_name, is_missing, is_total_name, name_key, shown
from malgpro.data.decoding import decode, other_spellings
from malgpro.data.layout import find_layout
from malgpro.data.numbers import CURRENCY, MARK_NAMES, counts_from, is_number, parse_number, proven_mark
from malgpro.data.splitting import Row, split_lines
from malgpro.errors import InputError

_INDEX_NAMES = {"", "#", "index", "unnamed: 0", "row", "no.", "id"}
# What a comma inside a number leaves in the next cell: 05 from 0,05, or 002.5 from 1,002.5.
_ZERO_PADDED = re.compile(r"0\d")


@dataclass(frozen=True)
class Table:
    """The cells of a file's data rows, still as text. Methods count rows and columns from 0, messages from 1."""

    source: str
    header: Row | None
    rows: list[Row]
    margin: int = 0
    aliases: Sequence[Row] = ()  # Further rows of names or units.
    delimiter: str = ","
    guessed_encoding: bool = False
    series: bool = True  # Only TimeSeries has the option decimal=.

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0].cells)

    @property
    def names(self) -> list[str]:
        """The name of each column, empty where it has none."""
        return self.header.cells if self.header else [""] * self.width

    def column(self, column: int) -> list[str]:
        """Return the cells of a column."""
        return [row.cells[column] for row in self.rows]

    def with_column(self, column: int, cells: Iterable[str]) -> "Table":
        """Return a copy with other cells in one column."""
        pairs = zip(self.rows, cells, strict=True)
        return replace(self, rows=[Row(n, [*own[:column], cell, *own[column + 1 :]]) for (n, own), cell in pairs])

    def labels(self, column: int) -> list[str]:
        """Return what a column is called: its name, its cell in each header row, and the name with each of those."""
        name = self.names[column]
        others = [row.cells[column] for row in self.aliases if row.cells[column] not in ("", name)]
        return [name, *others, *(f"{name} {other}" for other in others)]

    def describe(self, columns: Iterable[int]) -> str:
        """Return columns as a message lists them: "column 1, column 2 ('price')"."""
        names = self.names
        return ", ".join(
            f"column {self.margin + c + 1}" + (f" ({shown(names[c])})" if names[c] else "") for c in columns
        )

    def error(self, row: int, column: int, message: str) -> InputError:
        """Return an error that starts with the file, row and column of a cell."""
        return InputError(f"{self.source}, row {self.rows[row].line}, {self.describe([column])}: {message}")

    def has_index(self) -> bool:
        """Whether the first column is headed as row numbers, as pandas and R write them, and holds them."""
        if self.header is None or name_key(self.names[0]) not in _INDEX_NAMES:
            return False
        return counts_from(self.column(0), 0) or counts_from(self.column(0), 1)

    def find(self, name: str) -> int:
        """Return the column called `name`, in any letter case, with or without its unit. The closest match wins."""
        names, key = self.names, name_key(name)
        found = [c for c, own in enumerate(names) if own == name]
        found = found or [c for c, own in enumerate(names) if name_key(own) == key]
        for spelling in (name_key, bare_name):
            found = found or [c for c in range(self.width) if key in map(spelling, self.labels(c))]
        if not found and self.guessed_encoding:
            found = [c for c, own in enumerate(names) if key in map(name_key, other_spellings(own))]
        if len(found) == 1:
            return found[0]
        if self.header is None:
            raise InputError(f"{self.source} has no header; expected a column {name!r}. Add a row of column names.")
        where = f"{self.source}, row {self.header.line}"
        if found:
            longer = {self.labels(c)[-1] for c in found}
            remedy = f"Use one of {sorted(longer)}" if len(longer) == len(found) else "Rename the others"
            raise InputError(f"{where}: {self.describe(found)} have the same name; expected one. {remedy}.")
        remedy = "Use one of these names, or rename the column."
        if self.guessed_encoding:
            remedy += ' If they look garbled, save the file as UTF-8 or pass its code page, as in encoding="cp1251".'
        raise InputError(f"{where}: no column is called {name!r}; found {', '.join(map(shown, names))}. {remedy}")

    def numbers(self, columns: Sequence[int], decimal: str | None = None) -> np.ndarray:
        """Return the finite float64 values of `columns`, shape (rows, len(columns))."""
        if decimal not in (None, ".", ","):
            raise InputError(f'{self.source}: found decimal={decimal!r}; expected "." or ",", or None to detect it.')
        mark = decimal or self.find_mark(columns)
        for column in columns:
            signs = {sign.strip() for sign in CURRENCY.findall("|".join(self.column(column)))}
            if len(signs) > 1:
                raise self.error(0, column, f"the column mixes {' and '.join(sorted(signs))}. Use one currency.")
        values = np.empty((len(self.rows), len(columns)))
        for row in range(len(self.rows)):
            values[row] = [self._number(row, column, mark) for column in columns]
        return values

    def find_mark(self, columns: Sequence[int]) -> str | None:
        """Return the decimal mark that the wanted columns prove, or else that all the other columns agree on."""
        for row in self.rows:
            for column in columns:
                if mark := proven_mark(row.cells[column]):
                    return mark
        others = set(range(self.width)) - set(columns)
        marks = {proven_mark(row.cells[column]) for row in self.rows for column in others} - {None}
        if len(marks) == 1:
            return marks.pop()
        # Commas between the cells imply decimal points, unless quoted numbers hold commas as well.
        if self.delimiter == "," and not any("," in row.cells[column] for row in self.rows for column in columns):
            return "."
        return None

    def _number(self, row: int, column: int, mark: str | None) -> float:
        text = self.rows[row].cells[column]
        value = parse_number(text, mark or ".")
        if value is None or not math.isfinite(value):
            raise self.error(row, column, self._why_not_a_number(row, text, mark))
        if self.delimiter == "," and column and _ZERO_PADDED.match(text) and self.header is None:
            joined = f"{self.rows[row].cells[column - 1]},{text}"
            if is_number(joined):
                raise self.error(
                    row, column, f"{shown(joined)} could be one number or two. Write numbers as in 1002.5."
                )
        if mark is None and (other := parse_number(text, ",")) is not None and other != value:
            small, large = sorted((value, other), key=abs)
            raise self.error(
                row,
                column,
                f"{shown(text)} could be {small:g} or {large:g}, and no other cell shows the decimal mark. Save the "
                f"file without thousands separators and with four decimals ({small:.4f})"
                + (', or pass decimal="." or ",".' if self.series else "."),
            )
        return value

    def _why_not_a_number(self, row: int, text: str, mark: str | None) -> str:
        own = proven_mark(text)
        if mark and own and own != mark:
            return (
                f"{shown(text)} implies a decimal {MARK_NAMES[own]}, but the file is read with a decimal "
                f"{MARK_NAMES[mark]}. Save it with one decimal mark throughout."
                + (" decimal=, if given, must be that mark." if self.series else "")
            )
        found = f"found {shown(text)}; expected a finite number."
        if any(map(is_total_name, self.rows[row].cells)):
            return f"{found} Delete the row of totals."
        if not text or is_missing(text):
            return f"{found} Enter the value, or delete the row if it is not data."
        return f"{found} Write it as in -1234.5, with no unit or brackets. Start a line that is not data with #."


def parse_table(data: bytes, source: str, *, encoding: str | None = None, series: bool = False) -> Table:
    """Read a table of at least one row and one column from the bytes of the file that messages call `source`."""
    text = decode(data, source, encoding)
    grid = split_lines(text.lines, source)
    return Table(source, *find_layout(grid, source, series=series), grid.delimiter, text.guessed, series)
