"""The variables of a quadratic programme, and its Hessian in them: with the states of every stage, or without."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from malgpro.optimise.sqp.linearisation import Stages
from malgpro.optimise.sqp.riccati import Riccati

Sparse = Any  # SciPy's. It is imported where it is needed, since that takes longer than a small solve.


class Hessian(NamedTuple):
    """A positive definite one."""

    solve: Callable[[np.ndarray], np.ndarray]  # The inverse times each of (count, size), in the point's own entries.
    matrix: Callable[[], Sparse]  # In all the variables.


class Space(Protocol):
    index: np.ndarray  # Where the point's entries stand among the variables.
    width: int  # The number of variables.

    @property
    def diagonal(self) -> np.ndarray:
        """The curvature in each entry of the point."""

    def lift(self, moves: np.ndarray) -> np.ndarray:
        """Moves of the point (count, size), with the changes of state that follow, as (count, width)."""

    def reduce(self, gradient: np.ndarray) -> np.ndarray:
        """The transpose of `lift`, for one gradient."""

    def bend(self, move: np.ndarray) -> float:
        """move · Hessian · move."""

    def hessian(self, ridge: np.ndarray, blocks: np.ndarray | None, weights: np.ndarray) -> Hessian:
        """Its own, plus a diagonal, `blocks` in each piece of the control, and the weighted squares of its `rows`.

        Raises np.linalg.LinAlgError if that is not positive definite.
        """

    def rows(self) -> Sparse:
        """The Jacobian of the constraints on means."""

    def dynamics(self) -> Sparse:
        """The equations that `lift` solves. Each has a 1 in its own state."""


class Stagewise:
    """The variables are (z, u) of each stage, and then the final z."""

    def __init__(self, stages: Stages, designs: int) -> None:
        self.jacobians, self.hessians, self.constraints, self.final, self.final_rows = (x.numpy() for x in stages[:5])
        self.count, self.z, self.v = self.jacobians.shape
        self.designs, self.width = designs, self.count * self.v + self.z
        self.own = slice(self.z - designs, self.z)
        controls = np.arange(self.count)[:, None] * self.v + np.arange(self.z, self.v)
        self.index = np.concatenate([controls.ravel(), np.arange(self.width)[self.own]])

    @functools.cached_property
    def diagonal(self) -> np.ndarray:  # type: ignore[override]
        """For a control it is the local one, ∂²Hamiltonian/∂u²."""
        moves = np.eye(self.designs, len(self.index), len(self.index) - self.designs)
        local = np.diagonal(self.hessians, axis1=1, axis2=2)[:, self.z :]
        return np.concatenate([local.ravel(), [self.bend(move) for move in moves]])

    @np.errstate(all="ignore")
    def lift(self, moves: np.ndarray) -> np.ndarray:
        lifted = np.zeros((self.width, len(moves)))
        lifted[self.index] = moves.T
        for j, start in enumerate(range(self.v, self.width, self.v)):
            lifted[start : start + self.z] = self.jacobians[j] @ lifted[start - self.v : start]
        return lifted.T

    def reduce(self, gradient: np.ndarray) -> np.ndarray:
        total = gradient.copy()
        for j in reversed(range(self.count)):
            start = (j + 1) * self.v
            total[start - self.v : start] += total[start : start + self.z] @ self.jacobians[j]
        return total[self.index]

    def bend(self, move: np.ndarray) -> float:
        stages, last = np.split(self.lift(move[None])[0], [self.count * self.v])
        stages = stages.reshape(self.count, self.v, 1)
        return float((stages * (self.hessians @ stages)).sum() + last @ self.final @ last)

    def hessian(self, ridge: np.ndarray, blocks: np.ndarray | None, weights: np.ndarray) -> Hessian:
        hessians, final, z = self.hessians.copy(), self.final, self.z
        if weights.any():
            along, at_end = np.split(weights, [len(weights) - len(self.final_rows)])
            hessians += self.constraints.swapaxes(1, 2) @ (along.reshape(self.count, -1, 1) * self.constraints)
            final = final + self.final_rows.T @ (at_end[:, None] * self.final_rows)
        if blocks is not None:
            hessians[:, z:, z:] += blocks
        stage, entry = np.divmod(self.index, self.v)
        hessians[stage, entry, entry] += ridge
        riccati = Riccati(self.jacobians, hessians, final, self.designs)
        return Hessian(riccati.solve, lambda: _banded(riccati.blocks(), (self.width, self.width)))

    def rows(self) -> Sparse:
        from scipy import sparse

        along, q = self.constraints.shape[0] * self.constraints.shape[1], len(self.final_rows)
        last = _banded(self.final_rows[None], (q, self.width), column=self.width - self.z)
        return sparse.vstack([_banded(self.constraints, (along, self.width)), last], "csr")

    def dynamics(self) -> Sparse:
        from scipy import sparse

        states = np.setdiff1d(np.arange(self.width), self.index)
        flows = _banded(self.jacobians, (len(states), self.width), row=self.z - self.designs)
        return sparse.eye(self.width, format="csr")[states] - flows


class Diagonal:
    """The point alone, with a curvature for each entry. It knows nothing of the constraints on means."""

    def __init__(self, diagonal: np.ndarray, constraints: int) -> None:
        self.diagonal, self.constraints = diagonal, constraints
        self.width, self.index = len(diagonal), np.arange(len(diagonal))

    def lift(self, moves: np.ndarray) -> np.ndarray:
        return moves

    def reduce(self, gradient: np.ndarray) -> np.ndarray:
        return gradient

    def bend(self, move: np.ndarray) -> float:
        return float(self.diagonal @ move**2)

    def hessian(self, ridge: np.ndarray, blocks: np.ndarray | None, weights: np.ndarray) -> Hessian:
        def matrix() -> Sparse:
            own = _banded(diagonal[:, None, None], (self.width, self.width))
            return own if blocks is None else own + _banded(blocks, own.shape)

        diagonal = self.diagonal + ridge
        return Hessian(lambda gradients: gradients / diagonal, matrix)

    def rows(self) -> Sparse:
        return _banded(np.zeros((0, 1, 1)), (self.constraints, self.width))

    def dynamics(self) -> Sparse:
        return _banded(np.zeros((0, 1, 1)), (0, self.width))


def _banded(blocks: np.ndarray, shape: tuple[int, int], row: int = 0, column: int = 0) -> Sparse:
    """The blocks (count, height, width) down a diagonal that begins at this row and column."""
    from scipy import sparse

    block, i, j = found = np.nonzero(blocks)
    places = row + block * blocks.shape[1] + i, column + block * blocks.shape[2] + j
    return sparse.csr_matrix((blocks[found], places), shape)
