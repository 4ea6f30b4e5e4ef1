"""Read a control schedule: the value of a control at a list of times."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import torch

from malgpro.data.cells import bare_name, is_note_name, name_key
from malgpro.data.files import FilePath, read_bytes
from malgpro.data.table import Table, parse_table
from malgpro.data.times import check_increasing, refuse_numbered_header
from malgpro.errors import InputError

_COMPONENT = re.compile(r"u[ _]?(\d{1,9})")


class Schedule(NamedTuple):
    """Strictly increasing `times`, shape (M,), and the control `values` at them, shape (M, k). Both are float64."""

    times: torch.Tensor
    values: torch.Tensor


def read_schedule(path: FilePath, control_dim: int, names: Sequence[str] = ()) -> Schedule:
    """Read t and the controls by their `names` or as u0, u1, ..., or by position from 1 + `control_dim` columns."""
    table = parse_table(read_bytes(path), str(path))
    refuse_numbered_header(table)
    columns = _find_columns(table, control_dim, names)
    numbers = table.numbers(columns)
    check_increasing(table, columns[0], numbers[:, 0])
    return Schedule(torch.from_numpy(numbers[:, 0].copy()), torch.from_numpy(numbers[:, 1:].copy()))


def _named(table: Table, names: Sequence[str]) -> dict[int, int]:
    """Return the control that each column is named after. A header that is plain without the `names` has none."""
    header, named = [bare_name(name) for name in table.names], dict[int, int]()
    for spelling in (bare_name, name_key):  # The closer match has the last word. A lone t is always the time.
        places = {spelling(name): index for index, name in enumerate(names)}
        for column, own in enumerate(table.names):
            if own != "t" and spelling(own) in places and len(places) == len(names):
                named[column] = places[spelling(own)]
    numbered = {column for column, name in enumerate(header) if _COMPONENT.fullmatch(name)}
    if len(numbered) == len(names) and not numbered <= named.keys():
        return {}
    for column, index in named.items():
        if len({_unit(table.names[column]), _unit(names[index])} - {""}) > 1:
            raise InputError(
                f"{table.source}: {table.describe([column])} has another unit than the control {names[index]!r}. "
                "Convert its values, and give it that name."
            )
    return named


def _unit(name: str) -> str:
    """In its own letter case, since mW is not MW."""
    unit = name_key(name).removeprefix(bare_name(name)).strip(" ()[]")
    written = re.findall(re.escape(unit), " ".join(unicodedata.normalize("NFKC", name).split()), re.IGNORECASE)
    return written[-1] if written else unit


def _find_columns(table: Table, control_dim: int, given: Sequence[str]) -> list[int]:
    """Return the column of times, followed by that of each component."""
    if list(map(bare_name, table.names[:3])) in (["t", "feedback", "offset"], ["feedback", "parameters", "note"]):
        raise InputError(
            f"{table.source} describes a feedback control; expected a schedule with the columns t, u0, u1, ... "
            "In Python, pass control=malgpro.load(folder).control instead."
        )
    names, named = [bare_name(name) for name in table.names], _named(table, given)
    if len(named) >= len(given) or any(map(_COMPONENT.fullmatch, names)):
        names = [f"u{named[column]}" if column in named else name for column, name in enumerate(names)]
    columns = [c for c in range(int(table.has_index()), table.width) if not is_note_name(names[c])]
    components = sorted((int(match[1]), c) for c in columns if (match := _COMPONENT.fullmatch(names[c])))
    times = [c for c in columns if names[c] in ("t", "time")]

    def mismatch(fault: str) -> InputError:
        components = given or [f"u{index}" for index in range(control_dim)]
        header = ",".join(["t", *(components if control_dim <= 4 else [components[0], "...", components[-1]])])
        return InputError(
            f"{table.source}, row {(table.header or table.rows[0]).line}: {fault}; expected a time and "
            f"{control_dim} control component(s). Save the file with the columns {header}."
        )

    if len(times) > 1:
        raise mismatch(f"{table.describe(times)} could each be the time")
    if components:
        controls = [column for _, column in components]
        indices = [index for index, _ in components]
        if indices not in (list(range(control_dim)), list(range(1, control_dim + 1))):
            raise mismatch(f"found the components {table.describe(controls)}")
        times = times or [c for c in columns if c not in controls]
        if len(times) != 1:
            raise mismatch("no column is called t or time")
        order = times + controls
    elif len(columns) == 1 + control_dim:
        order = times + [c for c in columns if c not in times]
    else:
        besides = " besides row numbers and notes" if len(columns) < table.width else ""
        raise mismatch(f"found {len(columns)} column(s){besides}")
    if misplaced := [column for column, index in named.items() if order[1 + index] != column]:
        raise mismatch(f"{table.describe(misplaced)} is not in the place of its control")
    return order
