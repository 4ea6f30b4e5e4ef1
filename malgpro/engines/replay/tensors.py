"""A graph whose nodes are the tensors of one path.

A node may be smaller than the tensor that it stands for, as long as it broadcasts to it. So a tensor of equal numbers
is one constant, and zeros fold away.
"""

import hashlib
import operator
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from malgpro.engines.algebra import Algebra, Form
from malgpro.engines.graph import Graph, Node, Tier
from malgpro.sde.dispatch import operation_name

ARITHMETIC: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    "div": operator.truediv,
}
_FUNCTIONS: dict[str, Callable[..., Tensor]] = {**ARITHMETIC, "matmul": torch.matmul, "total": torch.clone}
_LINEAR = ("sub", "neg", "sum", "expand", "reshape", "select", "slice", "select_backward", "slice_backward")
_DEEPEST_TOTAL = 12


class Call(NamedTuple):
    """An ATen operation. Its tensors are the node's arguments, which take the places of `...` in `arguments`."""

    function: Any
    arguments: dict[str, Any]
    output: int | None = None  # Which result, if there are several.

    def __call__(self, *tensors: Tensor) -> Tensor:
        supply = iter(tensors)

        def fill(value: Any) -> Any:
            return (
                [fill(item) for item in value] if isinstance(value, list) else next(supply) if value is ... else value
            )

        result = self.function(**{name: fill(value) for name, value in self.arguments.items()})
        return result if self.output is None else result[self.output]


class TensorGraph(Graph):
    """Every node has an example of its value, which gives its shape. For a FIXED node it is the value itself."""

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self.dtype, self.device = dtype, device
        self.examples: dict[Node, Tensor] = {}
        super().__init__()

    def node(self, op: str, args: tuple[Node, ...], tier: Tier, value: Any = None) -> Node:
        node = super().node(op, args, tier, value)
        if node not in self.examples and op != "leaf":
            self.examples[node] = self._evaluate(node, [self.examples[arg] for arg in args])
        return self.literal(self.examples[node]) if args and tier == Tier.FIXED else node

    def leaf(self, name: object, example: Tensor, tier: Tier) -> Node:
        node = self.node("leaf", (), tier, name)
        self.examples[node] = example.detach().reshape(_stripped(example.shape)).clone()
        return node

    def literal(self, tensor: Tensor) -> Node:
        flat = tensor.detach().clone().flatten()
        if tensor.dtype == self.dtype and len(flat) and (flat == flat[0]).all():
            return self.constant(flat[0].item())
        digest = hashlib.sha256(flat.cpu().view(torch.uint8).numpy().data).digest()
        return self.leaf((tensor.dtype, tensor.shape, digest), tensor, Tier.FIXED)

    def operation(self, op: str, value: Any, *args: Node) -> Node:
        return self.node(op, args, max(arg.tier for arg in args), value)

    def shape(self, node: Node) -> tuple[int, ...]:
        return tuple(self.examples[node].shape)

    def expanded(self, node: Node, shape: tuple[int, ...]) -> Node:
        """Of exactly this shape."""
        if self.shape(node) == tuple(shape):
            return node
        if node.tier == Tier.FIXED:
            whole = self.node("leaf", (), Tier.FIXED, (node.index, tuple(shape)))
            self.examples[whole] = self.examples[node].expand(shape)
            return whole
        return self.operation("expand", tuple(shape), node)

    def reshaped(self, node: Node, before: tuple[int, ...], after: tuple[int, ...]) -> Node:
        if _stripped(before) == _stripped(after) and len(self.shape(node)) <= len(after):
            return node
        if not self.shape(node):
            return node
        if self.examples[node].numel() != torch.Size(before).numel():
            node = self.expanded(node, before)
        return self.operation("reshape", _stripped(after), node)

    def stripped(self, node: Node) -> Node:
        shape = _stripped(self.shape(node))
        return node if shape == self.shape(node) else self.operation("reshape", shape, node)

    def total(self, node: Node, stored: Node, carried: Collection[Node] = (), depth: int = 0) -> Node:
        """The sum over paths. It comes before the factors and matrices that all paths share, down to `stored`.

        `carried` are the nodes that depend on a carry, if the carries are to stand for their own sums.
        """
        if node in carried and not node.args:
            return node
        if node.tier < Tier.PATH:
            return node * self.node("total", (self.one,), Tier.PATH)
        factors = [arg for arg in node.args if arg.tier < Tier.PATH and node.op in ("mul", "matmul")]
        name = operation_name(node.value.function) if node.op == "call" else node.op
        linear = factors or name == "add" or (node in carried and name in _LINEAR)
        if linear and depth < _DEEPEST_TOTAL and node is not stored:
            args = [arg if arg in factors else self.total(arg, stored, carried, depth + 1) for arg in node.args]
            return self.apply(node.op, *args) if node.value is None else self.operation(node.op, node.value, *args)
        return self.operation("total", None, node)

    def _evaluate(self, node: Node, args: list[Tensor]) -> Tensor:
        if node.op == "constant":
            return torch.tensor(node.value, dtype=self.dtype, device=self.device)
        if node.op in ("expand", "reshape"):
            return getattr(args[0], node.op)(node.value)
        return _FUNCTIONS.get(node.op, node.value)(*args)


