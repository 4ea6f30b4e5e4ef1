"""Functions of a vector v of three entries between −1 and 1, written as users write them."""

import functools
import math

import torch
from torch.nn import functional as F

from tests.problems import compose, tensor

MATRIX = tensor([[0.5, -0.2, 0.0], [0.1, 0.7, 0.3], [-0.4, 0.0, 0.6]])
VECTOR = tensor([0.3, -0.6, 0.2])
INDEX = torch.tensor([2, 0, 0])


def family(names, call):
    return {name: functools.partial(call, getattr(torch, name)) for name in names.split()}


def assigned(v):
    out = v.new_zeros(3)
    out[0] = v[1] * v[2]
    out[1:] = v[:2] ** 2
    out[2] += 0.5
    return out


def assigned_matrix(v):
    out = v.new_ones(3, 3)
    out[0, 1], out[2], out[:, 0] = v[0], v * v, 0.25
    out[1, 1] = 2.0
    return out @ v


def updated_in_place(v):
    out = v.clone()
    out *= 0.5
    out[:1].zero_()
    out[2:].fill_(0.3)
    return out.add_(v.sin(), alpha=2)


def with_out_of_order_views(v):
    out = torch.outer(v, v + 1).clone()
    out.T[0] = v.flip(0)
    out.diagonal().mul_(2)
    return out.reshape(-1)[1::3]


def unpacked(v):
    a, b, c = v
    return torch.stack([a * b, b - c, c / (2 + a)])


