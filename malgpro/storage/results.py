"""Write a result to a folder, and read it back without the user's code."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from malgpro.data.writing import write_atomically, write_csv
from malgpro.engines import ranks
from malgpro.errors import InputError
from malgpro.storage import archive, controls, replacement

SUMMARY, TENSORS, TABLE = "result.json", "result.pt", "control.csv"
_FILES = (TENSORS, TABLE, SUMMARY)  # The summary appears last, since it marks a finished run.


class Stored(NamedTuple):
    fields: dict[str, Any]
    control: nn.Module
    history: dict[str, list[Any]]


def write(folder: str | os.PathLike[str], result: Stored, overwrite: bool) -> None:
    """Write the three files as one: a failure or a kill leaves the result that was there, or this one."""
    path = archive.as_folder(folder)
    if ranks.rank() != 0:
        return
    if not overwrite and os.path.exists(replacement.current(path, SUMMARY)):
        raise InputError(f"{path} already holds a result. Choose another folder, or pass overwrite=True to replace it.")
    fields, control, history = result.fields, controls.encode(result.control), result.history
    tensors = archive.pack("result", {"fields": fields, "control": control, "history": history})
    summary = json.dumps({"format_version": archive.FORMAT_VERSION, **_strict(fields)}, indent=2, allow_nan=False)
    table = controls.table(result.control, fields)
    with archive.writing_to(path), replacement.replacing(path, _FILES) as staging:
        write_atomically(staging / TENSORS, tensors)
        write_csv(staging / TABLE, table.header, table.rows)
        write_atomically(staging / SUMMARY, (summary + "\n").encode())


def read(folder: str | os.PathLike[str], code: controls.Code) -> Stored:
    path = archive.as_folder(folder)
    replacement.recover(path, _FILES)
    summary = _read_summary(path)
    stored = archive.unpack(replacement.current(path, TENSORS), "result")
    fields = stored["fields"]
    changed = [name for name, value in _strict(fields).items() if name not in summary or summary[name] != value]
    if changed:
        raise InputError(
            f"{path / SUMMARY} does not match {TENSORS} in {', '.join(changed)}: it was edited, or the two are from "
            "different runs. Put the original files back."
        )
    return Stored(fields, controls.decode(stored["control"], fields, str(folder), code), stored["history"])


def _read_summary(folder: Path) -> dict[str, Any]:
    path = replacement.current(folder, SUMMARY)
    if os.path.isfile(folder):
        raise InputError(f"{folder} is a file; expected the folder that holds {SUMMARY}. Pass {folder.parent} instead.")
    if not os.path.exists(path):
        raise InputError(
            f"{folder} holds no {SUMMARY} (looked for {path.absolute()}). "
            "Check the path; if the run was interrupted, resume it first."
        )
    data = archive.read(path)
    try:
        summary = json.loads(data)
    except (ValueError, RecursionError):
        raise archive.damaged(path, "it is not valid JSON") from None
    archive.check_version(path, summary)
    return summary


def _strict(value: Any) -> Any:
    """`value` in strict JSON's terms, which have no NaN or infinity: they become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
