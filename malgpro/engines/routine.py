"""Render part of a graph as calls of PyTorch.

A node's value is (steps, size, paths). It has no dimension for the steps if it is the same at all of them, and one of
length 1 for the paths if they share it, so broadcasting does the rest.
"""

import itertools
import operator
from collections.abc import Callable, Collection, Sequence

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.graph import COMPARISONS, Graph, Ids, Node, Tier

Values = dict[Node, Tensor]
Reader = Callable[[Values], Tensor]

_LONG_RUN = 100  # Ids in runs of this length are quicker to slice than to gather one by one.
_FEW = 4  # Copying this many numbers too many costs less than a call to leave them out.


class Routine:
    """Computes `outputs` from the values of the `known` nodes and of the inputs."""

    def __init__(self, graph: Graph, outputs: Sequence[Ids | Node], known: Collection[Node], like: Tensor) -> None:
        """`like` has the dtype and the device to compute in."""
        self.graph, self.like = graph, like
        self.nodes = [node for node in graph.needed(outputs, known) if node.op != "input"]
        self.readers = [self._operand(output.ids if isinstance(output, Node) else output) for output in outputs]
        # Each value is dropped after its last use, so that its memory is used again while it is in the cache.
        last = {source: node for node in self.nodes for source in node.sources}
        inner = set(self.nodes) - {*graph.owners(*(x.ids if isinstance(x, Node) else x for x in outputs))}
        self._code = [
            (
                node,
                self._function(node),
                [*map(self._operand, node.args)],
                [x for x in node.sources if x in inner and last[x] is node],
            )
            for node in self.nodes
        ]

    def __call__(self, known: Values) -> list[Tensor]:
        values = dict(known)
        for node, function, readers, spent in self._code:
            values[node] = function(*[read(values) for read in readers])
            for source in spent:
                del values[source]
        return [read(values) for read in self.readers]

    def _operand(self, ids: Ids) -> Reader:
        """Fixed values seldom change, and are then not gathered again."""
        read, owners = self.reader(ids), self.graph.owners(ids)
        if self.graph.tier(ids) > Tier.FIXED or not owners:
            return read
        last: list[tuple[list[Tensor], Tensor]] = [([], self.like)]

        def remembering(values: Values) -> Tensor:
            sources, (before, result) = [values[node] for node in owners], last[0]
            if not (before and all(map(operator.is_, sources, before))):
                last[0] = sources, (result := read(values))
            return result

        return remembering

    def reader(self, ids: Ids) -> Reader:
        """Gathers these ids, flat, with as few copies as it can."""
        ids, owners = ids.ravel(), self.graph.owners(ids)
        if not owners:
            return lambda _: self.like.new_zeros(0, 1)
        runs = np.split(ids, np.flatnonzero(np.diff(ids) != 1)[: len(ids) // _LONG_RUN + 1] + 1)
        if 1 < len(runs) <= len(ids) // _LONG_RUN:
            pieces = [self.reader(run) for run in runs]
            return lambda values: join([read(values) for read in pieces])
        if len(owners) == 1:
            (node,), index = owners, ids - owners[0].start
            if np.array_equal(index, np.arange(index[0], index[0] + len(index))):
                first, count = int(index[0]), len(index)
                return (
                    (lambda values: values[node])
                    if count == node.size
                    else lambda values: values[node].narrow(-2, first, count)
                )
            rows = torch.tensor(index, device=self.like.device)
            return lambda values: _rows(values[node], rows)
        starts = np.cumsum([0, *(node.size for node in owners)])
        if (
            starts[-1] <= 2 * len(ids) + _FEW or self.graph.tier(ids) == Tier.FIXED
        ):  # One copy of each is then quickest.
            owner = np.searchsorted([node.start for node in owners], ids, "right") - 1
            index = ids + (starts[:-1] - [node.start for node in owners])[owner]
            whole = torch.tensor(index, device=self.like.device)
            if np.array_equal(index, np.arange(starts[-1])):
                return lambda values: join([values[node] for node in owners])
            return lambda values: _rows(join([values[node] for node in owners]), whole)
        groups = [np.flatnonzero((ids >= node.start) & (ids < node.start + node.size)) for node in owners]
        parts, order = [self.reader(ids[group]) for group in groups], np.argsort(np.concatenate(groups))
        rows = torch.tensor(order, device=self.like.device)
        return lambda values: _rows(join([read(values) for read in parts]), rows)

    def _function(self, node: Node) -> Callable[..., Tensor]:
        if node.op == "constant":
            numbers = self.like.new_tensor(node.value)[:, None]
            return lambda: numbers
        if node.op == "sum":
            return lambda terms: terms.unflatten(-2, node.args[0].shape).sum(-2)
        if node.op == "matmul":
            return _product(node, self.graph.tier(node.args[0]) < Tier.PATH)
        if node.op == "call":
            return _mapped(node, [self.graph.tier(arg) > Tier.FIXED for arg in node.args])
        if node.op == "where":
            return lambda condition, yes, no: torch.where(condition != 0, yes, no)
        if node.op == "float32":
            return lambda x: x.float().to(x.dtype)
        function = getattr(torch, "abs" if node.op == "fabs" else node.op)
        return (lambda a, b: function(a, b).to(a.dtype)) if node.op in COMPARISONS else function


def join(parts: Sequence[Tensor]) -> Tensor:
    """Values side by side, as one."""
    if len({(part.ndim, part.shape[-1]) for part in parts}) == 1:
        return torch.cat(list(parts), -2)
    steps, paths = max((part.shape[:-2] for part in parts), key=len), max(part.shape[-1] for part in parts)
    return torch.cat([part.expand(*steps, -1, paths) for part in parts], -2)


def _rows(values: Tensor, index: Tensor) -> Tensor:
    """index_select is slow on rows of one number."""
    if values.shape[-1] > 1:
        return values.index_select(-2, index)
    return values.gather(-2, index[:, None].expand(*values.shape[:-2], -1, 1))


def split(values: Tensor, nodes: Sequence[Node]) -> Values:
    """The values of nodes that lie side by side."""
    return dict(zip(nodes, values.split([node.size for node in nodes], -2), strict=True)) if nodes else {}


def _product(node: Node, shared: bool) -> Callable[..., Tensor]:
    (m, k), (_, n) = (arg.shape for arg in node.args)

    def product(left: Tensor, right: Tensor) -> Tensor:
        if not shared:
            pair = left.unflatten(-2, (m, k)), right.unflatten(-2, (k, n))
            return torch.einsum("...ikp,...kjp->...ijp", *pair).flatten(-3, -2)
        matrix = left.reshape(*left.shape[:-2], m, k)
        if n == 1 and matrix.ndim == 2 and right.shape[-1] == 1:  # One product for all steps.
            return (right[..., 0] @ matrix.T)[..., None]
        if n == 1:
            return matrix @ right
        return (matrix @ right.reshape(*right.shape[:-2], k, -1)).unflatten(-1, (n, -1)).flatten(-3, -2)

    return product


def _mapped(node: Node, varying: list[bool]) -> Callable[..., Tensor]:
    """An operation with no rule, through vmap."""

    def function(*values: Tensor) -> Tensor:
        if not any(varying):
            return node.value(*(x.reshape(arg.shape) for x, arg in zip(values, node.args, strict=True)))[:, None]
        batch = torch.broadcast_shapes(*(x.mT.shape[:-1] for x in itertools.compress(values, varying)))
        operands = [
            x.mT.expand(*batch, -1).reshape(batch.numel(), *arg.shape) if varies else x.reshape(arg.shape)
            for x, arg, varies in zip(values, node.args, varying, strict=True)
        ]
        mapped = torch.vmap(node.value.__call__, tuple(0 if varies else None for varies in varying))
        return mapped(*operands).unflatten(0, batch).mT

    return function
