"""Run PyTorch code once and record, for every element of every tensor, the scalar that it holds.

Scalars are kept per block of memory, so views and in-place writes need no rules: PyTorch's strides say what is where.
"""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from malgpro.engines.fused.operations import ARRAY, LINEAR, POINTWISE, each
from malgpro.engines.fused.products import multiply
from malgpro.engines.graph import MAX_NODES, Graph, Node, Tier, Unsupported
from malgpro.engines.tracing import Tracer
from malgpro.sde.dispatch import computes_nothing, operation_name, storage_key, tensors_in


class Operand(NamedTuple):
    nodes: np.ndarray
    dtype: torch.dtype


class Tabulated(NamedTuple):
    """An operation with no rule whose arguments are the same on every path. PyTorch computes it for each step."""

    function: Any
    args: Any  # With each traced tensor replaced by an Operand.
    kwargs: Any
    results: list[Node]


class ScalarTracer(Tracer):
    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self.tabulated: list[Tabulated] = []
        self._memory: dict[int, np.ndarray] = {}
        self._alive: list[Tensor] = []
        self._counts = Counter[str]()

    def input(self, name: str, example: Tensor, tier: Tier) -> Tensor:
        """Its elements are the next of the inputs name[0], name[1] and so on."""
        tensor = example.detach().clone(memory_format=torch.contiguous_format)
        positions = range(self._counts[name], self._counts[name] + tensor.numel())
        self._counts[name] = positions.stop
        self._write(tensor, np.array([self.graph.input(name, i, tier) for i in positions], dtype=object))
        return tensor

    def carry(self, example: Tensor) -> Tensor:
        """Only the upper triangle of a matrix is carried."""
        if example.ndim < 2:
            return super().carry(example)
        upper, nodes = np.triu_indices(len(example)), np.empty(example.shape, object)
        nodes[upper] = nodes.T[upper] = self.read(super().carry(example[upper]))
        self._write(matrix := example.clone(), nodes)
        return matrix

    def distinct(self, tensor: Tensor) -> list[Node]:
        """The scalars of a result, in the order of the inputs that `carry` makes."""
        nodes = self.read(tensor.detach())
        return list(nodes[np.triu_indices(len(nodes))] if nodes.ndim == 2 else nodes.flat)

    def read(self, tensor: Tensor) -> np.ndarray:
        """The scalars of a tensor, in its shape. A tensor that depends on no input gives constants."""
        if storage_key(tensor) in self._memory:
            return self._memory[storage_key(tensor)][_positions(tensor).ravel()].reshape(tensor.shape)
        if tensor.numel() > MAX_NODES:
            raise Unsupported(f"the problem is too large (a constant of {tensor.numel():,} numbers)")
        return np.array([self.graph.constant(x) for x in tensor.reshape(-1).tolist()], object).reshape(tensor.shape)

    def __torch_dispatch__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if computes_nothing(func) or not any(self._traced(tensor) for tensor in tensors_in((args, kwargs))):
            return func(*args, **kwargs)
        # Everything is read before the operation runs, as it may overwrite an argument.
        scalars = self._expand(func, operation_name(func), args, kwargs)
        operands = tree_map_only(Tensor, self._operand, (args, kwargs)) if scalars is None else None
        if func._schema.is_mutable and not self._traced(args[0]):
            whole = args[0].as_strided((_capacity(args[0]),), (1,), 0)
            self._write(whole, self.read(whole))
        result = func(*args, **kwargs)
        if operands is not None:
            self._tabulate(func, operands[0], operands[1], result)
        elif result.dtype == torch.bool:
            self._write(result, each(lambda x: x.call("ne", 0), scalars))
        else:
            self._write(result, scalars if result.is_floating_point() else each(POINTWISE["trunc"], scalars))
        return result

    def _expand(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        """The scalars of the result, or None if there is no rule."""
        schema, first = func._schema, next(tensors_in(args))
        if len(schema.returns) != 1 or "out" in kwargs or (name.startswith("bitwise") and first.dtype != torch.bool):
            return None
        if name in LINEAR:
            return self._linear(func, args, kwargs)
        ordered = [*args, *(kwargs.get(item.name, item.default_value) for item in schema.arguments[len(args) :])]
        if name in ("mm", "mv", "addmm", "addmv"):
            product = self._product(*args[-2:])
            return product if len(args) == 2 else self.read(args[0]) * ordered[3] + product * ordered[4]
        ordered = [self.read(value) if isinstance(value, Tensor) else value for value in ordered]
        if name in POINTWISE:
            lifted = (self.graph.constant(value) if isinstance(value, int | float) else value for value in ordered)
            return each(POINTWISE[name], *(np.asarray(value, dtype=object) for value in lifted))
        return ARRAY[name](*ordered) if name in ARRAY else None

    def _product(self, left: Tensor, right: Tensor) -> np.ndarray:
        if not self._traced(left):
            return multiply(self.graph, left.detach().double().numpy(), self.read(right))
        if not self._traced(right) and right.ndim == 2:
            return multiply(self.graph, right.detach().double().numpy().T, self.read(left).T).T
        return self.read(left) @ self.read(right)

    def _linear(self, func: Any, args: Any, kwargs: Any) -> np.ndarray | None:
        """Measure an affine operation by feeding it one unit vector for each scalar that is not zero."""
        data: list[tuple[Tensor, np.ndarray]] = []

        def blank(tensor: Tensor) -> Tensor:
            data.append((torch.zeros(tensor.shape, dtype=torch.float64), self.read(tensor).ravel()))
            return data[-1][0]

        def is_data(position: int, value: Any) -> bool:
            return position == 0 or (isinstance(value, Tensor) and value.is_floating_point())

        if any(self._traced(tensor) for i, arg in enumerate(args) if not is_data(i, arg) for tensor in tensors_in(arg)):
            return None  # An index that varies.
        probes = [tree_map_only(Tensor, blank, arg) if is_data(i, arg) else arg for i, arg in enumerate(args)]

        def measure() -> np.ndarray:
            first = probes[0].clone() if func._schema.is_mutable else probes[0]
            return func(first, *probes[1:], **kwargs).numpy().flatten()

        offset = measure()
        result = each(self.graph.constant, offset)
        for probe, scalars in data:
            entries = probe.numpy().reshape(-1)
            for position, scalar in enumerate(scalars):
                if scalar is not self.graph.zero:
                    entries[position] = 1
                    column = measure() - offset
                    entries[position] = 0
                    for target in column.nonzero()[0]:
                        result[target] = result[target] + scalar * column[target]
        return result

    def _operand(self, tensor: Tensor) -> Operand | Tensor:
        return Operand(self.read(tensor), tensor.dtype) if self._traced(tensor) else tensor

    def _tabulate(self, func: Any, args: Any, kwargs: Any, result: Any) -> None:
        outputs = list(tensors_in(result))
        varies = any(node.tier == Tier.PATH for operand in operands_in((args, kwargs)) for node in operand.nodes.flat)
        if result is not None and not outputs:  # A Python number would be frozen into the kernel.
            raise Unsupported("a scalar tensor is used as an index (write table[i[None]][0], or use a TimeSeries)")
        if varies or func._schema.is_mutable or any(output.is_complex() for output in outputs):
            raise Unsupported(f"the operation {func.overloadpacket.__name__} is not supported on the state")
        start = sum(len(done.results) for done in self.tabulated)
        results: list[Node] = []
        for output in outputs:
            nodes = [self.graph.input("table", start + len(results) + i, Tier.TIMED) for i in range(output.numel())]
            self._write(output, np.array(nodes, dtype=object))
            results += nodes
        self.tabulated.append(Tabulated(func, args, kwargs, results))

    def _traced(self, tensor: Tensor) -> bool:
        return storage_key(tensor) in self._memory

    def _write(self, tensor: Tensor, scalars: Any) -> None:
        if not self._traced(tensor):
            self._alive.append(tensor)
            self._memory[storage_key(tensor)] = np.full(_capacity(tensor), self.graph.zero, dtype=object)
        scalars = np.asarray(scalars, dtype=object)
        self._memory[storage_key(tensor)][_positions(tensor).ravel()] = scalars.reshape(tensor.numel())


def operands_in(value: Any) -> list[Operand]:
    if isinstance(value, Operand):
        return [value]
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    return [operand for item in items for operand in operands_in(item)]


def _capacity(tensor: Tensor) -> int:
    return math.ceil(tensor.untyped_storage().nbytes() / tensor.element_size())


def _positions(tensor: Tensor) -> np.ndarray:
    """Where each element of a view lies in its block of memory."""
    positions = np.array(tensor.storage_offset())
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        positions = positions[..., None] + stride * np.arange(size)
    return positions
