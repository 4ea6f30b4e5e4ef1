"""Indicators made smooth, so that a gradient can see them.

While a user's function runs, a comparison a > b gives sigmoid((a − b) / width) in place of a truth value, and logic on
such numbers is that of independent probabilities. The result is the mean under a little extra noise in a − b.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from malgpro.frontend.dispatch import tensors_in, writes_in_place

# The sign that makes a − b positive where a comparison holds. `sign` and `heaviside` compare with zero.
_SIDES = {
    **dict.fromkeys(("gt", "ge", "greater", "greater_equal", "sign", "sgn", "heaviside"), 1),
    **dict.fromkeys(("lt", "le", "less", "less_equal"), -1),
}
_TIES = ("ge", "le", "greater_equal", "less_equal")
_WITH_ZERO = ("sign", "sgn", "heaviside")
_ROUNDING = ("eq", "ne", "not_equal", "bool", "long", "int", "logical_and", "logical_or", "logical_not", "any", "all")
_CONVERSIONS = ("to", "type", "type_as", "double", "float", "long", "int", "short", "char", "byte", "bool")


class Unsmoothable(RuntimeError):
    """Not a TypeError, which PyTorch would turn into False within `==`."""


class Indicator(NamedTuple):
    """How to smooth one comparison. Each field has the comparison's shape."""

    width: Tensor  # Zero leaves an entry as it is.
    shift: Tensor  # Of the threshold, in widths.
    extrapolated: bool  # Whether to cancel the bias of order width², at the price of leaving [0, 1] by up to 2%.


class Margin(NamedTuple):
    signed: Tensor  # By how much a comparison holds.
    tie: int  # +1 if it holds at a margin of zero, and −1 if not.


class _Soft(NamedTuple):
    tensor: Tensor
    dtype: torch.dtype  # In the exact function.
    truth: bool  # Whether it is 0 or 1 there. Logic on anything else, such as a count, has no smooth form.


class _Comparisons(TorchFunctionMode):
    """A tensor is soft if it holds probabilities, or sums of them, where the exact function has truths or integers."""

    def __init__(self, indicators: Iterable[Indicator | None] = ()) -> None:
        super().__init__()
        self.indicators, self.margins = iter(indicators), list[Margin]()
        self._soft: dict[int, _Soft] = {}  # By id.
        self._blurred: dict[int, Tensor] = {}  # Floats that were computed from soft tensors.
        self._outdated: dict[int, Tensor] = {}  # The left sides of `&=`, which gives a new tensor here.

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, full_name = kwargs or {}, getattr(func, "__name__", "")
        name, operands = full_name.strip("_"), list(tensors_in((args, kwargs)))
        if any(id(x) in self._outdated for x in operands):
            raise Unsmoothable("a tensor that was changed in place cannot be smoothed under its other name")
        if name in _SIDES and any(self._exact_dtype(x).is_floating_point for x in operands):
            left, right = _sides(*args, **kwargs) if name not in _WITH_ZERO else (operands[0], 0)
            margin = left - right if _SIDES[name] > 0 else right - left
            self.margins.append(Margin(margin, 1 if name in _TIES else -1))
            if (indicator := next(self.indicators, None)) is not None:
                if writes_in_place(full_name):
                    raise Unsmoothable(f"{full_name} cannot be smoothed")
                value = _smooth(name, margin, indicator, lambda: func(*args, **kwargs))
                return self._softened(value, value.dtype if name in _WITH_ZERO else torch.bool, name not in _WITH_ZERO)
        blurred = any(id(x) in self._blurred for x in operands)
        if blurred and name in _ROUNDING:
            raise Unsmoothable(f"{full_name} would round a probability")
        soft = any(id(x) in self._soft for x in operands)
        result = self._softly(func, full_name, args, kwargs) if soft else func(*args, **kwargs)
        if (soft or blurred) and not _borrows(name):
            floats = (part for part in tensors_in(result) if part.is_floating_point() and id(part) not in self._soft)
            self._blurred |= {id(part): part for part in floats}
        return result

    def _softly(self, func: Any, full_name: str, args: Any, kwargs: Any) -> Any:
        name, operands = full_name.strip("_"), tensors_in((args, kwargs))
        exact = self._exact_result(func, args, kwargs)
        result = self._with_soft_operands(func, full_name, args, kwargs, exact)
        truth = name in _KEEPING_TRUTH and all(map(self._is_truth, operands))
        for part, like in zip(tensors_in(result), tensors_in(exact), strict=False):
            if part.is_floating_point() and not like.is_floating_point():
                self._softened(part, like.dtype, truth)
        return result

    def _with_soft_operands(self, func: Any, full_name: str, args: Any, kwargs: Any, exact: Any) -> Any:
        name = full_name.strip("_").removeprefix("logical_").removeprefix("bitwise_")
        logical = isinstance(exact, Tensor) and exact.dtype == torch.bool
        if name in _CONVERSIONS and isinstance(exact, Tensor) and id(args[0]) in self._soft:
            value = self._chance(args[0]) if logical else args[0]  # Converting it would round a probability.
            return self._softened(value.clone(), exact.dtype, self._is_truth(args[0]))
        if name in ("invert", "not") and not logical:  # Of an integer.
            return -1 - next(tensors_in((args, kwargs)))
        name = "or" if logical and name in ("add", "radd", "iadd") else name
        if name in _SELECTIONS:
            chance, yes, no = _SELECTIONS[name](func, *args, **kwargs)
            if id(chance) in self._soft:
                if writes_in_place(full_name):
                    return no.copy_(_blend(chance, yes, no.clone()))
                return _blend(chance, yes, no)
        elif name in _LOGIC:
            if writes_in_place(full_name) or name in ("iand", "ior", "ixor"):
                self._outdated[id(args[0])] = args[0]
            return self._logic(name, args, kwargs, logical)
        result = func(*args, **kwargs)
        outputs = tensors_in(args[0] if writes_in_place(full_name) else result)
        if not all(part.is_floating_point() for part in outputs) and not _borrows(name):
            raise Unsmoothable(f"{full_name} would round a probability")
        return result

    def _logic(self, name: str, args: Any, kwargs: Any, logical: bool) -> Tensor:
        if not (logical or all(isinstance(x, Tensor) and self._is_truth(x) for x in args)):
            raise Unsmoothable("the bits of an integer cannot be smoothed")
        return _LOGIC[name](*tree_map_only(Tensor, self._chance, args), **tree_map_only(Tensor, self._chance, kwargs))

    def _exact_result(self, func: Any, args: Any, kwargs: Any) -> Any:
        """A stand-in that has its dtype, or None."""

        def blank(tensor: Tensor) -> Tensor:
            return torch.zeros(tensor.shape, dtype=self._exact_dtype(tensor), device=tensor.device)

        try:
            return func(*tree_map_only(Tensor, blank, args), **tree_map_only(Tensor, blank, kwargs))
        except (RuntimeError, IndexError):  # Zeros need not suit it.
            return None

    def _exact_dtype(self, tensor: Tensor) -> torch.dtype:
        return self._soft[id(tensor)].dtype if id(tensor) in self._soft else tensor.dtype

    def _is_truth(self, tensor: Tensor) -> bool:
        return self._soft[id(tensor)].truth if id(tensor) in self._soft else tensor.dtype == torch.bool

    def _softened(self, tensor: Tensor, dtype: torch.dtype, truth: bool) -> Tensor:
        self._soft[id(tensor)] = _Soft(tensor, dtype, truth or dtype == torch.bool)
        return tensor

    def _chance(self, operand: Tensor) -> Tensor:
        """That an operand of a logical operation holds."""
        if id(operand) not in self._soft:
            return (operand != 0).to(next(iter(self._soft.values())).tensor.dtype)
        if not self._is_truth(operand):
            raise Unsmoothable("whether a count or a sign is zero cannot be smoothed")
        return operand