# Each of these must run on the fused engine. Together they use every rule in operations.py.
FUSED = {
    **family("exp expm1 erf erfc sin cos tan atan sinh cosh tanh asinh neg sigmoid exp2 abs square", lambda f, v: f(v)),
    **family("log log1p log2 log10 acosh", lambda f, v: f(2.5 + v)),
    **family("sqrt rsqrt reciprocal", lambda f, v: f(2 + v)),
    **family("asin acos atanh", lambda f, v: f(v / 2)),
    **family("floor ceil trunc sign sgn", lambda f, v: v * f(3 * v)),
    **{name: getattr(F, name) for name in ("softplus", "silu", "gelu", "elu", "leaky_relu", "selu", "softsign")},
    **family("relu sum mean prod max min amax amin", lambda f, v: f(v)),
    **family("cumsum logsumexp softmax log_softmax", lambda f, v: f(v, 0)),
    "arithmetic": lambda v: (1 - v) * v / (3 + v.roll(1)) - 2 / (2 + v),
    "scaled sums": lambda v: torch.sub(torch.add(v, v * v, alpha=0.3), VECTOR, alpha=2),
    "integer powers": lambda v: v**3 + v**0 + v**1 + (2 + v) ** -2 + v**20,
    "real powers": lambda v: (2 + v) ** 1.5 + (2 + v) ** -0.5 + (2 + v) ** 0.3 + 2**v + (2 + v) ** v.flip(0),
    "rounded division": lambda v: v * (torch.div(v, 0.3, rounding_mode="floor") + v.div(0.3, rounding_mode="trunc")),
    "addcmul": lambda v: torch.addcmul(v, v, VECTOR, value=2) + torch.addcdiv(v, v, 2 + v, value=0.5),
    "lerp": lambda v: torch.lerp(v, v * v, 0.3) + torch.lerp(VECTOR, v, v.sigmoid()),
    "atan2": lambda v: torch.atan2(v, 2 + v.flip(0)),
    "hypot": lambda v: torch.hypot(v, VECTOR),
    "logaddexp": lambda v: torch.logaddexp(v, v.roll(1) + 0.1),
    "sharp softplus": lambda v: F.softplus(v, beta=30, threshold=10),
    "F.relu": lambda v: F.relu(v - 0.1),
    "hardtanh": lambda v: F.hardtanh(v, -0.2, 0.3),
    "clamp": lambda v: v.clamp(-0.2, 0.3) + v.clamp(min=0.1) + v.clamp(max=0.2) + v.clamp(VECTOR - 1, VECTOR),
    "clamp_min": lambda v: v.clamp_min(0.1) + v.clamp_max(0.2),
    "maximum": lambda v: torch.maximum(v, VECTOR) + torch.minimum(v, v.roll(1) + 0.1) + torch.max(v, -VECTOR),
    "where": lambda v: torch.where(v > 0.1, v * v, 0.01) + torch.where(v <= 0.2, 0.2, v),
    "comparisons": lambda v: v * ((v >= 0.1).double() + (v < 0.3) + (v == v.amax()) + (v != v.amin())),
    "masks": lambda v: v * (((v > 0) & (v < 0.4)) | ~(v > -0.3)),
    "logic": lambda v: v * torch.logical_or(torch.logical_and(v > 0, v < 0.4), torch.logical_not(v > -0.3)),
    "isnan": lambda v: v.masked_fill(v.isnan(), 0.0),
    "casts": lambda v: v * (3 * v).long() + v.to(torch.float64, copy=True),
    "matrix products": lambda v: MATRIX @ v + v @ MATRIX + (v @ v) + (torch.outer(v, v) @ MATRIX)[0],
    "bmm": lambda v: (v.expand(2, 3, 3) @ torch.stack([MATRIX, v.diag()])).sum((0, 1)),
    "addmm": lambda v: torch.addmm(v, v[None], MATRIX, beta=2)[0] + torch.addmv(v, MATRIX, v, alpha=0.5),
    "F.linear": lambda v: F.linear(v, MATRIX, VECTOR),
    "einsum": lambda v: torch.einsum("i,ij,j->", v, MATRIX, v) + torch.einsum("ij,j->i", MATRIX, v),
    "cross": lambda v: torch.linalg.cross(v, v.roll(1) * VECTOR),
    "norms": lambda v: torch.linalg.norm(v + 2) + (v + 2).norm(3) + v.norm(1) + v.norm(math.inf),
    "normalize": lambda v: F.normalize(v + 2, dim=0),
    "diag": lambda v: (torch.diag(v) @ MATRIX).diag() + torch.outer(v, v).trace(),
    "triangles": lambda v: (torch.outer(v, v).tril() + torch.outer(v, VECTOR).triu(1)).sum(0),
    "transposes": lambda v: (torch.outer(v, VECTOR).T @ v) + v[None].mT.squeeze() + v.view(3, 1).permute(1, 0)[0],
    "joins": lambda v: torch.cat([v[1:], v[:1] ** 2]) + torch.hstack([v[2], v[:2]]) + torch.vstack([v, v * v]).mean(0),
    "unbind": lambda v: torch.stack(v.unbind()[::-1]) * torch.cat(v.split([1, 2])[::-1]),
    "unpacking": unpacked,
    "repeat": lambda v: v.repeat(2)[1:4] * v.tile(2, 1).sum(0),
    "block_diag": lambda v: torch.block_diag(v[None, :2], v[2:, None] ** 2).sum(0),
    "pad": lambda v: F.pad(v[1:], (1, 0), value=0.5) * v,
    "diff": lambda v: v.diff().square().sum(),
    "unfold": lambda v: v.unfold(0, 2, 1).square().sum(),
    "indexing": lambda v: v[INDEX] * v[[1, 1, 2]] + v.index_select(0, INDEX) * v.gather(0, INDEX),
    "scatter": lambda v: (
        v.scatter(0, INDEX[:2], v[1:] ** 2) + v.scatter_add(0, INDEX, v * v) + v.index_add(0, INDEX, v)
    ),
    "index_put": lambda v: v.index_put((INDEX[:2],), v[1:] ** 2),
    "floor division": lambda v: v * ((10 * v).long() // 3) + v.fmod(-0.4) ** 2,
    "remainder": lambda v: (v % 0.4 - 0.2) ** 2,
    "round": lambda v: v * (3 * v).round() + (0 * v + tensor([0.5, 1.5, -2.5])).round(),
    "lookup": lambda v: MATRIX[(2 * v[0]).long()] * v[(v[1] > 0).long()] + MATRIX[1:, (v[2] > 0).long()].sum(),
    "lookup of several": lambda v: VECTOR[(2 * v).long()] * MATRIX[(v[0] > 0).long(), -(v[1] > 0).long()] * v,
    "buckets": lambda v: (
        v * (torch.bucketize(v[[0]], VECTOR[1:]) + torch.searchsorted(VECTOR[1:], torch.stack([v])[0], right=True))
    ),
    "layer_norm": lambda v: F.layer_norm(v + VECTOR, (3,), VECTOR),
    "batch_norm": lambda v: F.batch_norm(v[None], VECTOR, VECTOR.abs(), bias=VECTOR)[0],
    "assignment": assigned,
    "assignment to a matrix": assigned_matrix,
    "in place": updated_in_place,
    "views of a written matrix": with_out_of_order_views,
    "constants made inside": lambda v: torch.eye(3, dtype=v.dtype) @ v + torch.zeros(3) + torch.tensor([1, 2, 3]) * v,
    "arange": lambda v: v * torch.arange(3) + torch.linspace(0, 1, 3, dtype=v.dtype) + torch.ones_like(v),
}

# These must be right on whichever engine takes them.
OTHERS = {
    "cumprod": lambda v: (2 + v).cumprod(0),
    "sort": lambda v: v.sort().values * VECTOR,
    "max along a dimension": lambda v: torch.outer(v, VECTOR).max(0).values,
    "argmax": lambda v: v * VECTOR.gather(0, v.argmax()[None]),
    "solve": lambda v: torch.linalg.solve(MATRIX + torch.diag(3 + v), v),
    "inverse": lambda v: torch.linalg.inv(MATRIX + torch.diag(3 + v)) @ v,
    "constant solve": lambda v: torch.linalg.solve(MATRIX, v),
    "cholesky": lambda v: torch.linalg.cholesky(torch.diag(3 + v) + torch.outer(v, v)).sum(0),
    "determinant": lambda v: torch.linalg.det(MATRIX + torch.diag(3 + v)),
    "variance": lambda v: v.var() + (v + VECTOR).std(),
    "lgamma": lambda v: torch.lgamma(3 + v),
    "normal cdf": lambda v: torch.special.ndtr(v),
    "logsigmoid": F.logsigmoid,
    "mish": F.mish,
    "approximate gelu": lambda v: F.gelu(v, approximate="tanh"),
    "logit": lambda v: torch.logit(0.5 + v / 3),
    "huber": lambda v: F.huber_loss(v, VECTOR, delta=0.3),
    "mse": lambda v: F.mse_loss(v, VECTOR),
    "xlogy": lambda v: torch.xlogy(2 + v, 2 + v),
    "kron": lambda v: torch.kron(v, v)[2:5],
    "nan_to_num": lambda v: v.nan_to_num(),
    "fft": lambda v: torch.fft.fft(v).real,
    "float32 constants": lambda v: v * torch.tensor([0.1, 0.2, 0.3]) + torch.tensor(0.7),
    "constant mask": lambda v: v[torch.tensor([True, False, True])].square().sum(),
    "any": lambda v: torch.where((v > 0.3).any(), v, v * v),
}

METHODS = ("drift", "diffusion", "running_cost", "terminal_cost", "path_constraints")
ARGUMENTS = {
    "x": lambda t, x, u: 0.9 * x.sin(),
    "all": lambda t, x, u: 0.9 * (x * u.roll(1) - t * x.roll(1)).sin(),
    "u": lambda t, x, u: 2 * u - 0.5 + VECTOR / 5,
    "t": lambda t, x, u: (t + 0.37) * VECTOR,
}


def composed(terms):
    """A problem in which each (function, method, argument) adds function(argument) to that method."""

    def total(method, t, x, u):
        parts = [function(ARGUMENTS[argument](t, x, u)) for function, home, argument in terms if home == method]
        return sum(parts, 0.5 * u * x.cos()) / (1 + len(parts))

    methods = {method: functools.partial(total, method) for method in METHODS}
    methods["running_cost"] = lambda t, x, u: total("running_cost", t, x, u) @ x
    methods["terminal_cost"] = lambda x: total("terminal_cost", x.new_ones(()), x, VECTOR.abs() / 2) @ x
    return compose(x0=[0.31, -0.23, 0.52], control_dim=3, **methods)
