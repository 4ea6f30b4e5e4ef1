"""Follow the operations on a step's inputs, and sign everything else that they meet.

The Tracer is a Signature that also builds a graph. It learns of operations and constants only through `_follow` and
`_take_over`, which are called with what has just been signed. So equal digests mean equal graphs.
"""

import contextlib
import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.graph import Tier, Unsupported
from malgpro.frontend.dispatch import (
    Observer,
    computes_nothing,
    in_custom_function,
    operation_name,
    storage_key,
    tensors_in,
    whole_storage,
    written_by,
)

_UNINITIALISED = frozenset({"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"})


class Signature(Observer):
    """`digest` covers every operation on an input, with its constants. `values` are the inputs, by name."""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[object, Tensor] = {}
        self.custom = False  # Whether an autograd.Function ran, whose derivative is code that has not been seen.
        self.forward_digest = b""  # The digest before any derivative was taken.
        self._hash, self._signing, self._signed_blocks = hashlib.sha256(), True, 0
        self._blocks: dict[int, int] = {}  # The number of each block of memory that depends on an input.
        self._alive: list[Tensor] = []

    @property
    def digest(self) -> bytes:
        return self._hash.digest()

    def declare(self, name: object, tensor: Tensor, tier: Tier, zeros: np.ndarray | None = None) -> Tensor:
        """Let `tensor` stand for the input of this name, except where `zeros` says that it is always zero."""
        self.values[name] = tensor if self.knows(tensor) else tensor.detach().clone()
        self._adopt(tensor)
        self.note((name, tensor, zeros))
        return tensor

    def knows(self, tensor: Tensor) -> bool:
        return storage_key(tensor) in self._blocks

    def note(self, value: object) -> None:
        if self._signing:
            self._hash.update(repr(self._describe(value)).encode())

    def running(self, function: str) -> contextlib.AbstractContextManager[None]:
        """The context of one call of this function of the model."""
        return contextlib.nullcontext()

    @contextlib.contextmanager
    def unsigned(self) -> Iterator[None]:
        """For an estimator's own operations, which its class determines."""
        self._signing = False
        try:
            yield
        finally:
            self._signing = True

    def __torch_dispatch__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        # Where autograd or TorchScript runs the operation, a mode such as Lifting is still on, and must not see it.
        with torch._C.DisableTorchFunction():
            return self._dispatch(func, args, kwargs or {})

    def _dispatch(self, func: Any, args: Any, kwargs: Any) -> Any:
        if operation_name(func) in _UNINITIALISED:  # Whatever the memory held before must not reach a graph.
            return func(*args, **kwargs).zero_()
        if not any(map(self.knows, tensors_in((args, kwargs)))):
            return func(*args, **kwargs)
        self.custom |= in_custom_function()
        if computes_nothing(func):  # A view shows in the layout of what uses it, but for where it cuts a derivative.
            result = func(*args, **kwargs)
            if func is torch.ops.aten.detach.default:
                self.note(("detach", args))
            elif func is torch.ops.aten.view.dtype and result.dtype != args[0].dtype:
                raise Unsupported("it reads the bits of a number as another type")
            return result
        for target in written_by(func, args, kwargs):
            if not self.knows(target):  # The constants beside the part that is written are now seen only through it.
                self.note(whole := whole_storage(target))
                self._take_over(whole)
        self.note((str(func), torch.is_grad_enabled(), torch.get_default_dtype(), args, kwargs))
        result = self._follow(func, args, kwargs)
        for tensor in tensors_in(result):
            self._adopt(tensor)
        return result

    def _follow(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Run an operation that depends on an input."""
        return func(*args, **kwargs)

    def _take_over(self, constants: Tensor) -> None:
        """A block of constants is about to have a part overwritten with something that depends on an input."""
        self._adopt(constants)

    def _adopt(self, tensor: Tensor) -> None:
        if not self.knows(tensor):
            self._alive.append(tensor)
            self._signed_blocks += self._signing
            self._blocks[storage_key(tensor)] = self._signed_blocks

    def _describe(self, value: Any) -> object:
        if isinstance(value, Tensor):
            if not self.knows(value):
                return value.dtype, value.shape, value.tolist()
            layout = value.storage_offset(), value.shape, value.stride()
            return self._blocks[storage_key(value)], layout, value.dtype, value.requires_grad
        if isinstance(value, np.ndarray):
            return value.tobytes()
        if isinstance(value, list | tuple | dict):
            return [self._describe(item) for item in (value.items() if isinstance(value, dict) else value)]
        return value
