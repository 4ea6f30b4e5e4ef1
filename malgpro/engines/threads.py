"""The threads of a fit.

PyTorch's own threads spin while they wait, which starves another process on the same cores, and they hang in a forked
child. So PyTorch computes on one thread here, and chunks of paths run side by side on threads that sleep when idle.
"""

import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_WANTED: dict[int, int] = {}  # For each thread that is in a session, PyTorch's number of threads before it.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_WANTED.clear)


def available() -> int:
    """How many threads the user lets PyTorch have. A thread that starts during a session would inherit its one."""
    return max([torch.get_num_threads(), *_WANTED.values()])


@contextlib.contextmanager
def session() -> Iterator[None]:
    """Every public call that simulates runs in this context, which also turns inference mode off."""
    thread, wanted = threading.get_ident(), available()
    outermost = thread not in _WANTED
    _WANTED[thread] = wanted
    torch.set_num_threads(1)
    try:
        with torch.inference_mode(False):
            yield
    finally:
        if outermost:
            torch.set_num_threads(wanted)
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


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Keyed by the process, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="malgpro")
