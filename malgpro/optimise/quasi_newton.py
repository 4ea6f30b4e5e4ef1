"""Limited-memory BFGS, and its step within a convex set."""

from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]
_INNER_ITERATIONS = 500


class QuasiNewton:
    """The curvature that recent steps s and their changes of gradient y, both (m, size), add to a preconditioner."""

    def __init__(self, steps: Tensor, changes: Tensor, precondition: Map, scale: float) -> None:
        self.steps, self.changes, self.precondition, self.scale = steps, changes, precondition, scale
        self.products = steps @ changes.T

    def solve(self, gradients: Tensor) -> Tensor:
        """The inverse Hessian times each of (count, size), in the compact form of Byrd, Nocedal and Schnabel."""
        upper = self.products.triu()
        first = torch.linalg.solve_triangular(upper.T, gradients @ self.steps.T, upper=False, left=False)
        middle = self.scale * self.precondition(gradients - first @ self.changes)
        rest = first * upper.diagonal() - middle @ self.changes.T
        return middle + torch.linalg.solve_triangular(upper, rest, upper=True, left=False) @ self.steps

    def step(self, point: Tensor, gradient: Tensor, project: Map) -> Tensor:
        """The step that minimises the quadratic model within the set.

        If the set binds, the preconditioner must be diagonal and must leave the projection as it is.
        """
        free = point - self.solve(gradient[None])[0]
        target = project(free)
        if target is free or target.equal(free):
            return free - point
        metric = self.scale * self.precondition(torch.ones_like(point))
        factors = self._factors(metric)
        # Projected Barzilai–Borwein steps on the model, which costs no simulation.
        step, slope, length = torch.zeros_like(point), gradient, 1.0
        best, lowest, values = step, 0.0, [0.0]
        for _ in range(_INNER_ITERATIONS):
            move = project(point + step - length * metric * slope) - point - step
            bend = move / metric + (factors[0] @ move) @ factors[1]
            descent, curvature, size = float(slope @ move), float(move @ bend), float(move @ (move / metric))
            if not (descent < 0 < curvature) or size / min(1.0, length) ** 2 <= 1e-8 * float(step @ (step / metric)):
                break
            share = 1.0 if values[-1] + descent + curvature / 2 < max(values[-10:]) else min(1.0, -descent / curvature)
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
