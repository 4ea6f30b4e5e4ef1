"""The two tables in which a kernel finds the values that paths share."""

from collections.abc import Iterable

import numpy as np

from malgpro.engines.graph import Graph, Ids, Node, Tier
from malgpro.engines.routine import Values


class Tables:
    """Gives each value a place in `fixed`, or in each step's `timed`, as the code that reads it is written."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.ids = graph, {Tier.FIXED: list[int](), Tier.TIMED: list[int]()}
        self._starts: dict[bytes, tuple[str, int]] = {}

    def find(self, ids: Ids) -> tuple[str, int]:
        """The table that holds these values side by side, and where they start."""
        if (key := ids.tobytes()) not in self._starts:
            tier = self.graph.tier(ids)
            self._starts[key] = tier.name.lower(), len(self.ids[tier])
            self.ids[tier] += ids.ravel().tolist()
        return self._starts[key]

    def matrix(self, ids: Ids) -> tuple[str, int, int, int]:
        """The same, and the strides down and across. The way back uses the transposes of the way forward."""
        if ids.T.tobytes() in self._starts:
            return *self.find(ids.T), 1, ids.shape[0]
        return *self.find(ids), ids.shape[1], 1


class Layout:
    """Which entries of one table each node gives."""

    def __init__(self, graph: Graph, ids: Ids) -> None:
        self.size, self._entries = len(ids), dict[Node, tuple[slice | np.ndarray, slice | np.ndarray]]()
        for node in graph.owners(ids):
            places = np.flatnonzero((ids >= node.start) & (ids < node.start + node.size))
            self._entries[node] = _quick(places), _quick(ids[places] - node.start)

    def filled(self, table: np.ndarray, values: Values, nodes: Iterable[Node]) -> np.ndarray:
        """The table (rows, size), with the values of these nodes written in."""
        for node in nodes:
            if node in self._entries:
                places, index = self._entries[node]
                table[:, places] = values[node].numpy()[..., index, 0]
        return table


def _quick(index: np.ndarray) -> slice | np.ndarray:
    return slice(int(index[0]), int(index[-1]) + 1) if (np.diff(index) == 1).all() else index
