"""Run PyTorch code once and record its operations in a graph of tensors."""

import math
from collections import Counter
from typing import Any

import torch
from torch import Tensor

from malgpro.engines.graph import Node, Tier, Unsupported
from malgpro.engines.replay.tensors import ARITHMETIC, Call, TensorGraph
from malgpro.engines.tracing import Tracer
from malgpro.sde.dispatch import FACTORIES, operation_name, storage_key, tensors_in

aten = torch.ops.aten

_SAME = ("detach", "alias", "clone", "expand", "_to_copy")
# These only change the shape, if they keep the number of elements.
_IN_ORDER = ("view", "_unsafe_view", "unsqueeze", "squeeze", "select", "slice", "sum", "mean", "stack", "cat")
_SMALL_PRODUCT = 512


class Recorder(Tracer):
    """Raises Unsupported where a write through one view is read through another."""

    def __init__(self, graph: TensorGraph) -> None:
        super().__init__()
        self.graph, self.inputs = graph, dict[tuple[str, int], Node]()
        self._views: dict[int, dict[tuple[object, ...], Node]] = {}
        self._alive: list[Tensor] = []
        self._counts = Counter[str]()

    def input(self, name: str, example: Tensor, tier: Tier) -> Tensor:
        tensor, key = example.detach().clone(), (name, self._counts[name])
        self._counts[name] += 1
        self.inputs[key] = self.graph.leaf(key, tensor, max(tier, Tier.TIMED))  # Only constants are folded.
        self._write(tensor, self.inputs[key])
        return tensor

    def read(self, tensor: Tensor) -> Node:
        if storage_key(tensor) not in self._views:
            return self.graph.literal(tensor)
        if _layout(tensor) not in self._views[storage_key(tensor)]:
            raise Unsupported("a tensor is changed through a view")
        return self._views[storage_key(tensor)][_layout(tensor)]

    def whole(self, tensor: Tensor) -> Node:
        return self.graph.expanded(self.read(tensor), tensor.shape)

    def __torch_dispatch__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name, tensors = operation_name(func), list(tensors_in((args, kwargs)))
        # Autograd finds the shape of a product with its own zeros by a detour through the meta device.
        shape_only = name in FACTORIES or str(kwargs.get("device")) == "meta"
        if shape_only or not any(storage_key(tensor) in self._views for tensor in tensors):
            return func(*args, **kwargs)
        pure = _out_of_place(func) if func._schema.is_mutable else func
        result = pure(*args, **kwargs)
        outputs = list(tensors_in(result))
        if not outputs:
            raise Unsupported("a tensor is read as a Python number")
        schema = pure._schema.arguments
        arguments = {item.name: kwargs.get(item.name, item.default_value) for item in schema}
        arguments |= {item.name: value for item, value in zip(schema, args, strict=False)}
        if isinstance(result, Tensor):
            nodes = [self._record(pure, name, arguments, result)]
        else:
            nodes = [self._part(pure, name, arguments, outputs, i) for i in range(len(outputs))]
        if pure is not func:
            if result.dtype != args[0].dtype:
                raise Unsupported(f"the operation {name} writes another dtype in place")
            result = func(*args, **kwargs)
            outputs = [result]
            if torch.Tag.inplace_view not in func.tags:
                self._views[storage_key(result)] = {}
        for output, node in zip(outputs, nodes, strict=True):
            self._write(output, self.graph.stripped(node))
        return result

    def _record(self, func: Any, name: str, arguments: dict[str, Any], result: Tensor) -> Node:
        graph, tensors = self.graph, list(tensors_in(arguments))
        first, values = tensors[0], list(arguments.values())
        if len(tensors) == 1 and (first.dtype, first.device) == (result.dtype, result.device):
            if name in _SAME:
                return self.read(first)
            if name in _IN_ORDER and first.numel() == result.numel():
                return graph.reshaped(self.read(first), first.shape, result.shape)
        if all(tensor.dtype == graph.dtype for tensor in (*tensors, result)):
            if name in ARITHMETIC or name == "rsub":
                if arguments.get("rounding_mode") is None:
                    nodes = [self._operand(value) for value in values[:2]]
                    nodes = nodes[::-1] if name == "rsub" else nodes
                    nodes[-1] = nodes[-1] * arguments.get("alpha", 1)
                    return graph.apply(name.removeprefix("r"), *nodes)
            elif name == "pow" and not isinstance(values[1], Tensor) and values[1] in (0, 1, 2, 3):
                return math.prod([self.read(first)] * int(values[1]), start=graph.one)
            elif name in ("mm", "mv", "dot"):
                return self._product(*tensors)
            elif name in ("addmm", "addmv"):
                return self.read(first) * arguments["beta"] + self._product(*tensors[1:]) * arguments["alpha"]
        return self._call(func, arguments)

    def _part(self, func: Any, name: str, arguments: dict[str, Any], outputs: list[Tensor], index: int) -> Node:
        if name not in ("unbind", "split", "split_with_sizes"):
            return self._call(func, arguments, index)
        along = {"self": arguments["self"], "dim": arguments["dim"]}
        if name == "unbind":
            return self._record(aten.select.int, "select", {**along, "index": index}, outputs[index])
        sizes = [output.shape[along["dim"]] for output in outputs]
        span = {"start": sum(sizes[:index]), "end": sum(sizes[: index + 1])}
        return self._record(aten.slice.Tensor, "slice", along | span, outputs[index])

    def _call(self, func: Any, arguments: dict[str, Any], output: int | None = None) -> Node:
        def blank(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return [blank(item) for item in value]
            return ... if isinstance(value, Tensor) else value

        tensors = list(tensors_in(arguments))
        # Mixed dtypes are promoted by the tensors' dimensions, which must then be the true ones.
        name = operation_name(func)
        pointwise = torch.Tag.pointwise in func.tags or name == "_to_copy"
        loose = pointwise and len({t.dtype for t in tensors if t.dtype != torch.bool}) < 2
        call = Call(func, {key: blank(value) for key, value in arguments.items()}, output)
        op = "pointwise" if loose else name if name in ("sum", "select", "stack") else "call"
        return self.graph.operation(op, call, *map(self.read if loose else self.whole, tensors))

    def _product(self, left: Tensor, right: Tensor) -> Node:
        """Large products go to BLAS, and the others are spelt out."""
        graph, a, b = self.graph, self.read(left), self.read(right)
        if graph.zero in (a, b):
            return graph.zero
        for matrix, other, shape in ((a, b, (-1,) + (1,) * (right.ndim - 1)), (b, a, (-1,))):
            value = graph.examples[matrix]
            square = matrix.tier == Tier.FIXED and value.ndim == 2 and value.shape == (left.shape[-1],) * 2
            if square and (matrix is a or right.ndim == 2) and value.equal(value.diagonal().diag()):
                return graph.literal(value.diagonal().reshape(shape)) * other
        size = left.numel() * math.prod(right.shape[1:])
        if left.ndim == 2 and left.shape[1] > 1 and (a.tier == Tier.FIXED or size > _SMALL_PRODUCT):
            return graph.apply("matmul", self.whole(left), self.whole(right))
        spread = (*left.shape, *[1] * (right.ndim - 1))
        terms, shape = graph.reshaped(a, left.shape, spread) * b, (*left.shape, *right.shape[1:])
        if left.shape[-1] == 1:
            return graph.reshaped(terms, shape, (*left.shape[:-1], *right.shape[1:]))
        call = Call(aten.sum.dim_IntList, {"self": ..., "dim": [left.ndim - 1]})
        return graph.operation("sum", call, graph.expanded(terms, shape))

    def _operand(self, value: Tensor | float) -> Node:
        return self.read(value) if isinstance(value, Tensor) else self.graph.constant(value)

    def _write(self, tensor: Tensor, node: Node) -> None:
        self._alive.append(tensor)
        self._views.setdefault(storage_key(tensor), {})[_layout(tensor)] = node


def _out_of_place(func: Any) -> Any:
    def types(overload: Any) -> list[str]:
        return [str(item.type) for item in overload._schema.arguments]

    packet = getattr(aten, operation_name(func), None)
    for overload in (getattr(packet, name) for name in packet.overloads()) if packet else ():
        if not overload._schema.is_mutable and types(overload) == types(func):
            return overload
    raise Unsupported(f"the operation {operation_name(func)} writes in place")


def _layout(tensor: Tensor) -> tuple[object, ...]:
    return tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype
