"""Open a user's file, or say why it cannot be one of ours."""

import os
import stat

from malgpro.errors import InputError

FilePath = str | os.PathLike[str]

MAX_FILE_BYTES = 100_000_000
NPY_SIGNATURE = b"\x93NUMPY"
SAVE_AS_CSV = 'Save the table as CSV ("CSV UTF-8" in a spreadsheet).'

_FOREIGN_FORMATS = {
    b"PK\x03\x04": "a workbook or zip archive (.xlsx, .ods, .npz, .pt)",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (.xls)",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5.0": "a MATLAB file",
    b"MATLAB 7.3": "a MATLAB file",
    b"{\\rtf": "a rich-text document",
}


def read_bytes(path: FilePath) -> bytes:
    """Return the content of a regular file of at most `MAX_FILE_BYTES`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Found {path!r} where the path of a file was expected. Give the path as a string.")
    location = os.path.expanduser(path)
    try:
        status = os.stat(location)
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or device"
            raise InputError(f"{path} is {kind}; expected a file. Give the path of a saved file.")
        if status.st_size > MAX_FILE_BYTES:
            raise InputError(
                f"{path} has {status.st_size:,} bytes; the limit is {MAX_FILE_BYTES // 10**6} MB. "
                "Keep only the rows and columns that the problem needs."
            )
        with open(location, "rb") as file:
            data = file.read()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist (looked for {os.path.abspath(location)}). Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path and its permissions.") from None
    for signature, kind in _FOREIGN_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{path} is {kind}; expected a text table. {SAVE_AS_CSV}")
    return data
