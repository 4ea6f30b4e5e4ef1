"""PyTorch's ATen operations, in terms of the graph's few.

A rule takes the operation's arguments in the order of its schema, with defaults filled in. It may decline
with NotImplementedError. An operation with no rule stays a call of PyTorch.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from malgpro.engines.graph import Ids, Tier
from malgpro.engines.rewrites import MAX_CHOICES
from malgpro.engines.symbols import Symbol

# Functions that C's maths library has under the same name.
LIBM = (
    *("exp", "expm1", "log", "log1p", "erf", "erfc"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_MAX_MULTIPLIED_POWER = 16  # Up to here, multiplying is quicker than pow and as exact.
_PYTORCHS_MULTIPLIED_POWERS = (-2, -1, -0.5, 0, 0.5, 1, 2, 3)


def where(condition: Symbol, yes: Symbol | float, no: Symbol | float) -> Symbol:
    return condition.call("where", yes, no)


def maximum(a: Symbol, b: Symbol) -> Symbol:
    """Like PyTorch's, it passes a NaN on."""
    return where(a < b, b, where(b.call("eq", b), a, b))


def minimum(a: Symbol, b: Symbol) -> Symbol:
    return -maximum(-a, -b)


def clamp(x: Symbol, low: Symbol | None = None, high: Symbol | None = None) -> Symbol:
    x = x if low is None else maximum(x, low)
    return x if high is None else minimum(x, high)


def power(x: Symbol, exponent: Symbol) -> Symbol:
    number = exponent.number
    if number is None or abs(number) > _MAX_MULTIPLIED_POWER or number % 0.5:
        return x.call("pow", exponent)
    if x.graph.literal and number not in _PYTORCHS_MULTIPLIED_POWERS:
        return x.call("pow", exponent)
    one = x.lift(np.ones(x.ids.shape))  # type: ignore[arg-type]
    result = math.prod([x] * int(abs(number)), start=x.call("sqrt") if number % 1 else one)
    return result if number >= 0 else 1 / result


def sigmoid(x: Symbol) -> Symbol:
    return 1 / (1 + (-x).call("exp"))


def sign(x: Symbol) -> Symbol:
    return (x > 0) - (x < 0)


def softplus(x: Symbol, beta: Symbol, threshold: Symbol) -> Symbol:
    return where(x * beta > threshold, x, (x * beta).call("exp").call("log1p") / beta)


def log_add_exp(a: Symbol, b: Symbol) -> Symbol:
    return maximum(a, b) + (-(a - b).call("fabs")).call("exp").call("log1p")


def normal_cdf(x: Symbol) -> Symbol:
    return 0.5 * (1 + (x * math.sqrt(0.5)).call("erf"))


def gelu(x: Symbol, approximate: str) -> Symbol:
    if approximate != "none":
        raise NotImplementedError
    return x * normal_cdf(x)


def gelu_slope(x: Symbol, approximate: str) -> Symbol:
    if approximate != "none":
        raise NotImplementedError
    return normal_cdf(x) + x * (-0.5 * x * x).call("exp") / math.sqrt(2 * math.pi)


def divide(a: Symbol, b: Symbol, rounding: str | None = None) -> Symbol:
    if rounding == "floor":
        return floor_divide(a, b)
    return a / b if rounding is None else a.call("div", b).call(rounding)


def floor_divide(a: Symbol, b: Symbol) -> Symbol:
    """The floor of the exact quotient, and not of the rounded one: 0.5 // 0.1 is 4."""
    rest = a.call("fmod", b)
    whole = (a - rest).call("div", b).call("round") - _opposed(rest, b)
    return where(b.call("eq", 0), a.call("div", b), whole)


def remainder(a: Symbol, b: Symbol) -> Symbol:
    rest = a.call("fmod", b)
    return where(_opposed(rest, b), rest + b, rest)


def _opposed(rest: Symbol, divisor: Symbol) -> Symbol:
    return where(divisor < 0, rest > 0, rest < 0)


def rounded(x: Symbol, decimals: Symbol | None = None) -> Symbol:
    if decimals is not None:
        raise NotImplementedError
    return x.call("round")


def interpolate(a: Symbol, b: Symbol, share: Symbol) -> Symbol:
    forwards = a + share * (b - a)
    return where(share.call("fabs") < 0.5, forwards, b - (b - a) * (1 - share)) if a.graph.literal else forwards


def _unless_literal(name: str, rule: Callable[..., Symbol]) -> Callable[..., Symbol]:
    """For a rule that is quicker than the function of this name, but misses values such as log2(8) = 3."""
    return lambda x, *rest: x.call(name, *rest) if x.graph.literal else rule(x, *rest)


