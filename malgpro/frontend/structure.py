"""What a function's result depends on, and whether it is smooth, read from the operations that it runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from malgpro.errors import InputError
from malgpro.frontend.dispatch import (
    Observer,
    computes_nothing,
    in_custom_function,
    operation_name,
    storage_key,
    tensors_in,
)

# An operation that is not listed counts as a kink. That can cost variance, but never correctness.
_SMOOTH = frozenset(
    """add sub rsub mul div neg reciprocal pow sqrt rsqrt exp exp2 expm1 log log2 log10 log1p sin cos tan asin acos
    atan sinh cosh tanh asinh acosh atanh erf erfc sigmoid logit softplus silu gelu mish log_sigmoid_forward logaddexp
    logsumexp _softmax _log_softmax lerp addcmul addcdiv sum mean prod cumsum cumprod var trace mm mv dot bmm addmm
    addmv linalg_cross cat stack clone copy _to_copy index index_select index_put gather flip roll repeat diag_embed
    tril triu block_diag constant_pad_nd fill zero diagonal_copy index_add scatter scatter_add select_backward
    slice_backward tanh_backward sigmoid_backward softplus_backward _linalg_solve_ex linalg_inv_ex""".split()  # noqa: SIM905
)
# Smooth in general, but they can hide a kink, as in sqrt(x**2).
_ROOTS = frozenset({"sqrt", "pow", "asin", "acos"})
# Within any other function it is autograd that detaches, to save a result. None stands for TorchScript.
_DETACHING = frozenset({"detach", "detach_", "__get__", "tensor", "new_tensor", None})


class Structure(NamedTuple):
    depends_on: frozenset[str]
    switches_on: frozenset[str]  # The arguments that pass through an operation that may have a kink or a discontinuity.
    roots_of: frozenset[str]
    size: int  # How many numbers it computes.


class _Calls(TorchFunctionMode):
    """Knows which of PyTorch's Python functions is running."""

    current: str | None = None

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        self.current = getattr(func, "__name__", "")
        try:
            return func(*args, **(kwargs or {}))
        finally:
            self.current = None


class _Taint(Observer):
    def __init__(self, name: str, arguments: dict[str, Tensor]) -> None:
        super().__init__()
        self.name, self.size, self.calls = name, 0, _Calls()
        self.sources = {storage_key(tensor): frozenset([key]) for key, tensor in arguments.items()}
        self.switches: frozenset[str] = frozenset()
        self.roots: frozenset[str] = frozenset()
        self.alive: list[object] = []

    def of(self, value: object) -> frozenset[str]:
        return frozenset().union(*(self.sources.get(storage_key(tensor), ()) for tensor in tensors_in(value)))

    def __torch_dispatch__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        operation, sources = operation_name(func), self.of((args, kwargs))
        if operation == "detach" and sources and self.calls.current in _DETACHING:
            raise InputError(f"{self.name} calls .detach() on a term in x or u, which hides its derivative. Remove it.")
        if not sources or computes_nothing(func):
            return result
        if not torch.is_grad_enabled() and not in_custom_function():
            raise InputError(f"{self.name} uses x or u under torch.no_grad(), which hides its derivative. Remove it.")
        self.alive.append(result)
        for tensor in tensors_in(result):
            self.sources[storage_key(tensor)] = sources | self.of(tensor)
            self.size += tensor.numel()
        integer = operation == "_to_copy" and not result.is_floating_point()
        if operation not in _SMOOTH or integer or (kwargs or {}).get("rounding_mode"):
            self.switches |= sources
        if operation in _ROOTS and not (isinstance(args[-1], int | float) and args[-1] % 1 == 0):
            self.roots |= sources
        return result


def inspect(name: str, function: Callable[..., Tensor], **arguments: Tensor) -> Structure:
    """Run `function` once, following the named arguments."""
    copies = {key: value.detach().clone() for key, value in arguments.items()}
    with torch.enable_grad(), _Taint(name, copies) as taint, taint.calls:
        result = function(*copies.values())
    return Structure(taint.of(result), taint.switches, taint.roots, taint.size)
