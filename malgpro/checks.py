"""Checks of single values, and the limits on a problem's size."""

import math
import numbers
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from malgpro.errors import InputError

MAX_STEPS = 1_000_000
MAX_DIMENSION = 10_000
MAX_PATHS = 1_000_000_000
MAX_BYTES = 8 * 2**30


def real(name: str, value: object) -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number; got {value!r}.")
    return float(value)


def positive(name: str, value: object) -> float:
    number = real(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive; got {value!r}.")
    return number


def whole(name: str, value: object, low: int = 1, high: float = math.inf) -> int:
    """`value` as an int within [low, high]. A whole float such as 1e6 is accepted."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise InputError(f"{name} must be a whole number of at least {low}; got {value!r}.")
    if int(value) > high:
        raise InputError(f"{name} is {int(value):,}; the limit is {high:,}.")
    return int(value)


def one_of(name: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def array(name: str, value: object, *, infinite: bool = False) -> Tensor:
    """A float64 copy of a number, a nested list, an array, a tensor or a pandas object, on the CPU."""
    refuse_design(name, value)
    try:
        tensor = torch.as_tensor(_unwrapped(value), dtype=torch.complex128, device="cpu").detach().resolve_conj()
    except (TypeError, ValueError, RuntimeError) as error:
        remedy = " Move labels to the index with set_index, and fill empty cells." if hasattr(value, "columns") else ""
        raise InputError(
            f"{name} must be a number or a rectangular array of numbers; got {value!r}.{remedy}"
        ) from error
    if tensor.isnan().any() or not (infinite or tensor.isfinite().all()):
        raise InputError(f"{name} holds a value that is not finite.")
    if tensor.imag.any():
        raise InputError(
            f"{name} is complex; expected real numbers. Give the real and imaginary parts as components, as in "
            "torch.cat([z.real, z.imag]), and write the equations for both."
        )
    return tensor.real.clone(memory_format=torch.contiguous_format)


def leaves(value: object) -> list[Tensor]:
    """The tensors that autograd would differentiate `value`, or the items of a list, in."""
    if isinstance(value, list | tuple):
        return [leaf for item in value if not isinstance(item, float | int) for leaf in leaves(item)]
    if not isinstance(value, Tensor) or not value.requires_grad:
        return []
    nodes, seen = [value.grad_fn], set()
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            nodes += [source for source, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")] if seen else [value]


def refuse_design(name: str, value: object) -> None:
    if any(getattr(leaf, "is_design", False) for leaf in leaves(value)):
        raise InputError(
            f"{name} is read once, so it cannot follow a Design. Use the Design in the problem's methods: for a bound, "
            "put u - self.size in path_constraints, or bound u by 1 and use self.size * u; for a start, begin at 0 "
            "and use x + self.start."
        )


def _unwrapped(value: object) -> object:
    """An array or a pandas object in a form that PyTorch takes, whatever its strides. A masked entry is NaN."""
    if isinstance(value, Tensor) or not hasattr(value, "__array__"):
        return value
    data = np.ma.asarray(value)
    if data.dtype.kind == "O":
        return data.tolist()
    return np.ma.filled(data.astype(complex, casting="same_kind"), np.nan)


def vector(name: str, value: object, length: int) -> Tensor:
    """`value` as a (length,) tensor. A single number is repeated."""
    tensor = array(name, value)
    if tensor.ndim > 0 and tensor.shape != (length,):
        raise InputError(f"{name} has shape {tuple(tensor.shape)}; expected {length} numbers, or one for all.")
    return tensor.expand(length).clone()


def fits_in_memory(what: str, size: float, remedy: str) -> None:
    """Refuse, before allocating, something that would need more than MAX_BYTES."""
    if size > MAX_BYTES:
        raise InputError(f"{what} needs about {size / 2**30:,.0f} GB; the limit is {MAX_BYTES // 2**30} GB. {remedy}")
