"""Trace one step of one path, forwards and backwards, into scalars."""

import math
from typing import NamedTuple

import torch

from malgpro.engines.algebra import Algebra
from malgpro.engines.fused.tracer import ScalarTracer, Tabulated
from malgpro.engines.graph import Graph, Node, Tier
from malgpro.engines.tracing import trace_step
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


def trace(estimator: Estimator) -> Program:
    tracer = ScalarTracer()
    dt, deviation = tracer.input("dt", torch.zeros(2, dtype=torch.float64), Tier.FIXED)
    *outputs, gradient = (
        [node for tensor in tensors for node in tracer.read(tensor.detach()).flat]
        for tensors in trace_step(estimator, tracer, dt, deviation, one_step)
    )
    return Program._make([*_simplified(tracer.graph, outputs, gradient), tracer.tabulated])


def _simplified(graph: Graph, outputs: list[list[Node]], gradient: list[Node]) -> list[list[Node]]:
    """The outputs, of which the first is the next state, then the terms and the gradient."""
    graph.limit = math.inf
    algebra = Algebra(graph, [node for output in (*outputs, gradient) for node in output], outputs[0])
    forms = [algebra.form(node) for node in gradient]
    terms = list(dict.fromkeys(term for form in forms for term in form))
    totals = {term: graph.input("totals", i, Tier.PATH) for i, term in enumerate(terms)}
    summed = [algebra.build({totals[term]: coefficient for term, coefficient in form.items()}) for form in forms]
    return [*([algebra.value(node) for node in output] for output in outputs), terms, summed]
