"""table[i] with an index that depends on t, x or u, rewritten so that it can be traced.

PyTorch would read a scalar index as a Python number, which would freeze it into the graph.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

MAX_CHOICES = 128  # Each row of a table costs a comparison on every path,
_MAX_ENTRIES = 2048  # and each entry a selection.


def look_up(table: Tensor, index: Any, varies: Callable[[Tensor], bool]) -> Tensor | None:
    """The same as table[index], or None if there is nothing to rewrite."""

    def is_varying(part: object) -> bool:
        return isinstance(part, Tensor) and part.dtype in (torch.int32, torch.int64) and varies(part)

    parts = index if isinstance(index, tuple) else (index,)
    if not any(map(is_varying, parts)):
        return None
    if len(parts) == 1:
        return _rows(table, parts[0])
    if not all(isinstance(part, int | slice) or (isinstance(part, Tensor) and part.ndim == 0) for part in parts):
        return None
    for dim, part in reversed(list(enumerate(parts))):
        table = _rows(table.movedim(dim, 0), part) if is_varying(part) else table[(*[slice(None)] * dim, part)]
    return table


def _rows(table: Tensor, index: Tensor) -> Tensor:
    """A small table is a sum of selections, which compiles and has a derivative. An index beyond it gives NaN."""
    size = len(table)
    if size > MAX_CHOICES or table.numel() * index.numel() > _MAX_ENTRIES or not table.is_floating_point():
        return table[index[None]][0]
    index = index.reshape(*index.shape, *[1] * table.ndim)
    row, rows = torch.where(index < 0, index + size, index), torch.arange(size, device=table.device)
    chosen = torch.where(row == rows.view(-1, *[1] * (table.ndim - 1)), table, 0).sum(-table.ndim)
    return torch.where(((row < 0) | (row >= size)).squeeze(-table.ndim), torch.nan, chosen)
