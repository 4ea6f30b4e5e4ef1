"""Record one step of one path, and sort its operations into the routines that the engine calls."""

import math
from collections.abc import Collection
from typing import NamedTuple

from torch import Tensor

from malgpro.engines.algebra import along_paths, depending
from malgpro.engines.graph import Node, Tier
from malgpro.engines.replay.recorder import Recorder
from malgpro.engines.replay.scheduling import Routine
from malgpro.engines.replay.tensors import TensorAlgebra, TensorGraph
from malgpro.engines.tracing import trace_step
from malgpro.solvers.base import Estimator

_LOCAL = ("t", "t_next", "row", "path_multipliers", "noise")
_WEIGHTS = ("slope", "curvature")


class Routines(NamedTuple):
    forward: Routine  # From _LOCAL to the states before and after each step, its cost, and the path moments.
    terminal: Routine  # From the final state, the terminal multipliers and the weights to the cost and the moments,
    last: Routine  # and from the same to the carries.
    keep: Routine  # From _LOCAL, the states before and after, and the weights to what the way back needs,
    backward: Routine  # and from _LOCAL without the noise, and that, to the gradient.
    summed: bool  # Whether the carries are sums over paths.


def record(estimator: Estimator, dt: float, variance: float, flow: bool) -> Routines:
    """Each normal of the noise stands for an increment of this variance."""
    model = estimator.model
    graph = TensorGraph(model.dtype, model.device)
    recorder = Recorder(graph)
    traced = trace_step(estimator, recorder, model.tensor(dt), model.tensor(math.sqrt(variance)), flow)
    x, carries = recorder.inputs["x", 0], [recorder.inputs["carry", i] for i in range(len(traced.carry))]
    roots, state = [recorder.read(tensor) for part in traced for tensor in part], recorder.read(*traced.next_state)
    graph.limit = math.inf
    algebra = TensorAlgebra(graph, roots, [state], [x, *carries])

    def values(tensors: list[Tensor]) -> list[Node]:
        return [algebra.value(recorder.read(tensor)) for tensor in tensors]

    def totals(tensors: list[Tensor], carried: Collection[Node] = ()) -> list[Node]:
        nodes = (graph.total(node, after, carried) for node in values(tensors))
        return [graph.expanded(node, tensor.shape) for node, tensor in zip(nodes, tensors, strict=True)]

    def like(inputs: list[Node], nodes: list[Node]) -> list[Node]:
        return [graph.expanded(node, graph.shape(other)) for other, node in zip(inputs, nodes, strict=True)]

    (after,) = like([x], values(traced.next_state))
    step_cost, terminal_cost = values([*traced.step_cost, *traced.terminal_cost])
    local = [recorder.inputs[name, 0] for name in _LOCAL]
    weights = [recorder.inputs.get((name, 0), graph.zero) for name in _WEIGHTS]
    ends = [x, recorder.inputs["terminal_multipliers", 0], *weights]
    # If the flow is the same on all paths, one sum of their carries can go backwards in place of them all.
    last, earlier = values(traced.last_carry), values(traced.carry)
    carried = depending(along_paths([*earlier, *values(traced.gradient)]), carries)
    sums, gradient = [graph.total(node, after, carried) for node in earlier], totals(traced.gradient, carried)
    kept = [node for node in along_paths([*sums, *gradient]) if node.op == "total"]
    if summed := not any(node.args[0] in carried for node in kept):
        last, earlier = [graph.total(node, after) for node in last], sums
    else:
        gradient = totals(traced.gradient)
        read = {*earlier, *(arg for node in along_paths([*earlier, *gradient], [after]) for arg in node.args)}
        kept = [node for node in (local[-1], x, after, *weights) if node in read and node.tier == Tier.PATH]
    loops = dict(zip(carries, like(carries, earlier), strict=True))
    return Routines(
        Routine(graph, local, {x: after}, [x, after, step_cost, *totals(traced.path_moments)]),
        Routine(graph, ends, {}, [terminal_cost, *totals(traced.terminal_moments)]),
        Routine(graph, ends, {}, like(carries, last)),
        Routine(graph, [*local, x, after, *weights], {}, kept),
        Routine(graph, [*local[:-1], *kept], loops, gradient, backwards=True),
        summed,
    )
