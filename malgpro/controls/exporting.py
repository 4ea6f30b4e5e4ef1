"""Model code, frozen: it is run once on real numbers, and the ATen operations that it came down to are kept.

No later change to anything that it read reaches them. And `torch.export` can take them, though it cannot run the code
itself, which needs vmap and may use NumPy.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from malgpro.frontend.dispatch import Observer, tensors_in


def is_exporting() -> bool:
    """Whether `torch.export` is running this Python code, on tensors that have no values."""
    return torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling()


class Frozen:
    """`function` of batches of points, from `examples` of one. It must not branch on values, which vmap ensures."""

    def __init__(self, function: Callable[..., Tensor], examples: Sequence[Tensor]) -> None:
        self._examples, self._one = examples, _recorded(function, examples)

    def __call__(self, *points: Tensor) -> Tensor:
        if is_exporting() and isinstance(count := points[0].shape[0], int):  # PyTorch 2.4 cannot export a vmap.
            return _recorded(self._batched, self._examples, count).replay(*points)
        return self._batched(*points)

    def _batched(self, *points: Tensor) -> Tensor:
        return torch.vmap(lambda *point: self._one.replay(*(part[None] for part in point))[0])(*points)


def _recorded(function: Callable[..., Tensor], examples: Sequence[Tensor], count: int = 1) -> "_Recording":
    with ThreadPoolExecutor(1) as pool:  # An export's modes belong to its thread, so another one computes for real.
        return pool.submit(
            lambda: _Recording(function, [part.repeat_interleave(count, 0) for part in examples])
        ).result()


@dataclass
class _Slot:
    """Stands for one tensor."""

    index: int


class _Recording(Observer):
    def __init__(self, function: Callable[..., Tensor], examples: Sequence[Tensor]) -> None:
        super().__init__()
        self.seen = {id(example): example for example in examples}  # While they live, their ids stay their own.
        self.inputs = list(self.seen)
        self.constants: dict[int, Tensor] = {}
        self.steps: list[tuple[Any, Any, list[int]]] = []
        with self:
            result = function(*examples)
        self.output = self._slot(result)

    def __torch_dispatch__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        arguments = tree_map_only(Tensor, self._slot, (args, kwargs or {}))
        result = func(*args, **(kwargs or {}))
        if made := list(tensors_in(result)):  # Otherwise it only read a constant.
            self.seen |= {id(tensor): tensor for tensor in made}
            self.steps.append((func, arguments, list(map(id, made))))
        return result

    def _slot(self, tensor: Tensor) -> _Slot:
        if id(tensor) not in self.seen:
            self.seen[id(tensor)] = tensor
            self.constants[id(tensor)] = tensor.detach().clone()
        return _Slot(id(tensor))

    def replay(self, *inputs: Tensor) -> Tensor:
        # They are copies, since a step may write to one.
        values = {index: constant.clone() for index, constant in self.constants.items()}
        values |= {index: value.contiguous() for index, value in zip(self.inputs, inputs, strict=True)}
        for func, arguments, outputs in self.steps:
            args, kwargs = tree_map_only(_Slot, lambda slot: values[slot.index], arguments)
            result = args[0] if func is torch.ops.aten.lift_fresh.default else func(*args, **kwargs)
            values.update(zip(outputs, tensors_in(result), strict=True))
        return values[self.output.index]
