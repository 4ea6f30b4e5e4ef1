"""Rules for torch.linalg.solve and inv, which serve the implicit scheme and mass matrices."""

from collections.abc import Callable

import numpy as np
import torch

from malgpro.engines.graph import ONE, ZERO, Ids, Tier
from malgpro.engines.operations import where
from malgpro.engines.symbols import Symbol


def solve(matrix: Symbol, right: Symbol) -> Symbol:
    """For (n, n), and (n,) or (n, m)."""
    if matrix.ids.ndim != 2 or right.ids.ndim > 2:
        raise NotImplementedError
    if matrix.graph.tier(matrix.ids) < Tier.PATH:
        return _shared_inverse(matrix) @ right
    return matrix.like(_eliminate(matrix.like, np.column_stack([matrix.ids, right.ids])).reshape(right.ids.shape))


def _shared_inverse(matrix: Symbol) -> Symbol:
    """PyTorch takes it once for all paths. The way back needs the inverse of the transpose, which is the same node."""
    graph, ids = matrix.graph, matrix.ids
    if ids.T.tobytes() < ids.tobytes():
        return matrix.like(_shared_inverse(matrix.like(ids.T)).ids.T)
    inverse = graph.whole("call", [ids], ids.size)
    graph.owner(inverse[0]).value = lambda values: torch.linalg.inv_ex(values)[0].flatten()
    return matrix.like(inverse.reshape(ids.shape))


def _eliminate(symbol: Callable[[Ids], Symbol], rows: Ids) -> Ids:
    """Gaussian elimination with partial pivoting on [A | B]. Zeros cost nothing, so a banded A takes O(n)."""
    n = len(rows)
    for k in range(n):
        for i in (k + 1 + np.flatnonzero(rows[k + 1 :, k])).tolist():
            swap = symbol(rows[i, k]).call("fabs") > symbol(rows[k, k]).call("fabs")
            rows[[k, i], k:] = where(swap, symbol(rows[[i, k], k:]), symbol(rows[[k, i], k:])).ids
        pivot_row = symbol(rows[k, k + 1 :]) * (1 / symbol(rows[k, k]))
        rows[k, k + 1 :] = pivot_row.ids
        for i in (k + 1 + np.flatnonzero(rows[k + 1 :, k])).tolist():
            rows[i, k + 1 :] = (symbol(rows[i, k + 1 :]) - symbol(rows[i, k]) * pivot_row).ids
    for k in reversed(range(n)):
        for i in np.flatnonzero(rows[:k, k]).tolist():
            rows[i, n:] = (symbol(rows[i, n:]) - symbol(rows[i, k]) * symbol(rows[k, n:])).ids
    return rows[:, n:]


def _solve_keeping_factors(matrix: Symbol, right: Symbol, left: bool, _: bool) -> list[Symbol]:
    """Only the derivative reads the factors. The matrix itself stands for them, marked by pivots of zero."""
    if not left:
        raise NotImplementedError
    return [solve(matrix, right), matrix, matrix.like(np.array(ZERO))]


def _solve_with_factors(factors: Symbol, pivots: Symbol, right: Symbol, left: bool, _: bool) -> list[Symbol]:
    """The way back solves with the transpose, whichever of the two a version of PyTorch has factorised."""
    if not left or (pivots.ids != ZERO).any():
        raise NotImplementedError
    return [solve(factors.like(factors.ids.T), right)]


def _invert(matrix: Symbol, _: bool) -> list[Symbol]:
    return [solve(matrix, matrix.like(np.where(np.eye(len(matrix.ids)), ONE, ZERO)))]


# Each gives the operation's first results. The last is a status, which only error checks read.
LINEAR_SYSTEMS: dict[str, Callable[..., list[Symbol]]] = {
    "_linalg_solve_ex": _solve_keeping_factors,
    "linalg_lu_solve": _solve_with_factors,
    "linalg_inv_ex": _invert,
}
