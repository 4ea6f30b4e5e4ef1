"""Trace an estimator on one step of one path, forwards and backwards."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.graph import Graph, Ids, Node, Tier
from malgpro.engines.parameters import Signature, lifted
from malgpro.engines.totals import Totals
from malgpro.engines.tracer import Tracer
from malgpro.sde.steps import End, Step, StepInputs, derivatives
from malgpro.sde.system import System
from malgpro.solvers.base import Estimator


class Phase(NamedTuple):
    """What one part of the way computes on each path."""

    state: Ids  # The next value of the state or of the carry,
    cost: Ids  # what is added to the path's cost,
    sums: list[Node]  # and what is summed over paths.


@dataclass(eq=False)
class Program:
    """A path goes `forward` over the steps to the `end`, makes a `turn` there, and goes `backward` over the steps."""

    graph: Graph
    inputs: dict[object, Node]
    carries: list[Node]
    forward: Phase
    end: Phase
    turn: Phase
    backward: Phase
    results: tuple[Ids, ...]  # From the sums: the fields of `Sums` after the costs.
    step_sums: list[Node]  # The sums that are kept for each step,
    overall_sums: list[Node]  # and those that also run over the steps.
    lanes: bool  # Whether the gradient is kept apart for each lane.


def survey(system: System) -> Signature:
    """The system's numbers, and the signature of its step."""
    signature = Signature()
    end, step = _run_forward(system, signature)
    signature.note([end.cost, end.constraints, step.next_state, step.cost, step.constraints])
    if signature.custom:
        with signature:
            total = end.lagrangian + step.lagrangian + step.next_state.sum()
            signature.note(derivatives(total, [end.x, step.x, step.inputs.coefficients]))
    return signature


@torch.enable_grad()
def trace(estimator: Estimator) -> Program:
    system, tracer = estimator.system, Tracer()
    last: list[Tensor] = []
    end, step = _run_forward(system, tracer, lambda end: last.extend(estimator.start(end)))
    carry = [tracer.declare(("carry", i), torch.zeros_like(part), Tier.PATH) for i, part in enumerate(last)]
    with tracer:
        before, hamiltonian = estimator.backward(step, tuple(carry))
        timed, *shared = derivatives(hamiltonian, [step.inputs.coefficients, *system.shared])
        final = derivatives(end.lagrangian, system.shared)

    def flat(*tensors: Tensor | None) -> Ids:
        return np.concatenate([np.zeros(0, int), *(tracer.read(x).ravel() for x in tensors if x is not None)])

    def moments(constraints: Tensor | None) -> Ids:
        return np.concatenate([values := flat(constraints), graph.apply("mul", values, values)])

    graph, lanes = tracer.graph, system.policy is None
    forward, ending, turn = (Totals(graph, lanes) for _ in range(3))
    backward = Totals(graph, lanes, computed=graph.needed([flat(*before)]))
    results = (
        forward.of(moments(step.constraints), Tier.TIMED),
        ending.of(moments(end.constraints), Tier.FIXED),
        backward.of(flat(timed), Tier.TIMED),
        graph.apply("add", backward.of(flat(*shared), Tier.FIXED), turn.of(flat(*final), Tier.FIXED)),
    )
    sums = [node for totals in (forward, ending, turn, backward) for node in totals.nodes]
    return Program(
        graph,
        tracer.inputs,
        [tracer.inputs["carry", i] for i in range(len(carry))],
        Phase(flat(step.next_state), flat(step.cost), forward.nodes),
        Phase(flat(), flat(end.cost), ending.nodes),
        Phase(flat(*last), flat(), turn.nodes),
        Phase(flat(*before), flat(), backward.nodes),
        results,
        [node for node in sums if node.value == Tier.TIMED],
        [node for node in sums if node.value == Tier.FIXED],
        lanes,
    )


@torch.enable_grad()
def _run_forward(
    system: System, watcher: Tracer | Signature, at_end: Callable[[End], None] = lambda _: None
) -> tuple[End, Step]:
    """The end comes first, so that nothing in it can be shared with a term that needs a step's inputs."""
    model, over = system.model, lifted(watcher)

    def given(name: str, tier: Tier, example: object) -> Tensor:
        return watcher.declare(name, model.tensor(example).detach().clone(), tier)

    for index, parameter in enumerate(system.shared):
        watcher.declare(("shared", index), parameter, Tier.FIXED)
    x = given("x", Tier.PATH, model.extended(model.start))
    slope, curvature = (None if model.risk is None else given(name, Tier.PATH, 1.0) for name in ("slope", "curvature"))
    inputs = StepInputs(
        given("t", Tier.TIMED, 0.0),
        given("t_next", Tier.TIMED, 0.0),
        given("dt", Tier.FIXED, 0.0),
        given("coefficients", Tier.TIMED, system.coefficients).requires_grad_(),
        x,
        given("noise", Tier.PATH, torch.zeros(model.noise_dim)),
        given("path_multipliers", Tier.TIMED, torch.zeros(model.path_count)),
        slope,
        curvature,
    )
    multipliers = given("terminal_multipliers", Tier.FIXED, torch.zeros(model.terminal_count))
    with watcher:
        end = End(model, x, multipliers, slope, over)
        at_end(end)
        return end, Step(system, inputs, over)
