"""A base for watching the ATen operations that a function runs."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.utils._python_dispatch import TorchDispatchMode

# These read only the shape of their argument.
FACTORIES = frozenset(
    "zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty new_empty_strided".split()  # noqa: SIM905
)
_INDEX_TYPES = (torch.int32, torch.int64)
_AUGMENTED = frozenset(f"__{name}__" for name in ("iadd", "isub", "imul", "itruediv", "idiv", "ipow", "setitem"))


class Observer(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # The default imports torch._dynamo, which takes longer than a whole solve.
        return False


def operation_name(func: Any) -> str:
    """The same for an operation's overloads and its in-place form."""
    return func.overloadpacket.__name__.rstrip("_")


def computes_nothing(func: Any) -> bool:
    """Whether the operation only rearranges the layout of its argument, or only reads its shape."""
    return func.is_view or torch.Tag.inplace_view in func.tags or operation_name(func) in (*FACTORIES, "_unsafe_view")


def writes_in_place(name: str) -> bool:
    """Whether the Python-level function of this name changes its first argument."""
    return name in _AUGMENTED or (name.endswith("_") and not name.endswith("__"))


def written_by(func: Any, args: Any, kwargs: Any) -> Iterator[Tensor]:
    """The tensors that an ATen operation overwrites."""
    for place, item in enumerate(func._schema.arguments if func._schema.is_mutable else ()):
        if item.alias_info is not None and item.alias_info.is_write:
            yield from tensors_in(args[place] if place < len(args) else kwargs.get(item.name))


def index_in_turn(table: Tensor, index: object, rows: Callable[[Tensor, Tensor], Tensor]) -> Tensor | None:
    """table[index], where `rows(table, i)` stands for table[i] with a tensor i. None for other kinds of index."""
    parts = index if isinstance(index, tuple) else (index,)
    tensors = [part for part in parts if type(part) not in (int, slice)]
    if not tensors or not all(isinstance(part, Tensor) and part.dtype in _INDEX_TYPES for part in tensors):
        return None
    if len(parts) > 1 and any(part.ndim for part in tensors):
        return None
    for dim, part in reversed(list(enumerate(parts))):
        table = rows(table.movedim(dim, 0), part) if isinstance(part, Tensor) else table[(*[slice(None)] * dim, part)]
    return table


def index_by_vectors(table: Tensor, index: object) -> Tensor | None:
    """`index_in_turn`, with no index that PyTorch could read as a Python number."""
    return index_in_turn(table, index, lambda x, i: x[i[None]][0])


def in_custom_function() -> bool:
    """Whether an autograd.Function is running. It brings its own derivative, so it turns off both modes of autograd."""
    return not torch.is_grad_enabled() and not torch._C._is_fwd_grad_enabled()


def tensors_in(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(item)


def storage_key(tensor: Tensor) -> int:
    """The same for every view of one block of memory, for as long as one of them is alive."""
    return unwrapped(tensor).untyped_storage()._cdata


def capacity(tensor: Tensor) -> int:
    """How many numbers its block of memory holds."""
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def whole_storage(tensor: Tensor) -> Tensor:
    """All of the block of memory that it is a view of, flat."""
    return tensor.detach().as_strided((capacity(tensor),), (1,), 0)


def unwrapped(tensor: Tensor) -> Tensor:
    """The plain tensor behind one that vmap or torch.func.grad has wrapped."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor
