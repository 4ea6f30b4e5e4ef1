"""Products with a constant matrix. A large and dense one stays whole, and becomes a loop in C."""

import hashlib

import numpy as np

from malgpro.engines.graph import Graph, Node

_LOOPED_ENTRIES, _LOOPED_ROWS = 64, 8
BLOCKS = (10, 8)  # How many rows a loop can take at once.


class Matrix:
    def __init__(self, values: np.ndarray) -> None:
        self.values, self._digest = values, hashlib.sha256(values.tobytes()).hexdigest()
        self.block = min(BLOCKS, key=lambda size: -len(values) % size)

    def __repr__(self) -> str:
        return f"{self.values.shape} {self._digest}"

    @property
    def padded_rows(self) -> int:
        return len(self.values) + -len(self.values) % self.block

    def packed(self) -> np.ndarray:
        """Blocks of rows, each column by column, which is the order in which the kernel reads them."""
        padded = np.pad(self.values, ((0, self.padded_rows - len(self.values)), (0, 0)))
        return padded.reshape(-1, self.block, padded.shape[1]).swapaxes(1, 2).ravel()


def multiply(graph: Graph, values: np.ndarray, operand: np.ndarray) -> np.ndarray:
    """values @ operand, for a matrix of numbers and a vector or matrix of nodes."""
    if operand.ndim == 2:
        return np.stack([multiply(graph, values, column) for column in operand.T], 1)
    live = [i for i, node in enumerate(operand) if node is not graph.zero]
    values, operand = values[:, live], operand[live]
    if len(values) >= _LOOPED_ROWS and np.count_nonzero(values) >= max(_LOOPED_ENTRIES, values.size / 4):
        product = graph.node("product", tuple(operand), max(node.tier for node in operand), Matrix(values))
        return np.array([element(product, i) for i in range(len(values))], object)
    return np.array([sum((operand[i] * row[i] for i in row.nonzero()[0]), graph.zero) for row in values], object)


def element(product: Node, index: int) -> Node:
    return product.graph.node("element", (product,), product.tier, index)
