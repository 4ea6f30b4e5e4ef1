"""Direction: limited-memory BFGS, and its step within a convex set."""

import torch
from torch import Tensor

from malgpro.optimise.quadratic import Map, Quadratic

_MOST_PAIRS, _FEWEST_PAIRS = 50, 4  # A pair costs far less than a simulation, so many are kept,
_MEMORY_NUMBERS = 5e6  # unless their steps would take more than 40 MB.
_CURVED = 1e-6  # A pair that bends by less than this share of its descent would make the model singular.


class QuasiNewton:
    """The curvature that recent steps s and their changes of gradient y, both (m, size), add to a preconditioner."""

    STATE = ("steps", "changes", "scale")

    def __init__(self, size: int, precondition: Map = torch.clone) -> None:
        self.steps = self.changes = torch.zeros(0, size, dtype=torch.float64)
        self.precondition, self.scale = precondition, 1.0
        self.retention = 0.0  # The share of the scale that outlasts a step, however stiff the step's direction is.
        self.capacity = int(min(_MOST_PAIRS, max(_FEWEST_PAIRS, _MEMORY_NUMBERS / size)))

    def learn(self, step: Tensor, change: Tensor, descent: float) -> bool:
        """Keep a pair along which the objective fell by `descent`, if it shows curvature."""
        bend = float(step @ change)
        if not bend > _CURVED * abs(descent):
            return False
        self.steps = torch.cat([self.steps[1 - self.capacity :], step[None]])
        self.changes = torch.cat([self.changes[1 - self.capacity :], change[None]])
        self.scale = max(bend / float(change @ self.precondition(change)), min(1.0, self.retention * self.scale))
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

    def direction(self, point: Tensor, gradient: Tensor, project: Map, bounds: Tensor | None = None) -> Tensor:
        """The step that minimises the quadratic model within the set. `bounds` (2, size) say that it is a box.

        If the set binds, the preconditioner must be diagonal and must leave the projection as it is.
        """
        free = point - self.solve(gradient[None])[0]
        target = project(free)
        if target is free or target.equal(free):
            return free - point
        unit = (self.scale * self.precondition(torch.ones_like(point))).sqrt()
        model = Quadratic(gradient * unit, self.steps / unit, self.changes * unit)
        if bounds is not None:
            return unit * model.within_bounds(*(bounds - point) / unit)
        return unit * model.within(lambda step: (project(point + unit * step) - point) / unit)
