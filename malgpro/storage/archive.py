"""Files of tensors and plain values that carry a format version and a checksum, and load without running code."""

import hashlib
import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from malgpro.errors import InputError
from malgpro.storage.migrations import MIGRATIONS

FORMAT_VERSION = 1 + len(MIGRATIONS)
# torch.load does not notice a flipped byte. The checksum is the zip archive's comment, which torch.load skips.
_MARK = b"sha256:"
_COMMENT_LENGTH = len(_MARK) + 64


def pack(kind: str, content: dict[str, Any]) -> bytes:
    """The bytes of a file that `unpack` reads back."""
    buffer = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION, "kind": kind, **_storable(content)}, buffer)
    # An archive ends with the length of its comment.
    archive = buffer.getvalue()[:-2] + _COMMENT_LENGTH.to_bytes(2, "little")
    return archive + _checksum(archive)


def unpack(path: Path, kind: str) -> dict[str, Any]:
    data = read(path)
    archive, comment = data[:-_COMMENT_LENGTH], data[-_COMMENT_LENGTH:]
    intact = comment == _checksum(archive)
    if not intact and comment.startswith(_MARK):
        raise damaged(path, "its checksum is wrong")
    try:
        content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception:  # PyTorch's message would advise loading the file unsafely.
        raise damaged(path, "it is cut short, or is not a file of tensors") from None
    check_version(path, content)
    if not intact:
        raise damaged(path, "it has no checksum, so another program has changed it")
    if content["kind"] != kind:
        raise InputError(f"{path} holds a {content['kind']}; expected a {kind}. Put the original file back.")
    for migrate in MIGRATIONS[content["format_version"] - 1 :]:
        content = migrate(content)
    return content


def read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the folder and its permissions.") from None


def check_version(path: Path, content: object) -> None:
    version = content.get("format_version") if isinstance(content, dict) else None
    if type(version) is not int or version < 1:
        raise damaged(path, "it has no valid format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than the version {FORMAT_VERSION} that this "
            "malgpro reads. Upgrade malgpro."
        )


def damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path} is damaged or is not malgpro's: {reason}. Restore it from a copy, or run the fit again.")


def as_folder(folder: object) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise InputError(f"Found {folder!r} where the path of a folder was expected. Give the path as a string.")
    return Path(folder).expanduser()


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Create the folder, and explain a failure to write in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        reason = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"Cannot write in the folder {folder}: {reason}. Choose another folder.") from None


def _checksum(archive: bytes) -> bytes:
    return _MARK + hashlib.sha256(archive).hexdigest().encode()


def _storable(value: Any) -> Any:
    """A copy that `weights_only` accepts. Anything else fails now, and not on the day that the file is needed."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)  # A view would drag its whole base into the file.
    if isinstance(value, np.ndarray):
        return torch.tensor(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Mapping):
        return {_storable(key): _storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_storable(item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    raise InputError(f"Cannot store a {type(value).__name__}; expected tensors, numbers, text, lists and dictionaries.")
