"""Direction: limited-memory BFGS, and its step within a convex set."""

from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]

_MOST_PAIRS, _FEWEST_PAIRS = 50, 4  # A pair costs far less than a simulation, so many are kept,
_MEMORY_NUMBERS = 5e6  # unless their steps would take more than 40 MB.
_CURVED = 1e-6  # A pair that bends by less than this share of its descent would make the model singular.
_INNER_ITERATIONS = 500  # Of the constrained step. They cost no simulation, and usually end much sooner.
_INNER_TOLERANCE = 1e-8  # On squared lengths: the step is found to four digits.
_WATCHDOG = 10  # Barzilai–Borwein steps are fast only if they may rise, so each must beat just the worst of these.


class QuasiNewton:
    """The curvature that recent steps s and their changes of gradient y, both (m, size), add to a preconditioner."""

    STATE = ("steps", "changes", "scale")

    def __init__(self, size: int, precondition: Map = torch.clone) -> None:
        self.steps = self.changes = torch.zeros(0, size, dtype=torch.float64)
        self.precondition, self.scale = precondition, 1.0
        self.capacity = int(min(_MOST_PAIRS, max(_FEWEST_PAIRS, _MEMORY_NUMBERS / size)))

    def learn(self, step: Tensor, change: Tensor, descent: float) -> bool:
        """Keep a pair along which the objective fell by `descent`, if it shows curvature."""
        bend = float(step @ change)
        if not bend > _CURVED * abs(descent):
            return False
        self.steps = torch.cat([self.steps[1 - self.capacity :], step[None]])
        self.changes = torch.cat([self.changes[1 - self.capacity :], change[None]])
        self.scale = bend / float(change @ self.precondition(change))
        return True

    def forget(self) -> None:
        self.steps = self.changes = self.steps[:0]

    def solve(self, gradients: Tensor) -> Tensor:
        """The inverse Hessian times each of (count, size), in the compact form of Byrd, Nocedal and Schnabel."""
        upper = (self.steps @ self.changes.T).triu()
        first = torch.linalg.solve_triangular(upper.T, gradients @ self.steps.T, upper=False, left=False)
        middle = self.scale * self.precondition(gradients - first @ self.changes)
        rest = first * upper.diagonal() - middle @ self.changes.T
        return middle + torch.linalg.solve_triangular(upper, rest, upper=True, left=False) @ self.steps

    def direction(self, point: Tensor, gradient: Tensor, project: Map) -> Tensor:
        """The step that minimises the quadratic model within the set.

        If the set binds, the preconditioner must be diagonal and must leave the projection as it is.
        """
        free = point - self.solve(gradient[None])[0]
        target = project(free)
        if target is free or target.equal(free):
            return free - point
        metric = self.scale * self.precondition(torch.ones_like(point))
        factors = self._factors(metric)
        step, slope, length = torch.zeros_like(point), gradient, 1.0
        best, lowest, values = step, 0.0, [0.0]
        for _ in range(_INNER_ITERATIONS):  # Projected Barzilai–Borwein steps on the model.
            move = project(point + step - length * metric * slope) - point - step
            bend = move / metric + (factors[0] @ move) @ factors[1]
            descent, curvature, size = float(slope @ move), float(move @ bend), float(move @ (move / metric))
            found = size / min(1.0, length) ** 2 <= _INNER_TOLERANCE * float(step @ (step / metric))
            if found or not descent < 0 < curvature:
                break
            whole = values[-1] + descent + curvature / 2 < max(values[-_WATCHDOG:])
            share = 1.0 if whole else min(1.0, -descent / curvature)
            step, slope, length = step + share * move, slope + share * bend, size / curvature
            values.append(values[-1] + share * descent + share**2 * curvature / 2)
            if values[-1] < lowest:
                best, lowest = step, values[-1]
        return best

    def _factors(self, metric: Tensor) -> tuple[Tensor, Tensor]:
        """U and V, each (2m, size), with Hessian = diag(1 / metric) + Uᵀ V."""
        left = right = self.steps[:0]
        for step, change in zip(self.steps, self.changes, strict=True):
            image = step / metric + (left @ step) @ right
            if (curvature := step @ image) > 0:
                left = torch.cat([left, torch.stack([change, image])])
                right = torch.cat([right, torch.stack([change / (step @ change), -image / curvature])])
        return left, right
