"""Normal draws that depend only on (seed, stream, path, index), and so not on threads, chunks or ranks.

Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) turns that counter into four words, and the Box–Muller transform
turns each pair of words into two float32 draws, which reach 6.6 standard deviations. The logarithm, sine and cosine
are short series in float32, so that this NumPy version and philox.c, used when there is a compiler, agree bit for bit.
"""

import ctypes
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from malgpro import native

LANES = 8


def normals(seed: int, stream: int, first_row: int, rows: int, draws: int) -> np.ndarray:
    """(rows, draws, LANES) standard normals. Path number row · LANES + lane owns [row, :, lane]."""
    function = compiled()
    if function is None:
        return portable_normals(seed, stream, first_row, rows, draws)
    out = np.empty((rows, draws, LANES), np.float32)
    function(out.ctypes.data, first_row, rows, draws, seed, stream)
    return out


def portable_normals(seed: int, stream: int, first_row: int, rows: int, draws: int) -> np.ndarray:
    index = np.arange(-(-draws // 4))[:, None]
    path = np.arange(first_row * LANES, (first_row + rows) * LANES).reshape(rows, 1, LANES)
    words = philox([index, path, np.array(stream % 2**32), np.array(stream >> 32)], seed)
    values = np.stack([*_box_muller(*words[:2]), *_box_muller(*words[2:])], axis=2)
    return np.ascontiguousarray(values.reshape(rows, -1, LANES)[:, :draws])


def philox(counter: list[np.ndarray], seed: int) -> list[np.ndarray]:
    a, b, c, d = (word.astype(np.uint64) for word in np.broadcast_arrays(*counter))
    low, half = np.uint64(2**32 - 1), np.uint64(32)
    for turn in range(10):
        key0, key1 = (
            np.uint64((seed + turn * 0x9E3779B9) % 2**32),
            np.uint64(((seed >> 32) + turn * 0xBB67AE85) % 2**32),
        )
        left, right = a * np.uint64(0xD2511F53), c * np.uint64(0xCD9E8D57)
        a, b, c, d = (right >> half) ^ b ^ key0, right & low, (left >> half) ^ d ^ key1, left & low
    return [word.astype(np.uint32) for word in (a, b, c, d)]


def _box_muller(radial: np.ndarray, angular: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Split a uniform number into 2^exponent · mantissa, with the mantissa between √½ and √2.
    bits = ((radial >> 1).astype(np.float32) + 0.5).view(np.uint32) + 0x004AFB0D
    exponent = (bits >> 23).astype(np.float32) - 158
    mantissa = ((bits & 0x007FFFFF) + 0x3F3504F3).view(np.float32)
    s = (mantissa - 1) / (mantissa + 1)
    q = s * s
    series = 2 + q * (0.6666667 + q * (0.4 + q * (0.2857143 + q * 0.22222222)))
    radius = np.sqrt(-2 * (exponent * 0.6931472 + s * series))
    # The angle lies within ±π/4. The two lowest bits reflect it into the other three quarters of the circle.
    a = ((angular >> 2).astype(np.float32) - 2**29) * 1.4629181e-9
    b = a * a
    sine = a * (1 + b * (-0.16666667 + b * (0.008333334 + b * (-0.0001984127 + b * 2.7557319e-6))))
    cosine = 1 + b * (-0.5 + b * (0.041666668 + b * (-0.0013888889 + b * 2.4801588e-5)))
    radius = np.where(angular & 1, -radius, radius)
    return radius * np.where(angular & 2, sine, cosine), radius * np.where(angular & 2, cosine, sine)


@functools.cache
def compiled() -> Callable[..., None] | None:
    try:
        source = Path(__file__).with_suffix(".c").read_text(encoding="utf-8")
        function = native.load(source, "-O3", "-ffp-contract=off").normals
    except native.CompilerError:
        return None
    function.argtypes = [ctypes.c_void_p, *[ctypes.c_int64] * 3, *[ctypes.c_uint64] * 2]
    function.restype = None
    return function
