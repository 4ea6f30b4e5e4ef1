"""The one graph that both renderers read. It folds zeros and ones, and shares common terms.

A node is one operation on vectors of numbers. Each number that a node gives has an id, and a tensor is an array of ids.
So reshaping, slicing and joining are not operations at all, and the zeros of a sparse tensor cost nothing.
"""

import bisect
import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

Ids = np.ndarray
ZERO, ONE = 0, 1  # The ids of these two constants.
COMPARISONS = ("lt", "le", "eq", "ne")  # Truth values are the numbers 0 and 1.

_MAX_OPERATIONS = 1_500_000  # On single numbers. Tracing more takes over ten seconds, and a gigabyte.
# A product of this many terms stays whole, unless it is mostly zeros. Fewer are spelt out, so that they can fold.
_WHOLE_WITH_SHARED_MATRIX, _WHOLE_ALONG_PATHS, _SPARSE_SHARE = 16, 512, 0.3
_CHAINED_TERMS = 3  # A sum of up to this many terms is a chain of additions.


class Unsupported(Exception):
    """Why an engine cannot run this problem."""


class Tier(IntEnum):
    """How often a value changes, and so in which loop it is computed."""

    FIXED = 0
    TIMED = 1
    PATH = 2
    SUMMED = 3  # It comes after the sum over paths.


@dataclass(eq=False)
class Node:
    op: str
    args: tuple[Ids, ...]
    tier: Tier
    start: int  # Its first id. A node comes after its arguments.
    size: int
    value: Any = None  # A constant's numbers, an input's name, or a call of PyTorch.
    sources: list["Node"] = field(default_factory=list, repr=False)

    @property
    def ids(self) -> Ids:
        return np.arange(self.start, self.start + self.size)


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.numbers: dict[int, float] = {}  # The values of the constants, by id.
        self.literal = False  # Whether the operation that is being added must round as PyTorch's does.
        self.unfused: set[int] = set()  # The products of such operations, which are rounded before they are added.
        self._starts: list[int] = []
        self._tiers = bytearray()
        self._known: dict[tuple[object, ...], Any] = {}
        self.constant([0.0, 1.0])

    def add_node(self, op: str, args: Iterable[Ids], tier: int, size: int, value: Any = None) -> Node:
        args = tuple(args)
        node = Node(op, args, Tier(tier), len(self._tiers), size, value, self.owners(*args))
        self.nodes.append(node)
        self._starts.append(node.start)
        self._tiers += bytes([tier]) * max(1, size)
        return node

    def whole(self, op: str, args: Iterable[Ids], size: int, tier: int | None = None) -> Ids:
        """An operation that is not pointwise."""
        args = tuple(args)
        key = (op, tier, *((arg.shape, arg.tobytes()) for arg in args))
        if key not in self._known:
            self._known[key] = self.add_node(op, args, self.tier(*args) if tier is None else tier, size)
        return self._known[key].ids

    def constant(self, values: Any) -> Ids:
        array = np.asarray(values, dtype=float) + 0.0  # Without negative zeros.
        keys = [("constant", number.hex()) for number in array.ravel().tolist()]
        if new := [key for key in dict.fromkeys(keys) if key not in self._known]:
            numbers = [float.fromhex(text) for _, text in new]
            ids = self.add_node("constant", (), Tier.FIXED, len(new), numbers).ids.tolist()
            self._known.update(zip(new, ids, strict=True))
            self.numbers.update(zip(ids, numbers, strict=True))
        return np.array([self._known[key] for key in keys], int).reshape(array.shape)

    def tier(self, *arrays: Ids) -> Tier:
        return Tier(max((self.tiers(ids).max(initial=0) for ids in arrays), default=0))

    def tiers(self, ids: Ids) -> np.ndarray:
        return np.frombuffer(self._tiers, np.uint8)[ids]

    def owner(self, number: int) -> Node:
        return self.nodes[bisect.bisect_right(self._starts, number) - 1]

    def owners(self, *arrays: Ids) -> list[Node]:
        """The nodes that give these ids, in order."""
        numbers, found, at = sorted({number for ids in arrays for number in ids.ravel().tolist()}), [], 0
        while at < len(numbers):
            found.append(node := self.owner(numbers[at]))
            at = bisect.bisect_left(numbers, node.start + node.size, at)
        return found

    def apply(self, op: str, *operands: Ids) -> Ids:
        """A pointwise operation. It makes one node for each mix of tiers among the numbers that are new."""
        if op == "mul" and _is_outer(*operands):
            return self.matmul(operands[0], operands[1].reshape(1, -1))
        return self._pointwise(op, *operands)

    def sum(self, terms: Ids) -> Ids:
        """(m, k) to (m,)."""
        live = int(np.count_nonzero(terms, 1).max(initial=0))
        terms = np.take_along_axis(terms, np.argsort(terms == ZERO, 1, kind="stable"), 1)[:, :live]
        if live > _CHAINED_TERMS:
            return self.whole("sum", [terms], len(terms))
        total = np.full(len(terms), ZERO)
        for column in terms.T:
            total = self._pointwise("add", total, column)
        return total

    def matmul(self, left: Ids, right: Ids) -> Ids:
        """(m, k) and (k, n) to (m, n). In a node, the left matrix is the one that changes less often."""
        if self.tier(left) > self.tier(right):
            return self.matmul(right.T, left.T).T
        (m, k), n = left.shape, right.shape[1]
        live = int(np.count_nonzero(left, 0) @ np.count_nonzero(right, 1))
        least = _WHOLE_WITH_SHARED_MATRIX if self.tier(left) < Tier.PATH or k == 1 else _WHOLE_ALONG_PATHS
        if live >= max(least, _SPARSE_SHARE * m * k * n):
            return self.whole("matmul", [left, right], m * n).reshape(m, n)
        columns = np.argsort(left == ZERO, 1, kind="stable")[:, : np.count_nonzero(left, 1).max(initial=0)]
        terms = self._pointwise("mul", np.take_along_axis(left, columns, 1)[..., None], right[columns])
        return self.sum(terms.swapaxes(1, 2).reshape(m * n, columns.shape[1])).reshape(m, n)

    def needed(self, roots: Iterable[Ids | Node], known: Collection[Node] = ()) -> list[Node]:
        """The nodes that give `roots`, each after its arguments, stopping short of those that are known."""
        pending = [node for root in roots for node in ([root] if isinstance(root, Node) else self.owners(root))]
        found = set[Node]()
        while pending:
            if (node := pending.pop()) not in found and node not in known:
                found.add(node)
                pending += node.sources
        return sorted(found, key=lambda node: node.start)

    def _pointwise(self, op: str, *operands: Ids) -> Ids:
        arrays = np.broadcast_arrays(*operands)
        if len(self._known) + arrays[0].size > _MAX_OPERATIONS:
            raise Unsupported(f"the problem is too large (over {_MAX_OPERATIONS:,} operations a step)")
        columns: Iterable[tuple[int, ...]] = zip(*(array.ravel().tolist() for array in arrays), strict=True)
        if op in ("add", "mul"):  # Zero and one come first, and so does what paths share.
            columns = (pair if self._rank(pair[0]) <= self._rank(pair[1]) else pair[::-1] for pair in columns)
        keys: list[Any] = [(op, *column) for column in columns]
        new = defaultdict[bytes, list[Any]](list)
        for key in dict.fromkeys(keys):
            if key not in self._known:
                if (folded := self._fold(*key)) is None:
                    new[bytes(self._tiers[number] for number in key[1:])].append(key)
                else:
                    self._known[key] = folded
        for tiers, group in new.items():
            node = self.add_node(op, np.array([key[1:] for key in group]).T, max(tiers), len(group))
            self._known.update(zip(group, range(node.start, node.start + node.size), strict=True))
        ids = [self._known[key] for key in keys]
        if self.literal and op == "mul":
            self.unfused.update(ids)
        return np.array(ids, int).reshape(arrays[0].shape)

    def _rank(self, number: int) -> tuple[int, int]:
        return self._tiers[number], number

    def _fold(self, op: str, first: int, *rest: int) -> int | None:
        last = rest[-1] if rest else first
        if (op, first) in (("add", ZERO), ("mul", ONE)):
            return last
        if (op in ("mul", "div", "neg") and first == ZERO) or (op, last) in (("sub", ZERO), ("div", ONE)):
            return first
        if op == "float32" and first in self.numbers:
            with np.errstate(over="ignore"):
                return int(self.constant(np.float32(self.numbers[first])))
        if op == "float32" and self.owner(first).op in (op, *COMPARISONS):
            return first
        if op == "where" and (first in self.numbers or rest[0] == last):
            return last if first == ZERO else rest[0]
        if op == "ne" and last == ZERO and self.owner(first).op in COMPARISONS:
            return first
        return None


def depending(nodes: list[Node], sources: Iterable[Node]) -> set[Node]:
    """The sources, and those of `nodes` that depend on one. Each node must come after its arguments."""
    found = set(sources)
    for node in nodes:
        if found.intersection(node.sources):
            found.add(node)
    return found


def _is_outer(left: Ids, right: Ids) -> bool:
    """Whether a column meets a row. That is the gradient in a matrix, which must not be formed path by path."""
    return left.shape[1:] == (1,) and right.ndim > 0 and math.prod(right.shape[:-1]) == 1
