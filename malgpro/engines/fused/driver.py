"""The plan that tells driver.c what to run, and the call to it."""

import ctypes
import functools
from pathlib import Path
from typing import Any

import numpy as np

from malgpro import native
from malgpro.sde.generator import LANES

GROUP = 8  # The most rows of paths that take turns in a kernel.
SOURCE_COUNTS = ("fixed", "timed", "kept", "taped", "terms", "last")  # As in `Source`.
KERNEL_FUNCTIONS = ("prepare", "run", "finish", "finish_lanes")
_NO_MEMORY = 1

_FIELDS: dict[tuple[Any, str], tuple[str, ...]] = {
    (ctypes.c_int64, "int64_t"): (
        *("noise", "row", "path", "terminal"),  # The sizes of the noise, the control and the constraints.
        *SOURCE_COUNTS,
        *("steps", "paths", "backwards", "by_lane"),
        "stride",  # How many normals each step sums.
        "x0_stride",  # Zero if all rows start alike.
        "parts",  # The most parts that the paths are split into.
        *("seed", "first_row"),  # Where to draw the noise, if `normals` is null.
    ),
    (ctypes.c_double, "double"): ("horizon", "factor"),
    (ctypes.c_void_p, "void *"): (
        *(*KERNEL_FUNCTIONS, "draw"),
        *("constants", "table", "path_multipliers", "terminal_multipliers", "x0", "normals", "weights"),
        *("costs", "moments", "record"),  # Outputs, each of which may be null.
    ),
}

HEADER = f"""
#include <stdint.h>
#define LANES {LANES}
#define GROUP {GROUP}
typedef struct {{ {" ".join(f"{kind} {name};" for (_, kind), names in _FIELDS.items() for name in names)} }} Plan;
typedef void Draw(float *, int64_t, int64_t, int64_t, uint64_t, uint64_t);
typedef void Prepare(const Plan *, const double *, double *);
typedef int Run(const Plan *, const double *, int64_t, int64_t, const float *, double *, double *);
typedef struct Output {{ double *gradient; int (*provide)(struct Output *); }} Output;
typedef int Simulate(const Plan *, const double *, uint64_t, int, Output *);
typedef void Finish(const Plan *, const double *, const double *, double *);
"""


class Plan(ctypes.Structure):
    _fields_ = [(name, kind) for (kind, _), names in _FIELDS.items() for name in names]

    def copy(self) -> "Plan":
        """It points to the same arrays, and so keeps this plan alive."""
        plan = Plan.from_buffer_copy(self)
        vars(plan)["origin"] = self
        return plan

    def point_to(self, **arrays: np.ndarray | None) -> None:
        """The arrays must be contiguous. The plan keeps them alive."""
        vars(self).setdefault("arrays", {}).update(arrays)
        for name, array in arrays.items():
            setattr(self, name, address(array))


def address(array: np.ndarray | None) -> int | None:
    return None if array is None or not array.size else array.ctypes.data


def entry(function: object) -> int | None:
    """The address of a library's function."""
    return ctypes.cast(function, ctypes.c_void_p).value  # type: ignore[arg-type]


def check(status: int) -> None:
    if status == _NO_MEMORY:
        raise MemoryError("No memory for the states of one group of paths.")


@functools.cache
def load() -> ctypes.CDLL:
    """It has simulate(plan, controls, stream, threads, gradient), where the two arrays are given by address."""
    parts = (Path(__file__).with_name(name).read_text(encoding="utf-8") for name in ("team.c", "driver.c"))
    library = native.load(HEADER + "".join(parts), "-O3", "-pthread")
    library.simulate.argtypes = [ctypes.POINTER(Plan), ctypes.c_void_p, ctypes.c_uint64, ctypes.c_int, ctypes.c_void_p]
    return library
