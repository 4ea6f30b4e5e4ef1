"""The order in which a block's values are computed.

A processor looks only a few dozen instructions ahead, so a long chain, such as one row of a matrix product, leaves it
waiting. Compilers keep the order that they are given. Here neighbouring chains take turns.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Collection

from malgpro.engines.graph import Node, Tier

_LATENCY = 1  # How many other instructions should lie between a value and its use.


def ordered(roots: list[Node], tier: Tier, known: Collection[Node]) -> list[Node]:
    """The nodes of this tier that `roots` need and that are not known, each after its arguments."""
    nodes = _depth_first(roots, tier, known)
    if tier < Tier.PATH:
        return nodes
    rank = {node: i for i, node in enumerate(nodes)}
    uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
    # A load, and a product that becomes part of a fused multiply-add, wait until they are needed.
    late = {arg for node in nodes for arg in node.args if arg.op in ("input", "element") and arg in rank}
    late |= {
        arg
        for node in nodes
        for arg in node.args
        if node.op in ("add", "sub") and arg.op == "mul" and uses[arg] == 1 and arg in rank
    }

    def needs(node: Node) -> set[Node]:
        return {found for arg in node.args if arg in rank for found in (needs(arg) if arg in late else [arg])}

    users, missing = defaultdict[Node, list[Node]](list), Counter[Node]()
    for node in (node for node in nodes if node not in late):
        for arg in needs(node):
            users[arg].append(node)
            missing[node] += 1
    ready = [rank[node] for node in nodes if node not in late and not missing[node]]
    flying, issued = list[Node](), list[Node]()
    while ready or flying:
        if ready and len(flying) <= _LATENCY:
            issued.append(nodes[heapq.heappop(ready)])
            flying.append(issued[-1])
            continue
        for user in users[flying.pop(0)]:
            missing[user] -= 1
            if not missing[user]:
                heapq.heappush(ready, rank[user])
    return _depth_first([*issued, *roots], tier, known)


def _depth_first(roots: list[Node], tier: Tier, known: Collection[Node]) -> list[Node]:
    done, pending = dict[Node, None](), roots[::-1]
    while pending:
        node = pending[-1]
        if node.tier < tier or node in done or node in known:
            pending.pop()
        elif missing := [arg for arg in node.args if arg.tier == tier and arg not in done and arg not in known]:
            pending += reversed(missing)
        else:
            done[pending.pop()] = None
    return list(done)