def _on_paths_only(rule: Callable[..., Symbol]) -> Callable[..., Symbol]:
    """For a rule that is slower or rounds otherwise than PyTorch, which can compute what paths share."""

    def chosen(*args: Any) -> Symbol:
        if args[0].graph.tier(*(arg.ids for arg in args if isinstance(arg, Symbol))) < Tier.PATH:
            raise NotImplementedError
        return rule(*args)

    return chosen


def elu_slope(alpha: Symbol, scale: Symbol, input_scale: Symbol, is_result: Symbol, x: Symbol) -> Symbol:
    negative = where(is_result, x + alpha * scale, alpha * scale * (x * input_scale).call("exp"))
    return where(x <= 0, input_scale * negative, scale)


def _direct(name: str) -> Callable[..., Symbol]:
    return lambda x, *rest: x.call(name, *rest)


# Their arguments are broadcast, and numbers arrive as constants.
POINTWISE: dict[str, Callable[..., Symbol]] = {
    **{name: _direct(name) for name in (*LIBM, "sqrt", "floor", "ceil", "trunc", "atan2", "fmod")},
    **{name: _direct(name) for name in ("mul", "neg", "lt", "le", "eq", "ne")},
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: a.call("ne", 0) * b.call("ne", 0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: a.call("ne", 0) + b.call("ne", 0)),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda x: x.call("eq", 0)),
    **dict.fromkeys(("clone", "_to_copy"), lambda x, *_: x),
    **dict.fromkeys(("copy", "fill"), lambda _, source, *__: source),
    **dict.fromkeys(("sign", "sgn"), sign),
    **dict.fromkeys(("clamp", "clamp_min", "hardtanh"), clamp),
    **dict.fromkeys(("minimum", "clamp_max"), minimum),
    "maximum": maximum,
    "zero": lambda x: x.lift(0),
    "add": lambda a, b, alpha: a + alpha * b,
    "sub": lambda a, b, alpha: a - alpha * b,
    "rsub": lambda a, b, alpha: b - alpha * a,
    "div": divide,
    "round": rounded,
    "floor_divide": floor_divide,
    "remainder": remainder,
    "addcmul": lambda x, a, b, value: x + value * a * b,
    "addcdiv": lambda x, a, b, value: x + value * a / b,
    "lerp": interpolate,
    "pow": power,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.call("sqrt"),
    "hypot": _unless_literal("hypot", lambda a, b: (a * a + b * b).call("sqrt")),
    "exp2": _unless_literal("exp2", lambda x: (x * math.log(2)).call("exp")),
    "log2": _unless_literal("log2", lambda x: x.call("log") / math.log(2)),
    "log10": _unless_literal("log10", lambda x: x.call("log") / math.log(10)),
    "logaddexp": log_add_exp,
    "abs": _direct("fabs"),
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "isnan": lambda x: x.call("ne", x),
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "relu": lambda x: where(x < 0, 0, x),
    "leaky_relu": lambda x, slope: where(x > 0, x, slope * x),
    "elu": lambda x, alpha, scale, rate: scale * where(x > 0, x, alpha * (x * rate).call("expm1")),
    "sigmoid": sigmoid,
    "softplus": softplus,
    "silu": lambda x: x * sigmoid(x),
    "gelu": gelu,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "sigmoid_backward": lambda grad, y: grad * y * (1 - y),
    "threshold_backward": lambda grad, x, threshold: where(x <= threshold, 0, grad),
    "hardtanh_backward": lambda grad, x, low, high: where((x > low) * (x < high), grad, 0),
    "leaky_relu_backward": lambda grad, x, slope, _: where(x > 0, grad, slope * grad),
    "elu_backward": lambda grad, *rest: grad * elu_slope(*rest),
    "softplus_backward": lambda grad, x, beta, limit: grad * where(x * beta > limit, 1, sigmoid(x * beta)),
    "silu_backward": lambda grad, x: grad * sigmoid(x) * (1 + x * (1 - sigmoid(x))),
    "gelu_backward": lambda grad, *rest: grad * gelu_slope(*rest),
}

# Operations that only move the numbers of their data, or add zeros. They are run on the ids themselves.
MOVING = frozenset(
    """cat stack flip roll repeat tril triu diag_embed block_diag index index_select gather select_backward
    slice_backward diagonal_backward diagonal_copy""".split()  # noqa: SIM905
)
# Operations that are affine in their data. Their coefficients are measured, not written down.
AFFINE = frozenset(
    """cumsum trace constant_pad_nd index_put index_add index_fill scatter scatter_add
    unfold_backward""".split()  # noqa: SIM905
)


