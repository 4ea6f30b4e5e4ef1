"""The processes that share a run under torchrun."""

import atexit
import os
import time
from collections.abc import Sequence

import numpy as np
import torch
import torch.distributed as distributed

_LINGER = 0.1  # Seconds. Gloo's threads need the GIL to free a tensor, and PyTorch 2.4 holds it while it joins them.


def join() -> None:
    """Join the other ranks if torchrun started this process and the program has not joined them itself."""
    launched = "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1
    if launched and not distributed.is_initialized():
        distributed.init_process_group("gloo")
        atexit.register(_leave)


def _leave() -> None:
    if distributed.is_initialized():
        time.sleep(_LINGER)
        distributed.destroy_process_group()


def size() -> int:
    return distributed.get_world_size() if distributed.is_available() and distributed.is_initialized() else 1


def rank() -> int:
    return distributed.get_rank() if size() > 1 else 0


def add_up(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The sum of each array over the ranks."""
    flat = np.concatenate([array.ravel() for array in arrays])
    distributed.all_reduce(torch.from_numpy(flat))
    parts = np.split(flat, np.cumsum([array.size for array in arrays])[:-1])
    return [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]


def largest(value: int) -> int:
    """The largest of the ranks' values."""
    if size() == 1:
        return value
    shared = torch.tensor(value)
    distributed.all_reduce(shared, distributed.ReduceOp.MAX)
    return int(shared)
