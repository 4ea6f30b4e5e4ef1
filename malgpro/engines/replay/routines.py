"""Record one step of one path, and sort its operations into the four routines that the engine calls."""

import math
from typing import NamedTuple

from torch import Tensor

from malgpro.engines.graph import Node
from malgpro.engines.replay.recorder import Recorder
from malgpro.engines.replay.scheduling import Routine
from malgpro.engines.replay.tensors import TensorAlgebra, TensorGraph
from malgpro.engines.tracing import trace_step
from malgpro.solvers.base import Estimator

LOCAL = ("t", "t_next", "row", "path_multipliers", "noise")
_WEIGHTS = ("slope", "curvature")


class Routines(NamedTuple):
    forward: Routine  # From LOCAL to the states before and after each step, its cost, and the path moments.
    terminal: Routine  # From the final state, the terminal multipliers and the weights to the cost and the moments,
    last: Routine  # and from the same to the carries.
    backward: Routine  # From LOCAL, the states before and after, and the weights to the gradient.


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

    def like(inputs: list[Node], tensors: list[Tensor]) -> list[Node]:
        pairs = zip(inputs, tensors, strict=True)
        return [graph.expanded(algebra.value(recorder.read(tensor)), graph.shape(node)) for node, tensor in pairs]

    def totals(tensors: list[Tensor]) -> list[Node]:
        nodes = (graph.total(algebra.value(recorder.read(tensor)), after) for tensor in tensors)
        return [graph.expanded(node, tensor.shape) for node, tensor in zip(nodes, tensors, strict=True)]

    (after,) = like([x], traced.next_state)
    step_cost, terminal_cost = (
        algebra.value(recorder.read(*cost)) for cost in (traced.step_cost, traced.terminal_cost)
    )
    local = [recorder.inputs[name, 0] for name in LOCAL]
    weights = [recorder.inputs.get((name, 0), graph.zero) for name in _WEIGHTS]
    ends = [x, recorder.inputs["terminal_multipliers", 0], *weights]
    loops = dict(zip(carries, like(carries, traced.carry), strict=True))
    return Routines(
        Routine(graph, local, {x: after}, [x, after, step_cost, *totals(traced.path_moments)]),
        Routine(graph, ends, {}, [terminal_cost, *totals(traced.terminal_moments)]),
        Routine(graph, ends, {}, like(carries, traced.last_carry)),
        Routine(graph, [*local, x, after, *weights], loops, totals(traced.gradient), backwards=True),
    )
