"""Find the terms that decide a comparison or a rounding to a whole number.

Elsewhere a division may become a product, a product may be fused with a sum, and float32 may become float64. That moves
a value by a rounding. In these terms it could move it across a threshold, as in 3 / 10 > 0.3, so they are computed as
PyTorch computes them.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from malgpro.engines.graph import Graph, Ids

# Operations that jump and give floating-point numbers. Any that gives integers or truth values jumps too.
JUMPING = frozenset("floor ceil trunc round frac sign sgn heaviside remainder fmod floor_divide".split())  # noqa: SIM905
_NOT_POINTWISE = ("matmul", "call")

Place = tuple[str, int]  # A function of the model, and the number of an operation within it.


class Operation(NamedTuple):
    """One of PyTorch's, as it was traced."""

    results: Ids
    jumps: Ids  # Those of the results that are whole numbers or truth values, or that jump otherwise.


def deciding(graph: Graph, operations: Mapping[Place, Operation], outputs: Ids, after: Mapping[int, int]) -> set[Place]:
    """The operations that a jump in the `outputs` depends on. `after` maps each state's id to that after the step."""
    used = _ancestors(graph, outputs.tolist(), {})
    jumps = (number for each in operations.values() for number in each.jumps.tolist())
    found = _ancestors(graph, used.intersection(jumps), after)
    return {place for place, each in operations.items() if not found.isdisjoint(each.results.tolist())}


def _ancestors(graph: Graph, ids: Iterable[int], successors: Mapping[int, int]) -> set[int]:
    pending, found, opened = list(ids), set[int](), set[int]()
    while pending:
        if (number := pending.pop()) in found or number in graph.numbers:
            continue
        found.add(number)
        node = graph.owner(number)
        if number in successors:
            pending.append(successors[number])
        elif node.op not in _NOT_POINTWISE:
            pending += (source for arg in node.args for source in arg[number - node.start].ravel().tolist())
        elif node.start not in opened:
            opened.add(node.start)
            pending += (source for arg in node.args for source in arg.ravel().tolist())
    return found
