"""The operations of one path, applied to many.

The batch comes last, as (..., steps, paths) or (..., paths), with a length of one where a value does not vary.
Pointwise operations then need no change, and their inner loops run along the paths.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from malgpro.engines.graph import Node, Tier, Unsupported
from malgpro.engines.replay.tensors import Call, TensorGraph
from malgpro.sde.dispatch import operation_name

Function = Callable[..., Tensor]

# These work along the dimensions that they are given, and leave the others alone.
_ALONG = frozenset(
    """select slice sum mean prod amax amin logsumexp cumsum cumprod flip transpose stack cat _softmax _log_softmax
    select_backward slice_backward""".split()  # noqa: SIM905
)
_BY_DIM = {"sum": torch.ops.aten.sum.dim_IntList, "mean": torch.ops.aten.mean.dim}


def batched(graph: TensorGraph, node: Node, batch: int) -> Function | None:
    """`node`'s operation on arguments with `batch` trailing dimensions, or None if there is no rule."""
    value = node.value
    if node.op == "expand":
        return lambda x: x.expand(*value, *x.shape[-batch:])
    if node.op == "reshape":
        return lambda x: x.reshape(*value, *x.shape[-batch:])
    if node.op == "matmul":
        return _matmul(graph, node, batch)
    name, ndim = operation_name(value.function), len(graph.shape(node.args[0]))
    if node.op == "pointwise":
        return getattr(torch, name, value) if len(value.arguments) == 1 else value
    if name == "t":
        return lambda x: x.transpose(0, 1) if ndim == 2 else x
    if name == "permute":
        return lambda x: x.permute(*(dim % ndim for dim in value.arguments["dims"]), *range(-batch, 0))
    ndim = len(graph.shape(node)) if name in ("stack", "select_backward") else ndim
    return _along(node, name, ndim, batch) if name in _ALONG and ndim else None


def mapped(graph: TensorGraph, node: Node, batch: int) -> Function:
    """Any operation, through vmap. It costs tens of microseconds a call."""
    call: Call = node.value
    if not torch._C._dispatch_has_kernel_for_dispatch_key(call.function.name(), "FuncTorchBatched"):
        raise Unsupported(f"vmap would run {operation_name(call.function)} path by path")
    # Some of vmap's rules fail on a mix of batched and plain numbers, and others on a batched mask.
    plain = [arg.tier == Tier.FIXED and not graph.examples[arg].is_floating_point() for arg in node.args]
    over = torch.vmap(call.__call__, tuple(None if keep else -1 for keep in plain), -1)

    def function(*tensors: Tensor) -> Tensor:
        shape = [max(tensor.shape[dim] for tensor in tensors) for dim in range(-batch, 0)]
        args = (
            graph.examples[arg] if keep else tensor.expand(*tensor.shape[:-batch], *shape).flatten(-batch)
            for arg, tensor, keep in zip(node.args, tensors, plain, strict=True)
        )
        return over(*args).unflatten(-1, shape)

    return function


def _matmul(graph: TensorGraph, node: Node, batch: int) -> Function:
    left, right = node.args
    if left.tier == Tier.FIXED:
        matrix = graph.examples[left].contiguous()

        def product(_: Tensor, x: Tensor) -> Tensor:
            # Each step's paths lie together in memory.
            if x.ndim == 3 and batch == 2 and x.shape[2] > 1 and x.stride(1) > x.stride(0):
                return (matrix @ x.transpose(0, 1)).transpose(0, 1)
            return torch.mm(matrix, x.flatten(1)).view(-1, *x.shape[1:])

        return product
    columns = "k" * (len(graph.shape(right)) - 1)
    return functools.partial(torch.einsum, f"ij...,j{columns}...->i{columns}...")


def _along(node: Node, name: str, ndim: int, batch: int) -> Function | None:
    call, arguments = node.value, dict(node.value.arguments)
    if name in _BY_DIM and not arguments.get("dim"):
        call, arguments["dim"] = call._replace(function=_BY_DIM[name]), [*range(ndim)]
    keys = [key for key in arguments if key.startswith("dim")]
    if not keys or any(arguments[key] in (None, []) for key in keys):
        return None
    for key in keys:
        given = arguments[key]
        arguments[key] = [dim % ndim for dim in given] if isinstance(given, list) else given % ndim
    call, dim = call._replace(arguments=arguments), arguments.get("dim")
    if name == "select":
        index = arguments["index"]
        return lambda x: x.select(dim, index)
    if name == "sum" and arguments.get("dtype") is None:
        keep = arguments.get("keepdim", False)
        return lambda x: x.sum(dim, keep)
    if name.endswith("_backward"):
        sizes = arguments["input_sizes"]
        return lambda x: call._replace(arguments={**arguments, "input_sizes": [*sizes, *x.shape[-batch:]]})(x)
    if name not in ("stack", "cat"):
        return call
    join, tiers = getattr(torch, name), [arg.tier for arg in node.args]
    widest = tiers.index(max(tiers))
    if min(tiers) == max(tiers):
        return lambda *parts: join(parts, dim)
    return lambda *parts: join([x.expand(*x.shape[:-batch], *parts[widest].shape[-batch:]) for x in parts], dim)
