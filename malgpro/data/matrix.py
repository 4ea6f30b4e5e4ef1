"""Read a matrix from CSV or .npy."""

import re
import warnings

import numpy as np
import torch

from malgpro.data.cells import is_note_name, is_total_name, is_value, is_word, shown
from malgpro.data.files import NPY_SIGNATURE, FilePath, read_bytes
from malgpro.data.npy import parse_npy
from malgpro.data.numbers import counts_from, has_fraction
from malgpro.data.table import Table, parse_table
from malgpro.errors import MalgproWarning

_SPLIT_DECIMAL = re.compile(r"[+−-]?\d+,\d+(?:[eE][+-]?\d+)?")


def read_matrix(path: FilePath) -> torch.Tensor:
    """Return the float64 matrix in a file, without its row and column labels.

    The shape is (rows, columns) for a text table and as stored, with up to two dimensions, for .npy.
    """
    data = read_bytes(path)
    if data.startswith(NPY_SIGNATURE):
        return torch.from_numpy(parse_npy(data, str(path)))
    return torch.from_numpy(matrix_of(parse_table(data, str(path))))


def matrix_of(table: Table) -> np.ndarray:
    _check_lone_commas(table)
    labelled = _has_row_labels(table)
    columns = [c for c in range(int(labelled), table.width) if not is_note_name(table.names[c])] or [0]
    _refuse_labelled_totals(table)
    values = table.numbers(columns)
    if table.header is None:
        _refuse_column_numbers(table, columns)
    if not labelled:
        _refuse_row_numbers(table)
    _refuse_column_sums(table, values)
    return values


def _check_lone_commas(table: Table) -> None:
    """Lines such as "1,5" are read as two whole numbers, but could be one number with a decimal comma."""
    lines = [",".join(row.cells) for row in table.rows]
    if table.header or table.delimiter != "," or table.width != 2 or not all(map(_SPLIT_DECIMAL.fullmatch, lines)):
        return
    remedy = "Write two numbers as 1.0,5.0 and one as 1.5."
    tails = table.column(1)
    all_long = all(len(tail) >= 3 for tail in tails)
    for row, line in enumerate(lines):
        if all_long or re.search(r"^[−-]0,|,0\d", line):
            raise table.error(row, 0, f"{shown(line)} could be one number or two. {remedy}")
    # Refusing would turn away every small matrix of whole numbers. The identity and its like need no warning.
    if set(tails) != {"0", "1"} or not set(table.column(0)) <= {"0", "1", "-1"}:
        warnings.warn(
            f"{table.source}, row {table.rows[0].line}: {shown(lines[0])} is read as two numbers, but could be one "
            f"with a decimal comma. {remedy}",
            MalgproWarning,
            stacklevel=3,
        )


def _has_row_labels(table: Table) -> bool:
    if table.width == 1:
        return False
    labels = table.column(0)
    if table.has_index() or (table.header and labels == table.names[1:]):
        return True
    if table.header and not table.names[0]:
        if any(map(is_value, labels)):
            raise table.error(
                0, 0, "this column has no name, so it could hold row labels or data. Delete it or give it a name."
            )
        return True
    # In a single row, a label cannot be told from a mistyped number.
    if table.header is None and len(labels) == 1:
        return False
    return all(is_word(label) and not re.search(r"^\W*\d|\d[.,]\d", label) for label in labels)


def _refuse_labelled_totals(table: Table) -> None:
    for row, label in enumerate(table.column(0)):
        if is_total_name(label):
            raise table.error(row, 0, f"{shown(label)} marks a row of totals; expected only the matrix. Delete it.")
    # A lone column may well be a vector of means.
    if table.width > 2 and is_total_name(table.names[-1]):
        raise table.error(0, table.width - 1, "this looks like totals; expected only the matrix. Delete or rename it.")


def _refuse_column_numbers(table: Table, columns: list[int]) -> None:
    """Refuse a first row 0,1,2 that may be a header, but not the 0,1 or 0 with which small systems often start."""
    first = [table.rows[0].cells[column] for column in columns]
    rest = [row.cells[column] for row in table.rows[1:] for column in columns]
    if not rest:
        return
    height, width = len(table.rows), len(columns)
    all_fractions = all(map(has_fraction, rest))
    if not counts_from(first, 0):
        suspect = counts_from(first, 1) and height == width + 1 > 2 and any(map(has_fraction, rest))
    elif width <= 2 and height == 2:
        # Whatever wrote 1.0 below would have written a first row of data in the same way.
        suspect = all_fractions and any(cell.endswith((".0", ",0")) for cell in rest)
    else:
        suspect = width > 1 or all_fractions
    if suspect:
        raise table.error(
            0,
            columns[0],
            f"the row {shown(','.join(first))} could be column numbers, as pandas writes them, or data. Delete it "
            f"(header=False in pandas), or mark it as data by writing its first number as {first[0]}.0.",
        )


def _refuse_row_numbers(table: Table) -> None:
    first, height = table.column(0), len(table.rows)
    if height < 2 or not (counts_from(first, 0) or counts_from(first, 1)):
        return
    fractions = any(has_fraction(cell) for row in table.rows for cell in row.cells[1:])
    square_without = table.width == height + 1
    if (fractions and height > 2) or (square_without and (fractions or table.header or first[0] == "0")):
        raise table.error(
            0,
            0,
            "this column counts up by one, so it could be row numbers or data. Delete it (index=False in pandas), "
            f"or mark it as data by writing its first number as {first[0]}.0.",
        )


def _refuse_column_sums(table: Table, values: np.ndarray) -> None:
    """Refuse a last row that sums the others, unless the matrix is square or so simple that chance explains it."""
    height, width = values.shape
    if width < 2 or height == width or np.count_nonzero(values[:-1], axis=0).max(initial=0) < 2:
        return
    if len(np.unique(np.abs(values))) > 3 and np.allclose(values[:-1].sum(axis=0), values[-1], rtol=1e-9, atol=0):
        raise table.error(
            height - 1,
            0,
            "this row is the sum of the rows above, so it could be totals or data. Delete it, or save the matrix "
            "as .npy if it is data.",
        )
