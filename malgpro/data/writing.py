"""Write files so that a crash leaves the old content, and a spreadsheet runs none of the new."""

import os
import secrets
from collections.abc import Iterable
from pathlib import Path

from malgpro.data.files import FilePath

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_atomically(path: FilePath, data: bytes) -> None:
    """Replace the file at `path` by `data` in one step. Its folder must exist."""
    # The tempfile module would give the file owner-only permissions.
    temporary = Path(path).with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        # The temporary name would mean nothing to the reader of the message.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def write_csv(path: FilePath, header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    """Write a UTF-8 table atomically, with floats that read back exactly and None as an empty cell.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    # A lone empty cell needs quotes to differ from a blank line.
    lines = [",".join(map(_cell, row)) or '""' for row in (header, *rows)]
    write_atomically(path, ("\n".join(lines) + "\n").encode("utf-8", "backslashreplace"))


def _cell(value: object) -> str:
    if hasattr(value, "tolist"):  # A NumPy scalar or a tensor.
        value = value.tolist()
    if value is None:
        return ""
    if isinstance(value, int | float):
        return repr(value)
    text = str(value)
    if text.startswith(("\t", "\r")) or text.lstrip().startswith(_FORMULA_STARTS):
        text = "'" + text
    # Semicolons and tabs separate cells in some spreadsheets.
    if any(character in text for character in ',;\t"\r\n'):
        text = '"' + text.replace('"', '""') + '"'
    return text
