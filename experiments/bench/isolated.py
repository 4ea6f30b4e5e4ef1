"""Run a function in a process of its own, to measure its peak memory."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple


class Measured(NamedTuple):
    value: Any
    gigabytes: float  # The peak resident memory of the whole process, PyTorch included.


def isolated(function: Callable[..., object], *arguments: object) -> Measured:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, function, *arguments).result()


def _measure(function: Callable[..., object], *arguments: object) -> Measured:
    value = function(*arguments)
    if sys.platform == "linux":  # There, getrusage would inherit the peak of the parent.
        kibibytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
        return Measured(value, int(kibibytes) * 1024 / 1e9)
    return Measured(value, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9)
