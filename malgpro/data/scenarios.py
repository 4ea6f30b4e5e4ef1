"""Read recorded paths, or one long record, from a file or an array."""

import itertools
import math
import os
import re
from collections.abc import Iterable

import numpy as np
from torch import Tensor

from malgpro.data.cells import is_note_name, is_total_name, name_key, shown
from malgpro.data.files import NPY_SIGNATURE, FilePath, read_bytes
from malgpro.data.matrix import matrix_of
from malgpro.data.numbers import counts_from
from malgpro.data.table import Table, parse_table
from malgpro.data.times import check_increasing, elapsed_times
from malgpro.data.timestamps import split_timestamp
from malgpro.errors import InputError

# Names of the columns that say what a row is, and of those that would weigh it.
_SCENARIO = ("scenario", "path", "sim", "simulation", "run", "sample", "id", "year")
_STAGE = ("stage", "step", "t", "period", "time", "hour", "day", "week", "month")
_WEIGHT = ("probability", "prob", "weight", "likelihood")
_COUNTED = 8  # This many whole numbers in increasing order are labels, or a running total.
_LARGEST = float(np.finfo(np.float32).max)  # The engines take w as a sum of three such numbers.
_BLOCK = 2**20  # Numbers that are checked at a time.


def finite_array(name: str, value: object, axes: tuple[str, ...], most: int) -> np.ndarray:
    """A private float64 copy. An error names the first bad entry along these `axes`, counting from 0."""
    if (size := math.prod(getattr(value, "shape", ()))) > most:
        raise InputError(f"{name} has {size:,} numbers; the limit is {most:,}.")
    try:
        given: np.ndarray = np.ma.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
        if given.dtype.kind not in "biufO" or not given.size:
            raise TypeError
        values = np.ma.filled(given.astype(np.float64, order="C"), np.nan)
    except (TypeError, ValueError, RuntimeError):
        lengths = [len(part) for part in value if hasattr(part, "__len__")] if isinstance(value, list | tuple) else []
        for index in (index for index, length in enumerate(lengths) if length != lengths[0]):
            raise InputError(
                f"{name}: {axes[0]} {index} has length {lengths[index]}; the first has {lengths[0]}."
            ) from None
        raise InputError(f"{name} must be a rectangular array of real numbers, with no labels in it.") from None
    flat = values.reshape(-1)
    for start in range(0, len(flat), _BLOCK):
        for bad in np.flatnonzero(~(np.abs(flat[start : start + _BLOCK]) < _LARGEST))[:1]:
            place = ", ".join(
                f"{axis} {i}" for axis, i in zip(axes, np.unravel_index(start + bad, values.shape), strict=False)
            )
            raise InputError(
                f"{name} has {flat[start + bad]} at {place}, counting from 0. Fill it in, or leave it out."
            )
    return values


def read_scenarios(path: FilePath) -> np.ndarray:
    """(scenarios, stages) from a row for each scenario, or (scenarios, stages, d) from a row for each stage."""
    if (array := _read_npy(path)) is not None:
        return array
    table = parse_table(read_bytes(path), str(path))
    names = [name_key(name) for name in table.names]
    scenario, stage = (next((names.index(key) for key in keys if key in names), None) for keys in (_SCENARIO, _STAGE))
    if scenario is not None and stage is not None:
        return _from_stages(table, scenario, stage)
    if stage is not None or _is_dated(table):
        raise table.error(
            0,
            stage or 0,
            "the rows seem to be times, but each must be a scenario. If this column names the scenarios, call it "
            "`scenario`. If not, add such a column, transpose the table, or cut one record with Scenarios.windows.",
        )
    _check_numbered_columns(table)
    try:
        if scenario is None:
            return _plain_matrix(table)
        rows = dict[str, int]()
        for row, label in enumerate(table.column(scenario)):
            if rows.setdefault(label, row) != row:
                raise table.error(row, scenario, "this scenario has two rows. For a row a stage, add a column `stage`.")
            if is_total_name(label):
                raise table.error(row, scenario, f"{shown(label)} marks a row of totals, not a scenario. Delete it.")
        return table.numbers(_other_columns(table, scenario))
    except InputError as error:
        raise InputError(f"{error} (Each row is a scenario, and each column a stage.)") from None