class TensorAlgebra(Algebra):
    """Numbers also pass through products with matrices, and through sums."""

    AS_WRITTEN = Algebra.AS_WRITTEN | dict.fromkeys(("matmul", "sum", "expand", "reshape", "select", "stack"), ())
    graph: TensorGraph

    def __init__(self, graph: TensorGraph, roots: list[Node], states: list[Node], carried: list[Node]) -> None:
        """Terms that do not depend on `carried` are added first, so that they can leave the loop over steps."""
        self._late = {node: rank for rank, node in enumerate(carried, 1)}
        super().__init__(graph, roots, states)

    def order(self, term: Node, coefficient: Node) -> tuple[int, ...]:
        return self._lateness(term), *super().order(term, coefficient)

    def _lateness(self, root: Node) -> int:
        pending = [root]
        while root not in self._late:
            if missing := [arg for arg in pending[-1].args if arg not in self._late]:
                pending += missing
            else:
                node = pending.pop()
                self._late[node] = max((self._late[arg] for arg in node.args), default=0)
        return self._late[root]

    def _expand(self, node: Node) -> Form:
        if node.op in ("matmul", "sum", "expand", "reshape", "select"):
            return self._linear(node)
        for factor, other in (node.args, node.args[::-1]) if node.op == "mul" else ():
            if factor.op == "constant" and any(term.op == "matmul" for term in self.form(other)):
                return {term: factor * coefficient for term, coefficient in self.form(other).items()}
        form = super()._expand(node)
        for term in [term for term in form if term.op == "matmul" and term.args[0].tier == Tier.FIXED]:
            self._join(form, term)
        return form

    def _join(self, form: Form, product: Node) -> None:
        """a x + b M x as (a I + b M) x."""
        graph, x = self.graph, product.args[1]
        numbers = all(term in form and form[term].op == "constant" for term in (x, product))
        if numbers and graph.shape(x) == graph.shape(product):
            matrix = form.pop(product).value * graph.examples[product.args[0]]
            matrix.diagonal().add_(form.pop(x).value)
            joined = graph.apply("matmul", graph.expanded(graph.literal(matrix), matrix.shape), x)
            form[joined] = form.get(joined, graph.zero) + graph.one

    def _linear(self, node: Node) -> Form:
        args, scale = [], self.graph.one
        for arg in node.args:
            term, coefficient = self._factored(arg)
            passes = arg.tier == Tier.PATH and not self.graph.shape(coefficient)
            args.append(term if passes else self.value(arg))
            scale = scale * coefficient if passes else scale
        return {self.graph.operation(node.op, node.value, *args): scale}


def _stripped(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Without leading ones, which broadcasting puts back."""
    return tuple(shape[next((i for i, size in enumerate(shape) if size != 1), len(shape)) :])
