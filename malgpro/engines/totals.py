"""Take the sum over paths as early as linearity allows, so that what follows is done once rather than for each path."""

from collections.abc import Collection

import numpy as np

from malgpro.engines.graph import ONE, ZERO, Graph, Ids, Node, Tier

_MAX_DEPTH = 12  # Deeper down there is little left to save, and the sums multiply.


class Totals:
    """`nodes` are the sums that a renderer has to take.

    A "total" sums its argument within each lane. Without `lanes` there may also be an "outer", which sums the product
    of a column and a row over all paths. A node's value is TIMED if it is kept for each step, and otherwise FIXED.
    """

    def __init__(self, graph: Graph, lanes: bool, computed: Collection[Node] = ()) -> None:
        """What is `computed` on each path in any case is not taken apart."""
        self.graph, self.lanes, self.computed = graph, lanes, set(computed)
        self.nodes: list[Node] = []
        self._sums: dict[Tier, dict[int, int]] = {Tier.FIXED: {}, Tier.TIMED: {}}
        self._outers: dict[tuple[Node, Tier], Ids] = {}

    def of(self, ids: Ids, kept: Tier, depth: int = 0) -> Ids:
        """The sums of `ids`. Factors of the tier `kept`, or below, come out of them."""
        result = np.full(ids.shape, ZERO)
        for node in self.graph.owners(ids[ids != ZERO]):
            own = (ids >= max(node.start, ZERO + 1)) & (ids < node.start + node.size)
            result[own] = self._of_node(node, ids[own] - node.start, kept, depth)
        return result

    def _of_node(self, node: Node, index: Ids, kept: Tier, depth: int) -> Ids:
        graph = self.graph
        if node.tier <= kept:
            return graph.apply("mul", node.start + index, self._total(np.array([ONE]), kept))
        if node not in self.computed and depth < _MAX_DEPTH:
            if node.op in ("add", "sub", "neg"):
                return graph.apply(node.op, *(self.of(arg[index], kept, depth + 1) for arg in node.args))
            if node.op == "mul" and graph.tier(node.args[0]) <= kept:
                return graph.apply("mul", node.args[0][index], self.of(node.args[1][index], kept, depth + 1))
            if node.op == "matmul" and graph.tier(node.args[0]) <= kept:
                return graph.matmul(node.args[0], self.of(node.args[1], kept, depth + 1)).ravel()[index]
        if node.op == "matmul" and len(node.args[1]) == 1 and not self.lanes:
            if (node, kept) not in self._outers:
                self._outers[node, kept] = self._add("outer", [arg.ravel() for arg in node.args], node.size, kept)
            return self._outers[node, kept][index]
        return self._total(node.start + index, kept)

    def _total(self, ids: Ids, kept: Tier) -> Ids:
        known = self._sums[kept]
        if new := [number for number in dict.fromkeys(ids.tolist()) if number not in known]:
            known.update(zip(new, self._add("total", [np.array(new)], len(new), kept).tolist(), strict=True))
        return np.array([known[number] for number in ids.tolist()])

    def _add(self, op: str, args: list[Ids], size: int, kept: Tier) -> Ids:
        self.nodes.append(self.graph.add_node(op, args, Tier.SUMMED, size, kept))
        return self.nodes[-1].ids