def _reduction(combine: Callable[[Symbol], Ids]) -> Callable[..., Symbol]:
    """From a rule for (m, k) to (m,). It keeps the reduced dimensions, and the tracer gives the true shape."""

    def reduce(x: Symbol, dims: Any = None, *_: object) -> Symbol:
        ids = np.atleast_1d(x.ids)
        dims = [dim % ids.ndim for dim in ([dims] if isinstance(dims, int) else dims or range(ids.ndim))]
        shape = [1 if dim in dims else size for dim, size in enumerate(ids.shape)]
        terms = np.moveaxis(ids, dims, range(-len(dims), 0)).reshape(math.prod(shape), -1)
        return x.like(combine(x.like(terms)).reshape(shape))

    return reduce


def _pairwise(rule: Callable[[Symbol, Symbol], Symbol]) -> Callable[..., Symbol]:
    def combine(x: Symbol) -> Ids:
        ids = x.ids
        while half := ids.shape[1] // 2:
            ids = np.hstack([rule(x.like(ids[:, :half]), x.like(ids[:, half : 2 * half])).ids, ids[:, 2 * half :]])
        return ids

    return _reduction(combine)


total = _reduction(lambda x: x.graph.sum(x.ids))
largest, smallest = _pairwise(maximum), _pairwise(minimum)


def mean(x: Symbol, dims: Any = None, *_: object) -> Symbol:
    sums = total(x, dims)
    return sums / (x.ids.size // sums.ids.size)


def log_sum_exp(x: Symbol, dims: Any, *_: object) -> Symbol:
    return largest(x, dims) + total((x - largest(x, dims)).call("exp"), dims).call("log")


def softmax(x: Symbol, dim: int, _: bool) -> Symbol:
    weights = (x - largest(x, dim)).call("exp")
    return weights / total(weights, dim)


def norm(x: Symbol, order: float, dims: Any, *_: object) -> Symbol:
    if order == math.inf:
        return largest(x.call("fabs"), dims)
    if order <= 0:
        raise NotImplementedError
    return power(total(power(x.call("fabs"), x.lift(order)), dims), x.lift(1 / order))


def cumulative_product(x: Symbol, dim: int, *_: object) -> Symbol:
    products = itertools.accumulate(map(x.like, np.moveaxis(np.atleast_1d(x.ids), dim, 0)), Symbol.__mul__)
    return x.like(np.stack([product.ids for product in products], dim))


def cross(a: Symbol, b: Symbol, dim: int) -> Symbol:
    a_next, b_next, a_last, b_last = (x.like(np.roll(x.ids, shift, dim)) for shift in (-1, 1) for x in (a, b))
    return a_next * b_last - a_last * b_next


def bucket(x: Symbol, edges: Symbol, _: bool, right: bool, side: str | None = None, sorter: Any = None) -> Symbol:
    if edges.ids.ndim != 1 or edges.ids.size > MAX_CHOICES or sorter is not None:
        raise NotImplementedError
    x = x.like(x.ids[..., None])
    return total(edges <= x if right or side == "right" else edges < x, -1)


# Rules on whole tensors. Numbers arrive as they are.
TENSOR: dict[str, Callable[..., Symbol]] = {
    **dict.fromkeys(("dot", "mv", "mm", "bmm"), Symbol.__matmul__),
    **dict.fromkeys(("addmv", "addmm"), lambda x, a, b, beta, alpha: beta * x + alpha * (a @ b)),
    "linalg_cross": cross,
    "bucketize": _on_paths_only(bucket),
    "searchsorted": _on_paths_only(lambda edges, x, *rest: bucket(x, edges, *rest)),
    "sum": total,
    "mean": mean,
    "max": lambda x, other=None: largest(x) if other is None else maximum(x, other),
    "min": lambda x, other=None: smallest(x) if other is None else minimum(x, other),
    "amax": largest,
    "amin": smallest,
    "prod": _pairwise(Symbol.__mul__),
    "cumprod": cumulative_product,
    "logsumexp": log_sum_exp,
    "linalg_vector_norm": norm,
    "_log_softmax": lambda x, dim, _: x - log_sum_exp(x, dim),
    "_softmax": softmax,
    "_log_softmax_backward_data": lambda grad, y, dim, _: grad - y.call("exp") * total(grad, dim),
    "_softmax_backward_data": lambda grad, y, dim, _: y * (grad - total(grad * y, dim)),
}
