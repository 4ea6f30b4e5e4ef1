"""Trace one step of one path, forwards and backwards, into scalars."""

import functools
import math
from typing import NamedTuple

import torch

from malgpro.engines.algebra import Algebra
from malgpro.engines.fused.products import element
from malgpro.engines.fused.tracer import ScalarTracer, Tabulated
from malgpro.engines.graph import Graph, Node, Tier
from malgpro.engines.tracing import trace_step
from malgpro.solvers.base import Estimator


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
        for tensors in trace_step(estimator, tracer, dt, deviation)
    )
    return Program._make([*_simplified(tracer.graph, outputs, gradient), tracer.tabulated])


def _simplified(graph: Graph, outputs: list[list[Node]], gradient: list[Node]) -> list[list[Node]]:
    """The outputs, of which the first is the next state, then the terms and the gradient."""
    graph.limit = math.inf
    algebra = Algebra(graph, [node for output in (*outputs, gradient) for node in output], outputs[0])
    totals: dict[Node, Node] = {}

    @functools.cache
    def total(term: Node) -> Node:
        if term.op == "element":
            return element(total(term.args[0]), term.value)
        if term.op == "product":
            return graph.node("product", tuple(map(total, term.args)), Tier.PATH, term.value)
        return totals.setdefault(term, graph.input("totals", len(totals), Tier.PATH))

    summed = [algebra.build({total(term): factor for term, factor in algebra.form(node).items()}) for node in gradient]
    return [*([algebra.value(node) for node in output] for output in outputs), list(totals), summed]
