"""Derivatives that are taken inside a step, and are then batched and differentiated with the rest of it.

They use the mechanism of torch.func.grad. That function itself imports torch._dynamo, which takes longer than a solve.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd.graph import _engine_run_backward
from torch.overrides import TorchFunctionMode

from malgpro.frontend.dispatch import index_by_vectors


class Tape:
    """A record of operations for torch.autograd.grad that works under vmap, and that outer derivatives see through."""

    def __init__(self, level: int) -> None:
        self.level = level

    def watch(self, tensor: Tensor) -> Tensor:
        """The same value, as a new variable of this tape."""
        allowed = _functorch.get_inplace_requires_grad_allowed()
        _functorch.set_inplace_requires_grad_allowed(True)
        try:
            return _functorch._wrap_for_grad(self.release(tensor), self.level).requires_grad_()
        finally:
            _functorch.set_inplace_requires_grad_allowed(allowed)

    def release(self, tensor: Tensor) -> Tensor:
        """The same value, for use outside."""
        return _functorch._unwrap_for_grad(tensor, self.level)


@contextlib.contextmanager
def taping() -> Iterator[Tape]:
    level = _functorch._grad_increment_nesting()
    try:
        with torch.enable_grad():
            yield Tape(level)
    finally:
        _functorch._grad_decrement_nesting()


class _LookingUp(TorchFunctionMode):
    """On a tape, PyTorch reads a scalar index as a Python number, which vmap refuses."""

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") == "__getitem__" and (found := index_by_vectors(*args)) is not None:
            return found
        return func(*args, **(kwargs or {}))


def linearise(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The Jacobian and the value of a map from (n,) to (m,)."""
    with taping() as tape:
        point = tape.watch(x)
        with _LookingUp():
            value = function(point)
        if not value.requires_grad:
            return tape.release(torch.zeros(len(value), len(x), dtype=x.dtype, device=x.device)), tape.release(value)

        def row(direction: Tensor) -> Tensor:
            # As torch.autograd.grad with grad_outputs and create_graph, which would import SymPy.
            (slope,) = _engine_run_backward((value,), (direction,), True, True, (point,), True, accumulate_grad=False)
            return torch.zeros_like(x) if slope is None else slope

        rows = torch.vmap(row)(torch.eye(len(value), dtype=x.dtype, device=x.device))
        return tape.release(rows), tape.release(value)
