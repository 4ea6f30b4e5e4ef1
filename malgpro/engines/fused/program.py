"""Trace one step of one path, forwards and backwards, into scalars."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from malgpro.engines.fused.algebra import Algebra
from malgpro.engines.fused.graph import Graph, Node, Tier
from malgpro.engines.fused.tracer import Tabulated, Tracer
from malgpro.simulation.steps import End, StepInputs, Steps, derivative
from malgpro.solvers.base import Estimator, one_step


class Program(NamedTuple):
    """The scalars that the kernel computes. Inputs are named after the kernel's arrays."""

    next_state: list[Node]
    step_cost: list[Node]
    path_moments: list[Node]
    terminal_cost: list[Node]
    terminal_moments: list[Node]
    last_carry: list[Node]
    carry: list[Node]
    terms: list[Node]  # They are summed over a group of paths, into the input "totals",
    gradient: list[Node]  # and only then meet the coefficients that the paths share.
    tabulated: list[Tabulated]


@torch.enable_grad()
def trace(estimator: Estimator) -> Program:
    system, model, tracer = estimator.system, estimator.model, Tracer()

    def scalars(*tensors: Tensor) -> list[Node]:
        return [node for tensor in tensors for node in tracer.read(tensor.detach()).flat]

    def blank(name: str, tier: Tier, *shape: int) -> Tensor:
        return tracer.input(name, torch.zeros(shape, dtype=torch.float64), tier)

    x = tracer.input("x", model.start, Tier.PATH).requires_grad_()
    row = tracer.input("row", system.row, Tier.TIMED).requires_grad_()
    t, t_next = blank("times", Tier.TIMED, 2)
    slope, curvature = (None, None) if model.risk is None else blank("weight", Tier.PATH, 2)
    (dt, deviation), noise = blank("dt", Tier.FIXED, 2), blank("noise", Tier.PATH, model.noise_dim)
    path_multipliers = blank("path_multipliers", Tier.TIMED, model.path_count)
    terminal_multipliers = blank("terminal_multipliers", Tier.FIXED, model.terminal_count)

    with tracer:
        end = End(model, x, terminal_multipliers, slope, _directly)
        last_carry, terminal_moments = estimator.start(end), _moments(end.constraints)
    flat = blank("carry", Tier.PATH, sum(part.numel() for part in last_carry))
    pieces = flat.split([part.numel() for part in last_carry])
    carry = tuple(piece.reshape(part.shape) for piece, part in zip(pieces, last_carry, strict=True))

    with tracer:
        increment = model.correlate(noise * deviation)
        inputs = StepInputs(t, t_next, dt, row, x, increment, path_multipliers, slope, curvature)
        steps = Steps(system, inputs, _directly)
        backward = estimator.backward(steps, carry, one_step)
        gradient = derivative(backward.hamiltonian, row)
        cost, path_moments = steps.running_cost, _moments(steps.constraints(steps.end))
    outputs = [steps.next_state], [cost], path_moments, [end.cost], terminal_moments, last_carry, backward.carry
    parts = _simplified(tracer.graph, [scalars(*output) for output in outputs], scalars(gradient))
    return Program._make([*parts, tracer.tabulated])


def _simplified(graph: Graph, outputs: list[list[Node]], gradient: list[Node]) -> list[list[Node]]:
    """The outputs, of which the first is the next state, then the terms and the gradient."""
    graph.limit = math.inf
    algebra = Algebra(graph, [node for output in (*outputs, gradient) for node in output], outputs[0])
    forms = [algebra.form(node) for node in gradient]
    terms = list(dict.fromkeys(term for form in forms for term in form))
    totals = {term: graph.input("totals", i, Tier.PATH) for i, term in enumerate(terms)}
    summed = [algebra.build({totals[term]: coefficient for term, coefficient in form.items()}) for form in forms]
    return [*([algebra.value(node) for node in output] for output in outputs), terms, summed]


def _directly(function: Callable[..., Any], *tensors: Tensor) -> Any:
    return function(*tensors)


def _moments(values: Tensor | None) -> list[Tensor]:
    return [] if values is None else [values, values**2]
