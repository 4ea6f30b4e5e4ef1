"""Replace several files of a folder as one, whatever fails and whenever the process dies.

The new files are written in a hidden folder. One rename, of that folder to `.pending`, makes them count. They are then
moved into place, and until one has been moved it is read where it is.
"""

import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

_PENDING = ".pending"


@contextmanager
def replacing(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Gives the place in which to write the files `names`. They appear in `folder` in this order."""
    _move_into_place(folder, names)
    staging = folder / f".{secrets.token_hex(8)}.tmp"
    try:
        staging.mkdir()
        yield staging
        _sync(staging)
        os.replace(staging, folder / _PENDING)
        _sync(folder)
        _move_into_place(folder, names)
    except BaseException:
        shutil.rmtree(staging, ignore_errors=True)
        recover(folder, names)
        raise


def recover(folder: Path, names: Sequence[str]) -> None:
    """Finish a replacement that was cut short, if the folder can be written."""
    with suppress(OSError):
        _move_into_place(folder, names)


def current(folder: Path, name: str) -> Path:
    """Where the file of this name is to be read."""
    waiting = folder / _PENDING / name
    return waiting if _is_pending(folder) and os.path.exists(waiting) else folder / name


def _is_pending(folder: Path) -> bool:
    return os.path.isdir(folder / _PENDING) and not os.path.islink(folder / _PENDING)


def _move_into_place(folder: Path, names: Sequence[str]) -> None:
    if not _is_pending(folder):
        return
    for name in names:
        with suppress(FileNotFoundError):  # It has been moved already.
            os.replace(folder / _PENDING / name, folder / name)
    _sync(folder)
    with suppress(FileNotFoundError):
        os.rmdir(folder / _PENDING)


def _sync(folder: Path) -> None:
    """So that a power cut keeps the renames in order. Not every system can do this for a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
