"""Run PyTorch code once, and record in a graph what every number of every tensor is.

Ids are kept per block of memory, so views and in-place writes need no rules: PyTorch's strides say what is where.
"""

import contextlib
import itertools
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only

from malgpro.engines.graph import ZERO, Graph, Ids, Node, Tier, Unsupported
from malgpro.engines.linear_systems import LINEAR_SYSTEMS
from malgpro.engines.operations import AFFINE, MOVING, POINTWISE, TENSOR
from malgpro.engines.signature import Signature
from malgpro.engines.switches import JUMPING, Operation, Place
from malgpro.engines.symbols import Symbol
from malgpro.frontend.dispatch import capacity, operation_name, storage_key, tensors_in


class Call(NamedTuple):
    """An operation with no rule. Each dtype in `arguments` stands for the next of its node's arguments."""

    function: Any
    arguments: Any

    def __call__(self, *operands: Tensor) -> Tensor:
        """All of its results, flat."""
        supply = iter(operands)
        args, kwargs = tree_map_only(_Slot, lambda slot: next(supply).to(slot.dtype), self.arguments)
        results = tensors_in(self.function(*args, **kwargs))
        return torch.cat([part.to(operands[0].dtype).flatten() for part in results])


class _Slot:
    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype


class Tracer(Signature):
    def __init__(self, literal: Collection[Place] = ()) -> None:
        """`literal` are the places of the operations that must round as PyTorch's do."""
        super().__init__()
        self.operations, self._literal = dict[Place, Operation](), literal
        self._places: Iterator[Place] = iter(())
        self.graph, self.inputs = Graph(), dict[object, Node]()
        self._memory: dict[int, Ids] = {}

    def declare(self, name: object, tensor: Tensor, tier: Tier, zeros: np.ndarray | None = None) -> Tensor:
        super().declare(name, tensor, tier, zeros)
        if name not in self.inputs:
            self.inputs[name] = self.graph.add_node("input", (), tier, tensor.numel(), name)
        ids = self.inputs[name].ids.reshape(tensor.shape)
        self._write(tensor, ids if zeros is None else np.where(zeros, ZERO, ids))
        return tensor

    def read(self, tensor: Tensor) -> Ids:
        """The ids of a tensor, in its shape. A tensor that depends on no input gives constants."""
        return self._view(tensor).copy() if self.knows(tensor) else self.graph.constant(tensor.tolist())

    def flat(self, *tensors: Tensor | None) -> Ids:
        """The ids of these tensors, one after the other."""
        return np.concatenate([np.zeros(0, int), *(self.read(x).ravel() for x in tensors if x is not None)])

    @contextlib.contextmanager
    def running(self, function: str) -> Iterator[None]:
        """An estimator may call the function again on the way back, and must then meet the same rounding."""
        self._places = ((function, ordinal) for ordinal in itertools.count())
        yield
        self._places = iter(())

    def _take_over(self, constants: Tensor) -> None:
        self._write(constants, self.read(constants))

    def _follow(self, func: Any, args: Any, kwargs: Any) -> Any:
        place = next(self._places, None)
        self.graph.literal = place in self._literal
        result = self._record(func, args, kwargs)
        self.graph.literal = False
        if place is not None and self._signing:
            parts = list(tensors_in(result))
            jumps = operation_name(func) in JUMPING or kwargs.get("rounding_mode") is not None
            jumping = (part for part in parts if jumps or not part.is_floating_point())
            self.operations[place] = Operation(self.flat(*parts), self.flat(*jumping))
        return result

    def _record(self, func: Any, args: Any, kwargs: Any) -> Any:
        if any(tensor.is_complex() for tensor in tensors_in(args)):
            raise Unsupported("it computes with complex numbers")
        if (name := operation_name(func)) in LINEAR_SYSTEMS:
            with contextlib.suppress(NotImplementedError):
                parts, results = LINEAR_SYSTEMS[name](*self._arguments(func, args, kwargs)), func(*args, **kwargs)
                for tensor, part in zip(tensors_in(results), parts, strict=False):
                    self._write(tensor, part.ids)
                for status in list(tensors_in(results))[len(parts) :]:
                    self._write(status, np.array(ZERO))
                return results
        found = None  # Everything is read before the operation runs, as it may overwrite an argument.
        with contextlib.suppress(NotImplementedError):
            found = self._expand(func, name, args, kwargs)
        result = func(*args, **kwargs)
        if found is None:
            self._call(func, args, kwargs, result)
            return result
        if result.dtype == torch.bool:
            found = found.call("ne", 0)
        elif not result.is_floating_point():
            found = found.call("trunc")
        elif self.graph.literal and result.dtype == torch.float32:
            found = found.call("float32")
        ids = found.ids
        self._write(result, ids.reshape(result.shape) if ids.size == result.numel() else ids)
        return result

    def _expand(self, func: Any, name: str, args: Any, kwargs: Any) -> Symbol | None:
        schema, first = func._schema, next(tensors_in(args))
        if len(schema.returns) != 1 or "out" in kwargs or (name.startswith("bitwise") and first.dtype != torch.bool):
            return None
        if "reduce" in kwargs or (name != "_to_copy" and _truncates_first(first, kwargs.get("dtype"))):
            return None
        if name in MOVING or name in AFFINE:
            return self._rearrange(func, name, args, kwargs)
        if name not in POINTWISE and name not in TENSOR:
            return None
        ordered = self._arguments(func, args, kwargs)
        if name in TENSOR:
            return TENSOR[name](*ordered)
        lift = Symbol(self.graph, ZERO).lift
        ordered = [lift(value) if isinstance(value, int | float) else value for value in ordered]
        if self.graph.literal and _computes_in_float32(name, args):
            ordered = [value.call("float32") if isinstance(value, Symbol) else value for value in ordered]
        return POINTWISE[name](*ordered)

    def _arguments(self, func: Any, args: Any, kwargs: Any) -> list[Any]:
        """In the order of the schema, with defaults filled in and symbols for tensors."""
        ordered = [*args, *(kwargs.get(item.name, item.default_value) for item in func._schema.arguments[len(args) :])]
        return [Symbol(self.graph, self.read(value)) if isinstance(value, Tensor) else value for value in ordered]

    def _rearrange(self, func: Any, name: str, args: Any, kwargs: Any) -> Symbol | None:
        """An operation that is affine in its data, which are its first argument and those in floating point."""
        is_data = [i == 0 or (isinstance(arg, Tensor) and arg.is_floating_point()) for i, arg in enumerate(args)]
        if any(map(self.knows, tensors_in([arg for arg, data in zip(args, is_data, strict=True) if not data]))):
            return None  # An index that varies.
        parts = [self.read(part) for part in tensors_in([arg for arg, data in zip(args, is_data, strict=True) if data])]

        def run(arrays: list[np.ndarray]) -> np.ndarray:
            supply = (torch.tensor(array, dtype=torch.float64) for array in arrays)
            given = [
                tree_map_only(Tensor, (lambda _: next(supply)) if data else Tensor.cpu, arg)
                for arg, data in zip(args, is_data, strict=True)
            ]
            return func(*given, **kwargs).numpy()

        if name in MOVING:
            return Symbol(self.graph, run(parts).astype(int))
        blanks = [np.zeros(part.shape) for part in parts]
        offset, ids, columns = run(blanks).ravel(), [], []
        for blank, part in zip(blanks, parts, strict=True):
            for position in np.flatnonzero(part):
                blank.flat[position] = 1
                ids.append(part.flat[position])
                columns.append(run(blanks).ravel() - offset)
                blank.flat[position] = 0
        result = Symbol(self.graph, self.graph.constant(offset))
        return result + result.lift(np.transpose(columns)) @ result.like(np.array(ids)) if ids else result  # type: ignore[arg-type]

    def _call(self, func: Any, args: Any, kwargs: Any, result: Any) -> None:
        outputs, operands = list(tensors_in(result)), list[Ids]()
        if result is not None and not outputs:  # It would be frozen into the graph.
            raise Unsupported("a term in t, x or u is read as a Python number")
        if func._schema.is_mutable or any(output.is_complex() for output in outputs):
            raise Unsupported(f"the operation {func.overloadpacket.__name__} is not supported")

        def blank(value: Any) -> Any:
            if not (isinstance(value, Tensor) and self.knows(value)):
                return value
            operands.append(self.read(value))
            return _Slot(value.dtype)

        call, sizes = Call(func, tree_map(blank, (args, kwargs))), [output.numel() for output in outputs]
        ids = self.graph.add_node("call", operands, self.graph.tier(*operands), sum(sizes), call).ids
        for output, part in zip(outputs, np.split(ids, np.cumsum(sizes, dtype=int)), strict=False):
            self._write(output, part.reshape(output.shape))

    def _write(self, tensor: Tensor, ids: Ids) -> None:
        self._adopt(tensor)
        if storage_key(tensor) not in self._memory:
            self._memory[storage_key(tensor)] = np.full(capacity(tensor), ZERO)
        self._view(tensor)[...] = ids

    def _view(self, tensor: Tensor) -> Ids:
        memory = self._memory[storage_key(tensor)][tensor.storage_offset() :]
        return np.lib.stride_tricks.as_strided(memory, tensor.shape, [memory.itemsize * s for s in tensor.stride()])


def _computes_in_float32(name: str, args: Any) -> bool:
    """Whether a pointwise operation first rounds its operands to float32."""
    if (
        name in ("copy", "fill", "where", "masked_fill")
        or len(args) < 2
        or not isinstance(args[1], Tensor | int | float)
    ):
        return False
    return torch.result_type(args[0], args[1]) == torch.float32


def _truncates_first(data: Tensor, dtype: torch.dtype | None) -> bool:
    """As x.sum(dtype=torch.long) does."""
    return dtype is not None and not dtype.is_floating_point and data.is_floating_point()
