"""The set that the control lies in, as the bounds and the linear rows of a quadratic programme in the step."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.optimise.sqp.spaces import Sparse
from malgpro.optimise.variables import OpenLoopVariables
from malgpro.problems.sets import Box, Budget, Simplex, project

_OUTSIDE = 0.1  # Of the control's size: how far beyond a curved set its shape is read from its projection.
_CLOSING = 0.25  # Of its size: the most that one step moves a design, if there are `control_bounds`.
_DIFFERENCE = 1e-4  # Of that distance.
_SHARPEST = 1e-4  # A corner is taken for a curve with this share of that distance as its radius.


class Rows(NamedTuple):
    """low ≤ matrix · step ≤ high."""

    matrix: Sparse
    low: np.ndarray
    high: np.ndarray


class Region:
    """Boxes, budgets and the simplex are exact. Any other set is known by its projection alone, which gives the
    half-spaces that support it and the curvature that its multiplier adds to the Lagrangian."""

    def __init__(self, variables: OpenLoopVariables, point: Tensor, gradient: Tensor, size: float) -> None:
        self.variables, self.point, self.constraint = variables, point, variables.model.constraint
        self.values, self.rows = variables.values(point), list[Rows]()
        self.curved = type(self.constraint) not in (type(None), Box, Budget, Simplex)
        self.blocks: np.ndarray | None = None  # (pieces, k, k)
        self.low, self.high = (self._bounds() - point).numpy()
        if variables.model.has_bounds:  # A design that closed them at once would leave the control nothing to learn by.
            room = _CLOSING * variables.designs.sizes(point).maximum(_CLOSING * variables.designs.start.abs()).numpy()
            self.low[variables.count :] = self.low[variables.count :].clip(min=-room)
            self.high[variables.count :] = self.high[variables.count :].clip(max=room)
        pieces, k = variables.table
        if type(self.constraint) is Budget:
            self._hold(np.arange(pieces * k) % k)
        elif type(self.constraint) is Simplex:
            self._hold(np.arange(pieces * k) // k)
        elif self.curved:
            self._curve(variables.values(gradient), _OUTSIDE * size)

    def cut(self, step: np.ndarray) -> float:
        """Cut off a step that leaves a curved set (Kelley). The answer is how far outside it was."""
        return self._support(self.variables.values(self.point + torch.from_numpy(step))).norm().item()

    def _bounds(self) -> Tensor:
        variables, constraint = self.variables, self.constraint
        if (bounds := variables.bounds()) is not None:
            return bounds
        low = 0.0 if type(constraint) is Simplex else -math.inf
        return variables.within(constraint.box if isinstance(constraint, Budget) else Box(low, None))

    def _hold(self, groups: np.ndarray) -> None:
        """Keep the sum of each group of entries."""
        self._add(np.ones(len(groups)), groups, np.arange(len(groups)), *np.zeros((2, groups.max() + 1)))

    def _add(
        self, entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> None:
        from scipy import sparse

        self.rows.append(Rows(sparse.csr_matrix((entries, (rows, columns)), (len(low), len(self.point))), low, high))

    def _project(self, values: Tensor) -> Tensor:
        return project(self.constraint, values, self.variables.pieces.dt)

    def _support(self, targets: Tensor) -> Tensor:
        """Add the half-space that separates each target from the set. The answer is what lies outside."""
        nearest = self._project(targets)
        outside, k = targets - nearest, targets.shape[1]
        (pieces,) = np.nonzero((outside.norm(dim=1) > self.variables.clearance * targets.norm(dim=1)).numpy())
        normals = torch.nn.functional.normalize(outside[pieces], eps=self.variables.margin)
        room = (normals * (nearest - self.values)[pieces]).sum(1).clamp(min=0).numpy()
        rows, columns = np.arange(len(pieces)).repeat(k), (pieces[:, None] * k + np.arange(k)).ravel()
        self._add(normals.numpy().ravel(), rows, columns, np.full(len(room), -np.inf), room)
        return outside

    def _curve(self, gradient: Tensor, distance: float) -> None:
        """At a distance r from a surface of curvature κ, the projection's derivative along it is 1 / (1 + r κ)."""
        targets = self.values - distance * torch.nn.functional.normalize(gradient, eps=self.variables.margin)
        outside, identity = self._support(targets), torch.eye(gradient.shape[1], dtype=torch.float64)
        normals = torch.nn.functional.normalize(outside, eps=self.variables.margin)
        ahead, behind = (self._project(targets[:, None] + sign * _DIFFERENCE * distance * identity) for sign in (1, -1))
        slopes = (ahead - behind) / (2 * _DIFFERENCE * distance) + normals[:, :, None] * normals[:, None]
        shrinking, axes = torch.linalg.eigh((slopes + slopes.mT) / 2)
        # The multiplier is the gradient's length where the control is on the surface, and fades away from it.
        weights = gradient.norm(dim=1) * outside.norm(dim=1) / distance**2
        self.blocks = (axes * (weights[:, None] * (1 / shrinking.clamp(_SHARPEST, 1) - 1))[:, None] @ axes.mT).numpy()
