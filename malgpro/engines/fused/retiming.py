"""Compute the cost's derivatives once for each state, where the trapezoid rule asks for them at both ends of a step.

A step often begins by adding a function of its end state to the carry. The step after it starts from that state, so it
can add the same function to the carry that it hands back, where the term joins that step's own half of the cost.
"""

from collections import defaultdict

from malgpro.engines.algebra import along_paths
from malgpro.engines.graph import Node, Tier

_SAME_AT_ALL_STEPS = ("slope", "curvature")


def retimed(states: list[Node], last: list[Node], carry: list[Node], gradient: list[Node]) -> list[list[Node]]:
    """`last`, `carry` and `gradient`, for a carry that holds all such terms already. `states` are the next states."""
    graph, roots = carry[0].graph, [*carry, *gradient]
    at_start = {state: graph.input("x", i, Tier.PATH) for i, state in enumerate(states) if state.tier == Tier.PATH}
    movable, users = set(at_start), defaultdict[Node, list[Node | None]](list)
    for node in along_paths(roots):
        for arg in node.args:
            users[arg].append(node)
        known = all(arg in movable or arg.tier == Tier.FIXED for arg in node.args)
        if node.value[0] in _SAME_AT_ALL_STEPS if node.op == "input" else known:
            movable.add(node)
    for root in roots:
        users[root].append(None)

    inputs, moved = dict[Node, Node](), []
    for i in range(len(carry)):
        total = given = graph.input("carry", i, Tier.PATH)
        moved.append(graph.zero)
        while len(users[total]) == 1 and (user := users[total][0]) and user.op == "add":
            (term,) = set(user.args) - {total}
            if term not in movable and term.tier != Tier.FIXED:
                break
            total, moved[i] = user, moved[i] + term
        inputs[total] = given
    moved, roots = _replaced(moved, at_start), _replaced(roots, inputs)
    return [*([a + b for a, b in zip(part, moved, strict=False)] for part in (last, roots)), roots[len(carry) :]]


def _replaced(roots: list[Node], changes: dict[Node, Node]) -> list[Node]:
    changes = dict(changes)
    for node in along_paths(roots, changes):
        changes[node] = node.with_args(*(changes.get(arg, arg) for arg in node.args))
    return [changes.get(root, root) for root in roots]
