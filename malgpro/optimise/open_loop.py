"""How moves of an open-loop control are scaled and measured, and how it passes a kink at zero."""

import math

import numpy as np
import torch
from torch import Tensor

from malgpro.optimise.curvature import design_curvature, local_curvature
from malgpro.optimise.descent import Descent
from malgpro.optimise.objective import Estimate
from malgpro.optimise.sampled import Sampled
from malgpro.optimise.variables import OpenLoopVariables
from malgpro.problems.sets import Box

SETTLED = 0.3  # A gradient or a step under this share of its own noise has nothing left to say.
_STALE = 150  # After this many steps the control has moved far enough for the curvature to be measured again.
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
            self._hold_signs()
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
        if descent.count % _STALE == _STALE - 1:
            self.measure()
            descent.count += 1

    def cross_kinks(self) -> bool:
        """Let entries that rest on a kink at zero cross it, where the slope on the far side leads away."""
        signs, point = self.variables.signs, self.descent.point
        if signs is None or not (resting := (signs != 0) & (point.abs() <= self.variables.margin)).any():
            return False
        crossing = resting & (self.function.probe(torch.where(resting, -point, point)).gradient * signs > 0)
        if crossing.any():
            self._set_signs(torch.where(crossing, -signs, signs))
        return bool(crossing.any())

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
        whole = max(diagonal @ point**2, _VANISHED * diagonal @ largest**2)
        plain = max(point[:count] @ point[:count], _VANISHED * largest[:count] @ largest[:count])
        sizes = np.append([whole, plain], np.maximum(point[count:] ** 2, _SLIGHT**2 * whole / diagonal[count:]))
        moved = np.append([diagonal @ squares, squares[:count].sum()], squares[count:])
        with np.errstate(divide="ignore"):
            return math.sqrt((moved / np.where(moved > 0, sizes, 1.0)).max())

    def _finest_worsens(self) -> bool:
        """Whether the extrapolated objective is falling at the expense of the finest grid's."""
        here = self.descent.here
        self.lowest = min(self.lowest, here.finest)
        rise = _RISE_BY_GAIN * self.descent.gain + _RISE_BY_SPREAD * here.spread + _RISE_BY_SIZE * abs(here.finest)
        return self.function.penalty is None and here.finest > self.lowest + rise

    def _hold_signs(self) -> None:
        """Find the components whose slope is discontinuous at zero, and hold each of their entries on its side."""
        variables, point, box = self.variables, self.descent.point, self.objective.model.constraint
        switches = any("u" in part.switches_on for part in self.objective.engine.system.structure.values())
        if not switches or type(box) not in (Box, type(None)):
            return
        above, below = (
            self.function.probe(
                variables.project(
                    torch.cat(
                        [point.new_full((variables.count,), sign * variables.margin), variables.designs.of(point)]
                    )
                )
            ).gradient
            for sign in (1, -1)
        )
        kinked = variables.values((above - below).abs() > self.descent.search.rounding * above.abs()).any(0)
        if isinstance(box, Box):
            kinked &= (box.low < 0) & (box.high > 0)
        if kinked.any():
            downhill = torch.where(point == 0, -self.descent.here.gradient, point)
            self._set_signs(
                torch.where(downhill < 0, -1, 1)
                * torch.cat([kinked.repeat(variables.table[0]).to(point), 0 * variables.designs.start])
            )

    def _set_signs(self, signs: Tensor) -> None:
        self.variables.signs = signs
        point = self.variables.project(self.descent.point)
        self.descent.settle(point, self.function.require(point))
