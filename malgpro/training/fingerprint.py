"""A value that changes if a view lists other objects, or a tensor has another layout or other numbers.

It is taken before every `Trainer.gradient`, where in Python it would cost half as much as a small gradient.
"""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from torch import Tensor

from malgpro import bridge

View = Callable[[], Iterator[Any]]  # It lists what one mutable object holds now.


def reader(views: list[View], tensors: list[Tensor]) -> Callable[[], object]:
    """Objects are told apart by their addresses, so the caller must keep those that the views list alive."""
    function = compiled()
    if function is None:
        return functools.partial(portable, views, tensors)
    return functools.partial(function, views, tensors, function(views, tensors, 0) or 0)


def portable(views: list[View], tensors: list[Tensor]) -> object:
    # Copies, because a tensor that NumPy has seen can no longer be resized.
    numbers = [(x.shape, x.stride(), x.dtype, x.clone().numpy(force=True).tobytes()) for x in tensors]
    return [list(map(id, view())) for view in views], numbers


@functools.cache
def compiled() -> Callable[..., Any] | None:
    return bridge.load(Path(__file__).with_suffix(".c").read_text(encoding="utf-8"))