def margins(function: Callable[..., Tensor], *arguments: Tensor) -> list[Margin]:
    """One for each comparison that the function makes."""
    with _Comparisons() as comparisons:
        function(*arguments)
    return comparisons.margins


def smoothly(function: Callable[..., Tensor], indicators: Sequence[Indicator | None], *arguments: Tensor) -> Tensor:
    """The function's value, with one entry of `indicators` for each of its `margins`."""
    with _Comparisons(indicators):
        return function(*arguments)


def _smooth(name: str, margin: Tensor, indicator: Indicator, exact: Callable[[], Tensor]) -> Tensor:
    chosen = indicator.width > 0
    scaled = margin / torch.where(chosen, indicator.width, 1.0) + indicator.shift
    value = (4 * scaled.sigmoid() - (scaled / 2).sigmoid()) / 3 if indicator.extrapolated else scaled.sigmoid()
    value = 2 * value - 1 if name in ("sign", "sgn") else value
    return value if chosen.all() else torch.where(chosen, value, exact().to(value.dtype))


def _borrows(name: str) -> bool:
    """Whether the function reads only a tensor's shape and type."""
    return name.endswith("_like") or name.startswith("new_")


def _sides(input: Any, other: Any) -> tuple[Any, Any]:
    return input, other


def _blend(chance: Tensor, yes: Tensor | float, no: Tensor | float) -> Tensor:
    return chance * yes + (1 - chance) * no


def _all(input: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
    product = functools.reduce(operator.mul, input.flatten().unbind() if dim is None else input.unbind(dim))
    return product.unsqueeze(dim) if keepdim and dim is not None else product


def _where(func: Any, *args: Any, **kwargs: Any) -> tuple[Any, Any, Any]:
    """The method a.where(condition, b) takes its arguments in another order than the function."""
    names = ("condition", "input", "other") if func is torch.where else ("input", "condition", "other")
    given = dict(zip(names, args, strict=False)) | kwargs
    return given["condition"], given.get("input", given.get("self")), given.get("other")


# The parameters have PyTorch's names, since they may be given as keywords.
_LOGIC: dict[str, Callable[..., Tensor]] = {
    "and": lambda input, other: input * other,
    "or": lambda input, other: input + other - input * other,
    "xor": lambda input, other: input + other - 2 * input * other,
    "not": lambda input: 1 - input,
    "all": _all,
    "any": lambda input, *args, **kwargs: 1 - _all(1 - input, *args, **kwargs),
}
_LOGIC |= {prefix + name: _LOGIC[name] for prefix in "ri" for name in ("and", "or", "xor")} | {"invert": _LOGIC["not"]}
_KEEPING_TRUTH = (*_CONVERSIONS, "getitem", "unbind", "stack", "cat", "and", "or", "xor", "iand", "ior", "ixor")
# Each gives the condition, the value where it holds, and the value elsewhere.
_SELECTIONS: dict[str, Callable[..., tuple[Any, Any, Any]]] = {
    "where": _where,
    "masked_fill": lambda func, input, mask, value: (mask, value, input),
}
