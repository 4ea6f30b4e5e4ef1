"""Trace one step of one path, forwards and backwards, into scalars."""

import contextlib
import math
from typing import NamedTuple

import torch

from malgpro.engines.algebra import Algebra, along_paths
from malgpro.engines.fused.retiming import retimed
from malgpro.engines.fused.totals import NotLinear, Totals
from malgpro.engines.fused.tracer import ScalarTracer, Tabulated
from malgpro.engines.graph import Node, Tier
from malgpro.engines.tracing import trace_step
from malgpro.solvers.base import Estimator

_POLYNOMIAL = ("add", "sub", "neg", "mul", "product", "element")


class Program(NamedTuple):
    """The scalars that the kernel computes. Inputs are named after the kernel's arrays."""

    next_state: list[Node]
    step_cost: list[Node]
    path_moments: list[Node]
    terminal_cost: list[Node]
    terminal_moments: list[Node]
    last_carry: list[Node]
    carry: list[Node]
    terms: list[Node]  # They are summed over paths, into the input "totals",
    gradient: list[Node]  # and only then meet the coefficients that the paths share.
    guard: Node  # If it and the states are finite, then so is the step's cost, short of an overflow.
    summed: bool  # Whether the carry, too, is a sum over paths. Then no term needs it, and no path goes backwards.
    tabulated: list[Tabulated]


def trace(estimator: Estimator, by_path: bool = False) -> Program:
    """With `by_path`, each path keeps a carry of its own, and it is the estimator's."""
    tracer = ScalarTracer()
    dt, deviation = tracer.input("dt", torch.zeros(2, dtype=torch.float64), Tier.FIXED)
    traced = [
        [node for tensor in tensors for node in tracer.distinct(tensor)]
        for tensors in trace_step(estimator, tracer, dt, deviation)
    ]
    graph = tracer.graph
    graph.limit = math.inf
    if not by_path:
        traced[-3:] = retimed(traced[0], *traced[-3:])
    algebra = Algebra(graph, [node for output in traced for node in output], traced[0])
    *outputs, carry, gradient = ([algebra.value(node) for node in output] for output in traced)
    totals, summed = Totals(graph), False
    with contextlib.suppress(NotLinear):
        if not by_path:
            carry, gradient = totals.through_carry(carry, gradient, outputs[0])
            summed = True
    if not summed:
        known, by_parts = along_paths(carry), Totals(graph)
        options = {
            totals: [algebra.build(totals.of_form(algebra.form(node))) for node in traced[-1]],
            by_parts: by_parts.of_parts(gradient, known),
        }
        totals = min(options, key=lambda option: option.work(known))
        gradient = options[totals]
    return Program._make(
        [*outputs, carry, list(totals.terms), gradient, _guard(*outputs[:2]), summed, tracer.tabulated]
    )


def _guard(states: list[Node], cost: list[Node]) -> Node:
    """The sum of what the cost is a polynomial in, apart from the states."""
    others = [node for node in along_paths(cost, states) if node.op not in _POLYNOMIAL]
    polynomial = along_paths(cost, [*states, *others])
    leaves = {*cost, *(arg for node in polynomial for arg in node.args)} - {*polynomial, *states}
    guards = sorted((node for node in leaves if (node.op, node.tier) != ("input", Tier.PATH)), key=_tier_and_index)
    return sum(guards, cost[0].graph.zero)


def _tier_and_index(node: Node) -> tuple[int, int]:
    return node.tier, node.index
