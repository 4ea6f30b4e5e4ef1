"""Normal draws that depend only on (seed, stream, path, index), and so not on threads, chunks or ranks.

The counter-based Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) gives each block of 512 draws of each path a state
of its own. From there the much cheaper xoshiro128+ (Blackman and Vigna, 2021) gives a word a draw, and the Box–Muller
transform turns each pair of words into two float32 draws, which reach 6.6 standard deviations. The logarithm, sine and
cosine are minimax polynomials in float32, so that this NumPy version and generator.c, used when there is a compiler,
agree bit for bit. The exception is a fused multiply-add, which NumPy has to round twice: that can move the last bits of
about one draw in 10^8.
"""

import ctypes
import functools
import itertools
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from malgpro import native

LANES = 8
_BLOCK = 512
_GLOBAL_GENERATOR = threading.Lock()


def normals(seed: int, stream: int, first_row: int, rows: int, draws: int) -> np.ndarray:
    """(rows, draws, LANES) standard normals. Path number row · LANES + lane owns [row, :, lane]."""
    if (library := compiled()) is None:
        return portable_normals(seed, stream, first_row, rows, draws)
    out = np.empty((rows, draws, LANES), np.float32)
    library.normals(out.ctypes.data, first_row, rows, draws, seed, stream)
    return out


def draw(distribution: Distribution, count: int, key: tuple[int, ...]) -> Tensor:
    """(count, n) draws. A distribution can only use the global generator, so its state is put back."""
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
        return distribution.sample((count,)).reshape(count, -1).to("cpu", torch.float64)


def impose(normals: np.ndarray, wanted: np.ndarray, basis: np.ndarray) -> None:
    """Give `normals` (rows, steps, d, LANES) the components `wanted` (rows, modes · d, LANES), which it uses up, along
    the orthonormal `basis` (modes, steps). All are contiguous float32."""
    if (library := compiled()) is not None:
        library.impose(normals.ctypes.data, wanted.ctypes.data, basis.ctypes.data, *normals.shape[:3], len(basis))
        return
    # In PyTorch, because NumPy's products start threads of their own.
    flat, goal, modes = (
        torch.from_numpy(normals).flatten(2),
        torch.from_numpy(wanted).view(len(normals), len(basis), -1),
        torch.from_numpy(basis),
    )
    flat += modes.T @ (goal - modes @ flat)


def portable_normals(seed: int, stream: int, first_row: int, rows: int, draws: int) -> np.ndarray:
    block = np.arange(-(-draws // _BLOCK))[:, None]
    path = np.arange(first_row * LANES, (first_row + rows) * LANES).reshape(rows, 1, LANES)
    state = philox([block, path, np.array(stream % 2**32), np.array(stream >> 32)], seed)
    words = np.stack(list(itertools.islice(xoshiro(*state), min(_BLOCK, draws + draws % 2))), axis=2)
    values = np.stack(box_muller(words[:, :, 0::2], words[:, :, 1::2]), axis=3)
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


def xoshiro(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> Iterator[np.ndarray]:
    while True:
        yield a + d
        c, d = c ^ a, d ^ b
        a, b, c, d = a ^ d, b ^ c, c ^ (b << 9), (d << 11) | (d >> 21)


def box_muller(radial: np.ndarray, angular: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Split a uniform number into 2^exponent · mantissa, with the mantissa between √½ and √2.
    bits = ((radial >> 1).astype(np.float32) + 0.5).view(np.int32) - 0x4EB504F3
    mantissa = ((bits & 0x7FFFFF) + 0x3F3504F3).view(np.float32)
    s = (mantissa - 1) / (mantissa + 1)
    q = s * s
    logarithm = (bits >> 23).astype(np.float32) * -1.38629436
    square = _fused(s, _polynomial(q, -4.00000048, -1.33304381, -0.825949371), logarithm)
    # The angle is a · π/2, on the right half of the circle. The word's highest bit turns it to the left half.
    radius = np.where(angular >> 31, -np.sqrt(square), np.sqrt(square))
    a = (angular << 1).view(np.int32).astype(np.float32) * 2.0**-31
    b = a * a
    cosine = _polynomial(b, 0.99999994, -1.23369825, 0.253650755, -0.0208106283, 8.58190586e-4)
    sine_over_a = _polynomial(b, 1.57079637, -0.645963788, 0.0796899274, -0.00467415759, 1.51678527e-4)
    return radius * cosine, radius * a * sine_over_a


def _fused(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return (a.astype(np.float64) * b + c).astype(np.float32)


def _polynomial(x: np.ndarray, *coefficients: float) -> np.ndarray:
    return functools.reduce(functools.partial(_fused, x), np.array(coefficients[::-1], np.float32))


@functools.cache
def compiled() -> ctypes.CDLL | None:
    try:
        source = Path(__file__).with_suffix(".c").read_text(encoding="utf-8")
        # -O3 would part the two stages of Box–Muller again.
        library = native.load(source, "-ftree-vectorize", "-ffp-contract=off")
    except native.CompilerError:
        return None
    library.normals.argtypes = [ctypes.c_void_p, *[ctypes.c_int64] * 3, *[ctypes.c_uint64] * 2]
    library.impose.argtypes = [*[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 4]
    return library
