"""Minimise a quasi-Newton model within a convex set. It costs no simulation."""

from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]

_GRADIENT_STEPS, _NEWTON_STEPS = 500, 30  # Both methods usually end much sooner.
_TOLERANCE = 1e-8  # On squared lengths: the step is found to four digits.
_WATCHDOG = 10  # Barzilai–Borwein steps are fast only if they may rise, so each must beat just the worst of these.
_LENGTHS = 0.5 ** torch.arange(12, dtype=torch.float64)  # Shares of a Newton step, which are tried all at once.


class Quadratic:
    """g·z + ½ z·Bz with B = I − Wᵀ M⁻¹ W, the compact form of BFGS from the identity (Byrd, Nocedal and Schnabel)."""

    def __init__(self, gradient: Tensor, steps: Tensor, changes: Tensor) -> None:
        """The steps s and their changes of gradient y are (m, size)."""
        lengths = (steps * changes).sum(1, keepdim=True).sqrt()  # They leave B as it is, and M better conditioned.
        self.gradient, self.pairs, count = gradient, torch.cat([steps / lengths, changes / lengths]), len(steps)
        products = self.pairs[:count] @ self.pairs.T
        lower = products[:, count:].tril(-1)
        self.middle = torch.cat(
            [torch.cat([products[:, :count], lower], 1), torch.cat([lower.T, -torch.eye(count).to(lower)], 1)]
        )
        self.images = torch.linalg.solve_ex(self.middle, self.pairs)[0]

    def bend(self, moves: Tensor) -> Tensor:
        """B times each of (..., size)."""
        return moves - (moves @ self.pairs.T) @ self.images

    def within_bounds(self, low: Tensor, high: Tensor) -> Tensor:
        """By projected Newton steps, each on the entries that no bound holds (Bertsekas)."""
        step, slope = torch.zeros_like(self.gradient), self.gradient
        for _ in range(_NEWTON_STEPS):
            free = torch.where(slope > 0, step > low, step < high)
            pairs, pull = self.pairs * free, slope * free
            newton = -pull - torch.linalg.solve_ex(self.middle - pairs @ pairs.T, pairs @ pull)[0] @ pairs
            room = (torch.where(newton > 0, high, low) - step) / newton
            first_bound = torch.where(room > 0, room * (1 + _TOLERANCE), 1.0).min().clamp(max=1)
            trials = (step + torch.cat([_LENGTHS, first_bound[None]])[:, None] * newton).clamp(low, high)
            bends = self.bend(trials - step)
            value, best = ((trials - step) * (slope + bends / 2)).sum(1).min(0)
            if not value < 0:
                break
            step, slope = trials[best], slope + bends[best]
            if float(value) > _TOLERANCE * float(step @ self.gradient) and first_bound == 1:
                break
        return step

    def within(self, project: Map) -> Tensor:
        """By projected Barzilai–Borwein steps."""
        step, slope, length = torch.zeros_like(self.gradient), self.gradient, 1.0
        best, lowest, values = step, 0.0, [0.0]
        for _ in range(_GRADIENT_STEPS):
            move = project(step - length * slope) - step
            bend = self.bend(move)
            descent, curvature, size = float(slope @ move), float(move @ bend), float(move @ move)
            if size / min(1.0, length) ** 2 <= _TOLERANCE * float(step @ step) or not descent < 0 < curvature:
                break
            whole = values[-1] + descent + curvature / 2 < max(values[-_WATCHDOG:])
            share = 1.0 if whole else min(1.0, -descent / curvature)
            step, slope, length = step + share * move, slope + share * bend, size / curvature
            values.append(values[-1] + share * descent + share**2 * curvature / 2)
            if values[-1] < lowest:
                best, lowest = step, values[-1]
        return best
