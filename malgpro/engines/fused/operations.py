"""The table of ATen operations that the fused engine can expand into scalars.

A rule takes the operation's arguments in the order of its schema, with defaults filled in.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from malgpro.engines.graph import Node, Unsupported

# Functions that C's maths library has under the same name.
LIBM = (
    *("exp", "expm1", "log", "log1p", "erf", "erfc"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)


def where(condition: Node, yes: Node | float, no: Node | float) -> Node:
    return condition.call("where", yes, no)


def maximum(a: Node, b: Node) -> Node:
    """Like PyTorch's, it passes a NaN on."""
    return where(a < b, b, where(b.call("eq", b), a, b))


def minimum(a: Node, b: Node) -> Node:
    return -maximum(-a, -b)


def clamp(x: Node, low: Node | None = None, high: Node | None = None) -> Node:
    x = x if low is None else maximum(x, low)
    return x if high is None else minimum(x, high)


def power(x: Node, exponent: Node) -> Node:
    if exponent.op != "constant" or abs(exponent.value) > 16 or exponent.value % 0.5:
        return x.call("pow", exponent)
    size = abs(exponent.value)
    result = math.prod([x] * int(size), start=x.call("sqrt") if size % 1 else x.graph.one)
    return result if exponent.value >= 0 else 1 / result


def sigmoid(x: Node) -> Node:
    return 1 / (1 + (-x).call("exp"))


def sign(x: Node) -> Node:
    return (x > 0) - (x < 0)


def softplus(x: Node, beta: Node, threshold: Node) -> Node:
    return where(x * beta > threshold, x, (x * beta).call("exp").call("log1p") / beta)


def log_add_exp(a: Node, b: Node) -> Node:
    return maximum(a, b) + (-(a - b).call("fabs")).call("exp").call("log1p")


def normal_cdf(x: Node) -> Node:
    return 0.5 * (1 + (x * math.sqrt(0.5)).call("erf"))


def gelu(x: Node, approximate: str) -> Node:
    if approximate != "none":
        raise Unsupported("the approximate gelu is not supported")
    return x * normal_cdf(x)


def divide(a: Node, b: Node, rounding: str | None = None) -> Node:
    if rounding is None and b.op == "mul" and (two := b.graph.constant(2)) in b.args:  # The slope of a root.
        return a / b.args[b.args[0] is two] * 0.5  # The half is exact, and joins a coefficient.
    return a / b if rounding is None else (a / b).call({"floor": "floor", "trunc": "trunc"}[rounding])


def elu_slope(alpha: Node, scale: Node, input_scale: Node, is_result: Node, x: Node) -> Node:
    negative = where(is_result, x + alpha * scale, alpha * scale * (x * input_scale).call("exp"))
    return where(x <= 0, input_scale * negative, scale)


def _direct(name: str) -> Callable[..., Node]:
    return lambda x, *rest: x.call(name, *rest)


# Rules on scalars, which are broadcast. Numbers arrive as constant nodes.
POINTWISE: dict[str, Callable[..., Node]] = {
    **{name: _direct(name) for name in (*LIBM, "sqrt", "floor", "ceil", "trunc", "atan2")},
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
    "zero": lambda x: x.graph.zero,
    "add": lambda a, b, alpha: a + alpha * b,
    "sub": lambda a, b, alpha: a - alpha * b,
    "rsub": lambda a, b, alpha: b - alpha * a,
    "div": divide,
    "addcmul": lambda x, a, b, value: x + value * a * b,
    "addcdiv": lambda x, a, b, value: x + value * a / b,
    "lerp": lambda a, b, share: a + share * (b - a),
    "pow": power,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.call("sqrt"),
    "hypot": lambda a, b: (a * a + b * b).call("sqrt"),
    "exp2": lambda x: (x * math.log(2)).call("exp"),
    "log2": lambda x: x.call("log") / math.log(2),
    "log10": lambda x: x.call("log") / math.log(10),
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
    "gelu_backward": lambda grad, x, _: grad * (normal_cdf(x) + x * (-0.5 * x * x).call("exp") / (2 * math.pi) ** 0.5),
}

# Operations that are affine in their floating-point arguments. Their coefficients are measured, not written down.
LINEAR = frozenset(
    """sum mean cumsum trace cat stack flip roll repeat tril triu diag_embed block_diag constant_pad_nd index
    index_select index_put index_add index_fill gather scatter scatter_add select_backward slice_backward
    diagonal_backward diagonal_copy unfold_backward""".split()  # noqa: SIM905
)


def each(rule: Callable[..., Node], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(rule, len(arrays), 1)(*arrays), dtype=object)


def reduce(rule: Callable[[Node, Node], Node], x: np.ndarray, dims: Any = None) -> np.ndarray:
    """Keeps the reduced dimensions. The tracer gives each result its true shape."""
    dims = [dims] if isinstance(dims, int) else dims or range(x.ndim)
    combine = np.frompyfunc(rule, 2, 1)
    return functools.reduce(lambda y, dim: combine.reduce(y, axis=dim, keepdims=True), dims if x.ndim else (), x)


def total(x: np.ndarray, dims: Any = None) -> np.ndarray:
    return reduce(Node.__add__, x, dims)


def log_sum_exp(x: np.ndarray, dims: Any, *_: object) -> np.ndarray:
    largest = reduce(maximum, x, dims)
    return largest + each(POINTWISE["log"], total(each(POINTWISE["exp"], x - largest), dims))


def norm(x: np.ndarray, order: float, dims: Any, *_: object) -> np.ndarray:
    sizes = each(POINTWISE["abs"], x)
    if order == math.inf:
        return reduce(maximum, sizes, dims)
    if order <= 0:
        raise Unsupported(f"a norm of order {order} is not supported")
    powers = each(lambda size: power(size, size.graph.constant(order)), sizes)
    return each(lambda sum_: power(sum_, sum_.graph.constant(1 / order)), total(powers, dims))


def _extreme(rule: Callable[[Node, Node], Node]) -> Callable[..., np.ndarray]:
    return lambda x, other=None: reduce(rule, x) if other is None else each(rule, x, other)


# Rules on whole arrays of scalars. Numbers arrive as they are.
ARRAY: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("dot", "bmm"), np.matmul),
    "linalg_cross": lambda a, b, dim: (
        np.roll(a, -1, dim) * np.roll(b, 1, dim) - np.roll(a, 1, dim) * np.roll(b, -1, dim)
    ),
    "max": _extreme(maximum),
    "min": _extreme(minimum),
    "amax": lambda x, dims, _: reduce(maximum, x, dims),
    "amin": lambda x, dims, _: reduce(minimum, x, dims),
    "prod": lambda x, dims=None, *_: reduce(Node.__mul__, x, dims),
    "cumprod": lambda x, dim, _: np.multiply.accumulate(x, axis=dim),
    "logsumexp": log_sum_exp,
    "linalg_vector_norm": norm,
    "_log_softmax": lambda x, dim, _: x - log_sum_exp(x, dim),
    "_softmax": lambda x, dim, _: each(POINTWISE["exp"], x - log_sum_exp(x, dim)),
    "_log_softmax_backward_data": lambda grad, y, dim, _: grad - each(POINTWISE["exp"], y) * total(grad, dim),
    "_softmax_backward_data": lambda grad, y, dim, _: y * (grad - total(grad * y, dim)),
}
