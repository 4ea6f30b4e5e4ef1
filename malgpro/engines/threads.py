"""The threads of a fit.

PyTorch's own threads spin while they wait, which starves another process on the same cores, and they hang in a forked
child. So PyTorch computes on one thread here, and chunks of paths run side by side on threads that sleep when idle.
"""

import contextlib
import ctypes
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import torch

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_SMALL_PRODUCT = 2**17  # Multiplications. OpenBLAS starts threads of its own from twice as many.
_WANTED: dict[int, int] = {}  # For each thread that is in a session, PyTorch's number of threads before it.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_WANTED.clear)


def available() -> int:
    """How many threads the user lets PyTorch have. That of a session's own thread is one for the time being."""
    return max([torch.get_num_threads(), *_WANTED.values()])


@contextlib.contextmanager
def session() -> Iterator[None]:
    """Every public call that simulates runs in this context, which also turns inference mode off."""
    thread, wanted = threading.get_ident(), available()
    outermost = thread not in _WANTED
    _WANTED[thread] = wanted
    own = torch.get_num_threads()
    _limit(1)
    try:
        with torch.inference_mode(False):
            yield
    finally:
        if outermost:
            _limit(own)
            _WANTED.pop(thread, None)


def side_by_side(function: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
    """`map`, on the available threads."""
    if len(items) < 2 or (threads := available()) < 2:
        return map(function, items)
    pool = _pool(os.getpid(), threads)
    if len(items) > threads:
        return pool.map(function, items)
    others = pool.map(function, items[1:])  # This thread is awake already, so it takes the first.
    return itertools.chain([function(items[0])], others)


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of two matrices, on this thread alone. NumPy is much the quicker at small ones."""
    if left.size * right.shape[1] < _SMALL_PRODUCT:
        return left @ right
    return (torch.from_numpy(left) @ torch.from_numpy(right)).numpy()


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Keyed by the process, because threads do not survive a fork.

    All its threads are set up before it is handed out, since `_limit` may lower PyTorch's default for a moment.
    """
    pool = ThreadPoolExecutor(threads, thread_name_prefix="malgpro", initializer=_limit, initargs=(1,))
    everyone = threading.Barrier(threads)
    list(pool.map(lambda _: everyone.wait(), range(threads)))
    return pool


def _limit(count: int) -> None:
    """For this thread alone. torch.set_num_threads also sets the count that each later thread starts with."""
    if (before := torch.get_num_threads()) == count:  # This also makes PyTorch set the thread up, which it does once.
        return
    for setter in _setters():
        setter(count)
    if torch.get_num_threads() != count:  # Its runtime is out of reach, so another thread puts the default back.
        torch.set_num_threads(count)
        restoring = threading.Thread(target=torch.set_num_threads, args=(max(before, count),))
        restoring.start()
        restoring.join()


@functools.cache
def _setters() -> list[Callable[[int], object]]:
    """Those of the OpenMP and MKL that PyTorch is linked with. Each acts on the thread that calls it."""
    try:
        library = ctypes.CDLL(torch._C.__file__)
    except OSError:
        return []
    names = "omp_set_num_threads", "MKL_Set_Num_Threads_Local"
    return [getattr(library, name) for name in names if hasattr(library, name)]