def read_record(path: FilePath) -> np.ndarray:
    """(rows, d). A first column of times must be in order, and is left out."""
    if (array := _read_npy(path)) is not None:
        return array
    table = parse_table(read_bytes(path), str(path))
    if _is_dated(table):
        table, times, _ = elapsed_times(table, 0, "days", None, None, None)
        check_increasing(table, 0, times)
    elif table.width > 1 and (
        name_key(table.names[0]) in (*_STAGE, "year") or re.search("date|time", table.names[0], re.I)
    ):
        check_increasing(table, 0, table.numbers([0])[:, 0])
    else:
        return _plain_matrix(table)
    return table.numbers(_other_columns(table, 0))


def _from_stages(table: Table, scenario: int, stage: int) -> np.ndarray:
    """Scenarios keep the order of their first rows. Stages count from 0 or from 1, in any order."""
    stages, found = table.numbers([stage])[:, 0], dict[str, dict[float, int]]()
    for row, (label, number) in enumerate(zip(table.column(scenario), stages.tolist(), strict=True)):
        if not label or found.setdefault(label, {}).setdefault(number, row) != row:
            fault = f"scenario {label} has stage {number:g} twice" if label else "this row names no scenario"
            raise table.error(row, stage if label else scenario, f"{fault}. Give each stage of a scenario one row.")
    first = int(stages.min() == 1)
    expected = range(first, first + max(map(len, found.values())))
    for label, rows in found.items():
        for number in (number for number in expected if number not in rows):
            raise InputError(
                f"{table.source}: scenario {label} has no stage {number}. Give every scenario every stage."
            )
    order = np.array([[rows[number] for number in expected] for rows in found.values()])
    return table.numbers(_other_columns(table, scenario, stage))[order]


def _other_columns(table: Table, *used: int) -> list[int]:
    index = (0,) if table.has_index() else ()
    columns = [c for c in range(table.width) if c not in (*used, *index) and not is_note_name(table.names[c])]
    if not columns:
        raise InputError(f"{table.source} has no column of values. Add one for each entry of the disturbance.")
    _refuse_labels(table, columns)
    return columns


def _plain_matrix(table: Table) -> np.ndarray:
    _refuse_labels(table, range(int(table.has_index()), table.width))
    return matrix_of(table)


def _refuse_labels(table: Table, columns: Iterable[int]) -> None:
    for column in columns:
        name, cells = name_key(table.names[column]), table.column(column)
        if name in _WEIGHT:
            raise table.error(
                0, column, "every scenario counts equally. Delete this column, and repeat rows to weigh them."
            )
        counting = (
            len(cells) >= _COUNTED
            and all(map(str.isdecimal, cells))
            and all(int(a) < int(b) for a, b in itertools.pairwise(cells))
        )
        if counting or name in (*_SCENARIO, *_STAGE) or (table.width > 2 and is_total_name(table.names[column])):
            raise table.error(
                0,
                column,
                "this looks like labels or totals, not a disturbance. Delete it, or if it is data, rename it and write "
                "its first number with a decimal point.",
            )


def _check_numbered_columns(table: Table) -> None:
    """Sorting by name puts t10 before t2, and bare numbers cannot be told from a scenario."""
    if table.header is None and table.width > 2 and counts_from(table.rows[0].cells, 1):
        raise table.error(
            0, 0, "this row could be the stages' numbers or a scenario. Delete it, or write its first number as 1.0."
        )
    numbered = [(found, c) for c, name in enumerate(table.names) if (found := re.fullmatch(r"(\D*)(\d+)", name))]
    for (before, _), (after, column) in itertools.pairwise(numbered):
        if before[1] == after[1] and int(before[2]) >= int(after[2]):
            raise table.error(
                0, column, f"this stage comes after {shown(before[0])}. Put the columns in the order of time."
            )


def _is_dated(table: Table) -> bool:
    label = table.rows[0].cells[0]
    return table.width > 1 and not label.isdigit() and split_timestamp(label) is not None


def _read_npy(path: FilePath) -> np.ndarray | None:
    """Mapped, so that its size is not limited as a text's is. None if it is no such file."""
    location = os.path.expanduser(path)
    try:
        if not os.path.isfile(location):
            return None
        with open(location, "rb") as file:
            if file.read(len(NPY_SIGNATURE)) != NPY_SIGNATURE:
                return None
    except OSError:  # The reader of texts says why.
        return None
    try:
        array = np.load(location, mmap_mode="r", allow_pickle=False)
        if array.offset + array.nbytes != os.path.getsize(location):
            raise ValueError("more follows the array")
    except Exception as error:  # NumPy's parser of headers raises many kinds.
        raise InputError(f"{path} cannot be read as .npy ({error}). Save it again with numpy.save.") from None
    return array
