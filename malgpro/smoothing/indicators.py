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

# The sign that makes a − b positive where a comparison holds. `sign` and `heaviside` compare with zero.
_SIDES = {
    **dict.fromkeys(("gt", "ge", "greater", "greater_equal", "sign", "sgn", "heaviside"), 1),
    **dict.fromkeys(("lt", "le", "less", "less_equal"), -1),
}
_TIES = ("ge", "le", "greater_equal", "less_equal")
_WITH_ZERO = ("sign", "sgn", "heaviside")
_CONVERSIONS = ("float", "long", "int", "bool")  # They would round a probability.


class Indicator(NamedTuple):
    """How to smooth one comparison. Each field has the comparison's shape."""

    width: Tensor  # Zero leaves an entry as it is.
    shift: Tensor  # Of the threshold, in widths.
    extrapolated: bool  # Whether to cancel the bias of order width², at the price of leaving [0, 1] by up to 2%.


class Margin(NamedTuple):
    signed: Tensor  # By how much a comparison holds.
    tie: int  # +1 if it holds at a margin of zero, and −1 if not.


class _Comparisons(TorchFunctionMode):
    def __init__(self, indicators: Iterable[Indicator | None] = ()) -> None:
        super().__init__()
        self.indicators, self.margins, self.smoothed = iter(indicators), list[Margin](), list[Tensor]()

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "").strip("_")
        if name in _SIDES and any(map(_is_real, args)):
            other = 0 if name in _WITH_ZERO else args[1] if len(args) > 1 else kwargs["other"]
            margin = args[0] - other if _SIDES[name] > 0 else other - args[0]
            self.margins.append(Margin(margin, 1 if name in _TIES else -1))
            if (indicator := next(self.indicators, None)) is not None:
                self.smoothed.append(_smooth(name, margin, indicator, lambda: func(*args, **kwargs)))
                return self.smoothed[-1]
        elif name in _CONVERSIONS and any(args[0] is value for value in self.smoothed):
            return args[0]
        elif self.smoothed and (rule := _LOGIC.get(name.removeprefix("logical_").removeprefix("bitwise_"))):
            conditions = {"where": args[:1], "masked_fill": args[1:2]}.get(name, args)
            if any(map(_is_real, conditions)):
                self.smoothed.append(rule(*args, **kwargs))
                return self.smoothed[-1]
        return func(*args, **kwargs)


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


def _is_real(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()


def _blend(chance: Tensor, yes: Tensor | float, no: Tensor | float) -> Tensor:
    return chance * yes + (1 - chance) * no


def _all(chances: Tensor, dim: int | None = None) -> Tensor:
    return functools.reduce(operator.mul, chances.flatten().unbind() if dim is None else chances.unbind(dim))


_LOGIC: dict[str, Callable[..., Tensor]] = {
    **dict.fromkeys(("and", "rand", "iand"), lambda a, b: a * b),
    **dict.fromkeys(("or", "ror", "ior"), lambda a, b: a + b - a * b),
    **dict.fromkeys(("xor", "rxor", "ixor"), lambda a, b: a + b - 2 * a * b),
    **dict.fromkeys(("not", "invert"), lambda a: 1 - a),
    "all": _all,
    "any": lambda chances, dim=None: 1 - _all(1 - chances, dim),
    "where": _blend,
    "masked_fill": lambda tensor, chance, value: _blend(chance, value, tensor),
}
