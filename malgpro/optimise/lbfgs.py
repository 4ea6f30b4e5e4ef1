"""Limited-memory BFGS: the curvature that recent steps add to a model that lacks some."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]

_MEMORY = 20  # Pairs.
_CURVED = 1e-8  # A pair whose step and change are nearer to a right angle than this cosine would make B singular.


class Secants(NamedTuple):
    """Steps s and their changes of gradient y, both (m, size), the oldest first."""

    steps: Tensor
    changes: Tensor

    @classmethod
    def none(cls, size: int) -> "Secants":
        return cls(*torch.zeros(2, 0, size, dtype=torch.float64))

    def add(self, step: Tensor, change: Tensor) -> "Secants":
        """With one more pair, if it shows curvature."""
        if not step @ change > _CURVED * (step * change).abs().sum():
            return self
        return Secants(
            torch.cat([self.steps[1 - _MEMORY :], step[None]]), torch.cat([self.changes[1 - _MEMORY :], change[None]])
        )

    def solve(self, gradients: Tensor, initial: Map) -> Tensor:
        """B⁻¹ times each of (count, size), from the `initial` B₀⁻¹, in the compact form (Byrd, Nocedal, Schnabel)."""
        if not len(self.steps):
            return initial(gradients)
        upper = (self.steps @ self.changes.T).triu()
        first = torch.linalg.solve_triangular(upper.T, gradients @ self.steps.T, upper=False, left=False)
        middle = initial(gradients - first @ self.changes)
        rest = first * upper.diagonal() - middle @ self.changes.T
        return middle + torch.linalg.solve_triangular(upper, rest, upper=True, left=False) @ self.steps
