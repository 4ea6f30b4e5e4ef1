"""A table over a grid of up to three uneven axes, read between its nodes."""

import ctypes
import functools
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro import native

NEAREST, LINEAR, CUBIC = 1, 2, 4  # How many nodes of an axis a value is read from.
_BUCKETS = 2048  # Few enough for their index to stay in the cache.


class Basis(NamedTuple):
    """The breaks cut an axis into cells. In each, the weights of a few neighbouring nodes are polynomials."""

    breaks: Tensor  # (cells − 1,)
    origins: Tensor  # (cells,)
    polynomials: Tensor  # (cells, powers, nodes), in x − origin
    firsts: Tensor  # (cells,): the first of those nodes


def basis(nodes: Tensor, width: int, extrapolate: bool) -> Basis:
    """Beyond the ends it goes on as a line, or else stays level. The cubic blends two parabolas (Catmull and Rom)."""
    count = len(nodes)
    width = max(option for option in (NEAREST, LINEAR, CUBIC) if option <= min(width, count))
    if width == NEAREST:
        return Basis((nodes[1:] + nodes[:-1]) / 2, nodes, nodes.new_ones(count, 1, 1), torch.arange(count))
    # The weights of all nodes would be large, so each cell keeps those of its own `width`.
    left = torch.arange(-1, count).clamp(0, count - 2)
    firsts = (left - (width == CUBIC) * 1).clamp(0, count - width)
    origins, lengths = torch.cat([nodes[:1], nodes]), nodes.diff()

    def unit(index: Tensor) -> Tensor:
        return (index[:, None] == firsts[:, None] + torch.arange(width)).double()

    def secant(index: Tensor) -> Tensor:
        return (unit(index + 1) - unit(index)) / lengths[index, None]

    def slope(index: Tensor) -> Tensor:
        before, after = (index - 1).clamp(0, count - 2), index.clamp(0, count - 2)
        return torch.lerp(
            secant(before), secant(after), (lengths[before] / (lengths[before] + lengths[after]))[:, None]
        )

    value, chord, h = unit(torch.arange(-1, count).clamp(0, count - 1)), secant(left), lengths[left, None]
    polynomials = torch.stack([value, chord], 1)
    if width == CUBIC:
        start, end = slope(left), slope(left + 1)
        polynomials = torch.stack(
            [value, start, (3 * chord - 2 * start - end) / h, (start + end - 2 * chord) / h**2], 1
        )
    polynomials[[0, -1], 1:] = 0
    polynomials[[0, -1], 1] = chord[[0, -1]] * extrapolate
    return Basis(nodes, origins, polynomials, firsts)


class Interpolator:
    def __init__(self, axes: Sequence[Tensor], widths: Sequence[int], extrapolate: bool) -> None:
        bases = (basis(nodes, width, extrapolate) for nodes, width in zip(axes, widths, strict=True))
        self.bases = [Basis(*(part.contiguous() for part in each)) for each in bases]
        self.strides = [math.prod(map(len, axes[index + 1 :])) for index in range(len(axes))]

    def __call__(self, table: Tensor, x: Tensor, offset: Tensor | int = 0) -> Tensor:
        """The flat `table`, from `offset` on, at x (..., n)."""
        if x.ndim == 1:  # PyTorch 2.4 cannot export a lookup by an index with no dimensions.
            return self(table, x[None], offset)[0]
        first, weights = offset, []
        for (breaks, origins, polynomials, firsts), stride, column in zip(
            self.bases, self.strides, x.unbind(-1), strict=True
        ):
            cell = torch.searchsorted(breaks, column.contiguous(), right=True)
            powers = (column - origins[cell])[..., None] ** torch.arange(polynomials.shape[1])
            weights.append((powers[..., None] * polynomials[cell]).sum(-2))
            first = first + firsts[cell] * stride
        total = torch.zeros_like(x[..., 0])
        for corner in itertools.product(*(range(part.shape[-1]) for part in weights)):
            weight = math.prod(part[..., index] for part, index in zip(weights, corner, strict=True))
            total = total + weight * table[first + sum(map(math.prod, zip(corner, self.strides, strict=True)))]
        return total

    def quickly(self, table: np.ndarray, points: np.ndarray) -> np.ndarray:
        """At the columns of `points` (n, P), in C if there is a compiler."""
        if (library := _compiled()) is None:
            return self(torch.from_numpy(table), torch.from_numpy(points).T).numpy()
        points = points if points.strides[1] == points.itemsize else np.ascontiguousarray(points)
        out, axes = np.empty(points.shape[1]), self._axes
        library.interpolate(
            axes, len(axes), table.ctypes.data, points.ctypes.data, points.strides[0] // 8, len(out), out.ctypes.data
        )
        return out

    @functools.cached_property
    def _axes(self) -> ctypes.Array:
        indexes, axes = [_index(each.breaks.numpy()) for each in self.bases], []
        for each, stride, (guesses, *rest) in zip(self.bases, self.strides, indexes, strict=True):
            sizes, arrays = (len(each.origins), each.polynomials.shape[1], stride), (part.data_ptr() for part in each)
            axes.append(_Axis(*sizes, *arrays, guesses.ctypes.data, len(guesses), *rest))
        array = (_Axis * len(axes))(*axes)
        vars(array)["indexes"] = indexes  # Their memory must last as long as the pointers to it.
        return array

    def __getstate__(self) -> dict[str, object]:
        return {"bases": self.bases, "strides": self.strides}  # A copy must not keep pointers to this one's memory.


class _Index(NamedTuple):
    """Even buckets over an axis, which leave a search few cells to choose from."""

    guesses: np.ndarray  # The first cell that a point of each bucket may be in.
    reach: int  # How many cells from there on.
    low: float
    density: float  # Buckets in a unit.


def _index(breaks: np.ndarray) -> _Index:
    if len(breaks) < 2:
        return _Index(np.zeros(1, np.int64), len(breaks) + 1, 0.0, 0.0)
    density = (_BUCKETS - 1) / (breaks[-1] - breaks[0])
    homes = ((breaks - breaks[0]) * density).astype(np.int64)  # Rounded as a point's bucket is.
    reach = int(np.bincount(homes).max()) + 1
    guesses = np.searchsorted(homes, np.arange(_BUCKETS)).clip(max=len(breaks) + 1 - reach)
    return _Index(guesses.astype(np.int64), reach, breaks[0], density)


class _Axis(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in ("cells", "width", "stride")),
        *((name, ctypes.c_void_p) for name in (*Basis._fields, "guesses")),
        *((name, ctypes.c_int64) for name in ("buckets", "reach")),
        *((name, ctypes.c_double) for name in ("low", "density")),
    ]


@functools.cache
def _compiled() -> ctypes.CDLL | None:
    try:
        library = native.load(Path(__file__).with_suffix(".c").read_text(encoding="utf-8"), "-O3")
    except native.CompilerError:
        return None
    pointer, number = ctypes.c_void_p, ctypes.c_int64
    library.interpolate.argtypes = [pointer, number, pointer, pointer, number, number, pointer]
    return library
