"""Where SQP goes when its model offers no step: off a saddle, off a bound, or to another start."""

from collections.abc import Callable

import torch
from torch import Tensor

from malgpro.optimise.objective import Estimate, Objective
from malgpro.optimise.starts import NUDGE, perturbation
from malgpro.optimise.variables import OpenLoopVariables

_RESTARTS = 4  # From ever further points, if the constraints cannot be met.

Place = tuple[Tensor, Estimate]


class Escapes:
    STATE = ("nudged", "restarts", "nearest")

    def __init__(self, objective: Objective, estimate: Callable[[Tensor, Tensor], Estimate]) -> None:
        assert isinstance(objective.variables, OpenLoopVariables)
        self.variables, self.layout, self.estimate = objective.variables, objective.layout, estimate
        self.nudged, self.restarts = False, _RESTARTS
        self.nearest: tuple[float, Tensor] | None = None  # The least violation that a start has ended with, and where.

    def from_a_bound(self, point: Tensor, here: Estimate) -> Place | None:
        """A start on a bound often lets the state run away. The middle of the box is taken if it violates less."""
        box, before = self.variables.box, self.layout.violations(here.means)
        if box is None or not before.any():
            return None
        movable = (point == box).any(0) & box.isfinite().all(0)
        movable[self.variables.count :] = False
        middle = torch.where(movable, box.mean(0), point)
        if not (movable.any() and (there := self.estimate(middle, here.multipliers)).finite):
            return None
        after = self.layout.violations(there.means)
        return (middle, there) if ((after - before) / self.layout.largest(before + after)).nansum() < 0 else None

    def from_rest(self, point: Tensor, here: Estimate) -> Place | None:
        """A component with no gradient at all may be on a saddle, as zero often is."""
        still = torch.full(point.shape, not here.gradient.any())
        self.variables.values(still)[:] = ~self.variables.values(here.gradient).any(0)
        return self._leap(point, here, NUDGE * still * perturbation(self.variables, point, 0))

    def from_a_saddle(self, point: Tensor, here: Estimate) -> Place | None:
        self.nudged = True
        return self._leap(point, here, NUDGE * perturbation(self.variables, point, 1))

    def nearest_to_feasible(self, point: Tensor, violation: float) -> Tensor:
        """Of the points at which a start has ended, this one included."""
        if self.nearest is None or violation < self.nearest[0]:
            self.nearest = violation, point
        return self.nearest[1]

    def from_infeasibility(self, point: Tensor, here: Estimate) -> Place | None:
        number, self.restarts = _RESTARTS - self.restarts, self.restarts - 1
        return self._leap(point, here, 1.5**number * perturbation(self.variables, point, 2 + number, faint=NUDGE))

    def _leap(self, point: Tensor, here: Estimate, move: Tensor) -> Place | None:
        """This far, or else as far the other way, or else less far, so long as the objective is finite there."""
        for share in (1.0, -1.0, 0.1, -0.1, 0.01):
            target = self.variables.project(point + share * move)
            if not target.equal(point) and (there := self.estimate(target, here.multipliers)).finite:
                return target, there
        return None
