"""Calls of PyTorch, rewritten with operations that can be traced and compiled."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from malgpro.frontend.dispatch import index_in_turn, tensors_in

MAX_CHOICES = 128  # Each row of a table costs a comparison on every path,
_MAX_ENTRIES = 2048  # and each entry a selection.


def look_up(table: Tensor, index: Any, varies: Callable[[Tensor], bool]) -> Tensor | None:
    """table[index], or None if no index varies. PyTorch would read a scalar index as a number, and so freeze it."""
    return index_in_turn(table, index, _rows) if any(map(varies, tensors_in(index))) else None


def _rows(table: Tensor, index: Tensor) -> Tensor:
    """A small table is a sum of selections, which compiles and has a derivative. An index beyond it gives NaN."""
    size = len(table)
    if size > MAX_CHOICES or table.numel() * index.numel() > _MAX_ENTRIES or not table.is_floating_point():
        return table[index[None]][0]
    index = index.reshape(*index.shape, *[1] * table.ndim)
    row, rows = torch.where(index < 0, index + size, index), torch.arange(size, device=table.device)
    chosen = torch.where(row == rows.view(-1, *[1] * (table.ndim - 1)), table, 0).sum(-table.ndim)
    return torch.where(((row < 0) | (row >= size)).squeeze(-table.ndim), torch.nan, chosen)


def _layer_norm(x: Tensor, shape: Sequence[int], weight: Tensor | None, bias: Tensor | None, eps: float) -> Tensor:
    dims = tuple(range(-len(shape), 0))
    centred = x - x.mean(dims, keepdim=True)
    return _affine(centred / (centred.square().mean(dims, keepdim=True) + eps).sqrt(), weight, bias)


def _batch_norm(x: Tensor, mean: Tensor, variance: Tensor, training: bool, eps: float, **more: Any) -> Tensor | None:
    if training or x.ndim != 2:
        return None
    return _affine((x - mean) / (variance + eps).sqrt(), more["weight"], more["bias"])


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None) -> Tensor:
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


# Layers of learned models. Each takes the arguments as torch.nn.functional passes them on, and may decline with None.
LAYERS: dict[object, Callable[..., Tensor | None]] = {
    nn.functional.layer_norm: _layer_norm,
    nn.functional.batch_norm: _batch_norm,
}
