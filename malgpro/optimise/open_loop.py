"""How moves of an open-loop control are scaled and measured, and how it passes a kink."""

import math

import numpy as np
import torch
from torch import Tensor

from malgpro.optimise.curvature import design_curvature, local_curvature
from malgpro.optimise.descent import Descent
from malgpro.optimise.kinks import Kinks
from malgpro.optimise.objective import Estimate
from malgpro.optimise.sampled import Sampled
from malgpro.optimise.variables import OpenLoopVariables

SETTLED = 0.3  # A gradient or a step under this share of its own noise has nothing left to say.
_STALE = 150  # After this many steps the control has moved far enough for the curvature to be measured again.
_KINK_STEPS = 8  # Between searches for kinks, which look only near the control and cost a few small estimates.
_VANISHED = 1e-12  # On squares: a control that shrinks to a millionth of its largest size is measured against that.
_SLIGHT = 0.1  # A design near zero is measured against a move that costs this share, squared, of the whole point.
# How far the finest grid's objective may rise unsuspected, as shares of the gain, of the spread and of itself.
_RISE_BY_GAIN, _RISE_BY_SPREAD, _RISE_BY_SIZE = 0.02, 0.1, 1e-3


class OpenLoopMetric:
    """The diagonal preconditioner that the local curvature gives, and the sizes that follow from it."""

    STATE = ("curvature", "largest", "flattest", "lowest")

    def __init__(self, function: Sampled, descent: Descent) -> None:
        self.function, self.descent, self.objective = function, descent, function.objective
        assert isinstance(self.objective.variables, OpenLoopVariables)
        self.variables = self.objective.variables
        self.curvature: Tensor | None = None
        self.largest = torch.zeros_like(descent.point)  # The largest point so far.
        self.flattest = 0.0  # The largest `reach` so far.
        self.lowest = math.inf  # This sample's lowest objective on the finest grid.

    @property
    def diagonal(self) -> Tensor:
        assert self.curvature is not None
        return self.curvature.flatten()

    @property
    def reach(self) -> float:
        """The largest inverse curvature along the remembered steps, as a multiple of the preconditioner's."""
        model = self.descent.model
        if not len(model.steps):
            return model.scale
        return float((model.steps.square() @ self.diagonal / (model.steps * model.changes).sum(1)).max())

    def precondition(self, gradients: Tensor) -> Tensor:
        return gradients / self.diagonal

    def measure(self) -> None:
        if self.curvature is None:
            self._find_kinks()
        self.descent.model.forget()
        self.descent.model.scale = 1.0
        at = self.variables, self.descent.point, self.descent.here, self.function.probe
        self.curvature = torch.cat([local_curvature(*at).flatten(), design_curvature(*at)])

    def renew(self, previous: Estimate | None) -> None:
        """On a new sample. A model that collapsed at the last one's kinks would pass them for convergence."""
        self.lowest = math.inf
        if self.objective.rough and previous and previous.deviations.any() and self.signal(previous) > SETTLED:
            self.flattest = 0.0
            self.measure()

    def refresh(self) -> None:
        """Before each step."""
        descent = self.descent
        if self.variables.values(descent.point).norm() > self.variables.values(self.largest).norm():
            self.largest = descent.point
        self.flattest = max(self.flattest, self.reach)
        if descent.count and self.objective.abandon_extrapolation(descent.here, self._finest_worsens()):
            descent.settle(descent.point, self.function.require(descent.point))
            self.measure()
        if descent.count % _KINK_STEPS == _KINK_STEPS - 1:
            self._find_kinks()
        if descent.count % _STALE == _STALE - 1:
            self.measure()
            descent.count += 1

    def cross_kinks(self) -> bool:
        """Let entries that rest on a kink cross it, where the slope on the far side leads away.

        A descent that is stuck may have met a kink that is not yet known. The answer is whether anything has changed.
        """
        variables, descent = self.variables, self.descent
        found = descent.stuck and self._find_kinks()
        if variables.kinks is None or not (sides := self.resting()).any():
            return found
        beyond = descent.point - 2 * sides * variables.clearance_at(descent.point)
        crossing = self.function.probe(beyond).gradient * sides > 0
        if crossing.any():
            self._find_kinks(torch.where(crossing, beyond, descent.point), torch.where(crossing, -sides, sides))
        return found or bool(crossing.any())

    def signal(self, estimate: Estimate) -> float:
        """The size of the projected gradient, as a multiple of its noise."""
        parts = self.variables.projected(self.descent.point, estimate.gradient), estimate.deviations
        signal, variance = (float((part.square() / self.diagonal).sum()) for part in parts)
        return math.sqrt(signal / variance) if variance > 0 else math.inf

    def shifts(self, changes: Tensor) -> Tensor:
        """How far each of these changes in the gradient would move the optimum."""
        if self.variables.constrained:
            metric, project = self.descent.model.scale / self.diagonal, self.variables.project
            target = self.descent.point - metric * self.descent.here.gradient
            changes = (project(target) - project(target - metric * changes)) / metric
        return self.descent.model.solve(changes)

    def relative(self, moves: Tensor) -> float:
        """Their joint size relative to the point: weighted by curvature, and for the control and each design."""
        point, largest, diagonal = (part.numpy() for part in (self.descent.point, self.largest, self.diagonal))
        count, squares = self.variables.count, np.square(moves.numpy()).reshape(-1, len(point)).sum(0)
        whole = max((diagonal * point**2).sum(), _VANISHED * (diagonal * largest**2).sum())
        plain = max(np.square(point[:count]).sum(), _VANISHED * np.square(largest[:count]).sum())
        sizes = np.append([whole, plain], np.maximum(point[count:] ** 2, _SLIGHT**2 * whole / diagonal[count:]))
        moved = np.append([(diagonal * squares).sum(), squares[:count].sum()], squares[count:])
        with np.errstate(divide="ignore"):
            return math.sqrt((moved / np.where(moved > 0, sizes, 1.0)).max())

    def _finest_worsens(self) -> bool:
        """Whether the extrapolated objective is falling at the expense of the finest grid's."""
        here = self.descent.here
        self.lowest = min(self.lowest, here.finest)
        rise = _RISE_BY_GAIN * self.descent.gain + _RISE_BY_SPREAD * here.spread + _RISE_BY_SIZE * abs(here.finest)
        return self.function.penalty is None and here.finest > self.lowest + rise

    def resting(self) -> Tensor:
        """+1 for an entry that rests just above a kink, −1 for one just below, and otherwise 0."""
        variables, point = self.variables, self.descent.point
        if variables.kinks is None or variables.box is None:
            return torch.zeros_like(point)
        inside = (variables.kinks > variables.box[0]) & (variables.kinks < variables.box[1])
        above, below = (inside & ((point - variables.kinks).abs() < 2 * variables.clearance_at(point))).double()
        return above - below

    def _find_kinks(self, point: Tensor | None = None, sides: Tensor | None = None) -> bool:
        """Hold each entry of the point between the kinks next to it. The answer is whether any is new."""
        variables, descent, search = self.variables, self.descent, Kinks(self.objective)
        if not search.methods or variables.box is None:
            return False
        point, sides = descent.point if point is None else point, self.resting() if sides is None else sides
        known = variables.kinks
        variables.kinks = kinks = search.around(point, torch.where(sides != 0, sides, -descent.here.gradient))
        if not (point := variables.project(point)).equal(descent.point):
            descent.settle(point, self.function.require(point))
        if kinks is None or known is None:
            return kinks is not None
        return bool((kinks.isfinite() & ~kinks.isclose(known, variables.clearance, 0)).any())
