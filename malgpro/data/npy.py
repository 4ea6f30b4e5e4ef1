"""Read a .npy file without trusting its header."""

import io
import math
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy_format

from malgpro.errors import InputError

_REMEDY = "Save it again with numpy.save(path, numpy.asarray(matrix, dtype=float))."


def parse_npy(data: bytes, source: str) -> np.ndarray:
    """Return the finite float64 array, of at most two dimensions, that the bytes of a .npy file hold."""
    stream = io.BytesIO(data)
    try:
        first_version = npy_format.read_magic(stream) == (1, 0)
        read_header = npy_format.read_array_header_1_0 if first_version else npy_format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    except (ValueError, SyntaxError, TypeError, TokenError):
        raise InputError(f"{source} has a damaged .npy header. {_REMEDY}") from None
    if dtype.kind not in "biuf":
        raise InputError(f"{source} holds values of type {dtype}; expected real numbers. {_REMEDY}")
    if len(shape) > 2 or any(length < 1 for length in shape):
        raise InputError(f"{source} has shape {shape}; expected a number, a vector or a matrix. Save one of those.")
    # NumPy allocates what the header asks for before it reads any values.
    declared, present = math.prod(shape) * dtype.itemsize, len(data) - stream.tell()
    if declared != present:
        raise InputError(
            f"{source} has {present:,} bytes of values, but its shape {shape} needs {declared:,}. {_REMEDY}"
        )
    try:
        values = np.array(np.load(io.BytesIO(data), allow_pickle=False), dtype=np.float64, order="C")
    except ValueError as error:
        raise InputError(f"{source} cannot be read as .npy ({error}). {_REMEDY}") from None
    if not np.isfinite(values).all():
        position = np.argwhere(~np.isfinite(values))[0]
        where = "".join(f", {axis} {index + 1}" for axis, index in zip(("row", "column"), position, strict=False))
        raise InputError(f"{source}{where}: found {values[tuple(position)]}; expected a finite number. Replace it.")
    return values
