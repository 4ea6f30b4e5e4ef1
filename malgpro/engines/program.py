"""Trace an estimator on one step of one path, forwards and backwards."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.graph import Graph, Ids, Node, Tier, Unsupported
from malgpro.engines.parameters import lifted
from malgpro.engines.signature import Signature
from malgpro.engines.switches import Place, deciding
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
    if signature.custom:
        with signature:
            # The weights are inputs, so that no constant of the way back can cancel before it is signed.
            total = step.dt.detach() * (end.lagrangian + step.lagrangian) + step.next_state @ step.x.detach()
            signature.note(derivatives(total, [end.x, step.x, step.inputs.coefficients, *system.shared]))
    return signature


@torch.enable_grad()
def trace(estimator: Estimator, signature: Signature) -> Program:
    """The program that `signature` stands for."""
    system, forwards = estimator.system, _trace_forward(estimator)
    if forwards.deciding:  # Only now is it known which operations must be literal.
        forwards = _trace_forward(estimator, forwards.deciding)
    tracer, end, step, last, _ = forwards
    if tracer.forward_digest != signature.forward_digest:
        raise Unsupported("the model runs other operations from one call to the next")
    carry = [tracer.declare(("carry", i), torch.zeros_like(part), Tier.PATH) for i, part in enumerate(last)]
    with tracer, tracer.unsigned():
        before, hamiltonian = estimator.backward(step, tuple(carry))
        timed, *shared = derivatives(hamiltonian, [step.inputs.coefficients, *system.shared])
        final = derivatives(end.lagrangian, system.shared)

    flat = tracer.flat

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


class _Forwards(NamedTuple):
    tracer: Tracer
    end: End
    step: Step
    last: list[Tensor]  # The carry at the end.
    deciding: set[Place]


def _trace_forward(estimator: Estimator, literal: Collection[Place] = ()) -> _Forwards:
    tracer, last = Tracer(literal), list[Tensor]()
    end, step = _run_forward(estimator.system, tracer, lambda end: last.extend(estimator.start(end)))
    outputs = tracer.flat(end.cost, end.constraints, step.next_state, step.cost, step.constraints)
    successors = dict(zip(tracer.inputs["x"].ids.tolist(), tracer.flat(step.next_state).tolist(), strict=True))
    return _Forwards(tracer, end, step, last, deciding(tracer.graph, tracer.operations, outputs, successors))


@torch.enable_grad()
def _run_forward(
    system: System, watcher: Signature, at_end: Callable[[End], None] = lambda _: None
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
        given("noise", Tier.PATH, model.example_noise),
        given("path_multipliers", Tier.TIMED, torch.zeros(model.path_count)),
        slope,
        curvature,
    )
    multipliers = given("terminal_multipliers", Tier.FIXED, torch.zeros(model.terminal_count))
    with watcher:
        end = End(model, x, multipliers, slope, over)
        with watcher.unsigned():
            at_end(end)
        step = Step(system, inputs, over)
    watcher.note([end.cost, end.constraints, step.next_state, step.cost, step.constraints])
    watcher.forward_digest = watcher.digest
    return end, step
