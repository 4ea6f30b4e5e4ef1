"""Compute, with PyTorch and for every step, the terms that have no C rule but are the same on every path."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from malgpro.engines.fused.tracer import Operand, Tabulated, operands_in
from malgpro.engines.graph import COMPARISONS, Node
from malgpro.sde.dispatch import tensors_in

_FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    "fabs": torch.abs,
    "where": lambda condition, yes, no: torch.where(condition != 0, yes, no),
    **{name: getattr(operator, name) for name in COMPARISONS},
}


def tabulate(operations: list[Tabulated], inputs: dict[str, np.ndarray], steps: int) -> np.ndarray:
    """(steps, results), from the kernel's inputs by name, each (steps, size) or (size,)."""
    known: dict[int, Tensor] = {}

    def column(root: Node) -> Tensor:
        pending = [root]
        while root.index not in known:
            node = pending[-1]
            if missing := [arg for arg in node.args if arg.index not in known]:
                pending += missing
                continue
            if node.op == "constant":
                value = torch.tensor(node.value, dtype=torch.float64)
            elif node.op == "product":
                columns = torch.stack([known[arg.index] for arg in node.args])
                known[pending.pop().index] = torch.from_numpy(node.value.values) @ columns
                continue
            elif node.op == "element":
                value = known[node.args[0].index][node.value]
            elif node.op == "input":
                value = torch.tensor(inputs[node.value[0]][..., node.value[1]])
            else:
                value = (_FUNCTIONS.get(node.op) or getattr(torch, node.op))(*(known[arg.index] for arg in node.args))
            known[pending.pop().index] = value.double().expand(steps)
        return known[root.index]

    for operation in operations:
        batch = [
            torch.stack([column(node) for node in operand.nodes.flat], 1).reshape(steps, *operand.nodes.shape)
            for operand in operands_in((operation.args, operation.kwargs))
        ]
        values = torch.vmap(_flattened(operation))(*batch)
        known.update({node.index: values[:, i] for i, node in enumerate(operation.results)})
    columns = [column(node) for operation in operations for node in operation.results]
    return torch.stack(columns, 1).numpy() if columns else np.zeros((steps, 0))


def _flattened(operation: Tabulated) -> Callable[..., Tensor]:
    def call(*tensors: Tensor) -> Tensor:
        supply = iter(tensors)

        def fill(leaf: Any) -> Any:
            return next(supply).to(leaf.dtype) if isinstance(leaf, Operand) else leaf

        args, kwargs = tree_map(fill, (operation.args, operation.kwargs), is_leaf=lambda x: isinstance(x, Operand))
        results = tensors_in(operation.function(*args, **kwargs))
        return torch.cat([torch.zeros(0), *(part.double().flatten() for part in results)])

    return call
