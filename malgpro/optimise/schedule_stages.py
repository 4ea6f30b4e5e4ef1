"""When lr="auto" has found a schedule: its distance to the optimum is small relative to its size."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from malgpro.messages import percent
from malgpro.optimise.auto_step import AutoStep
from malgpro.optimise.base import ACCEPTABLE, Verdict
from malgpro.optimise.objective import Objective
from malgpro.optimise.quasi_newton import QuasiNewton
from malgpro.optimise.variables import OpenLoopVariables
from malgpro.problems.sets import Box

_MARGIN = 0.01  # A quasi-Newton step can understate the distance, so a stage is solved this far below the tolerance.
_ROUGH_STEPS = 20
_STALE = 150  # After this many steps, the curvature is measured again.


class ScheduleStages(AutoStep):
    STATE = (*AutoStep.STATE, "largest", "anchor_paths", "flattest", "lowest", "sides")
    DEAR_SECONDS = 0.1
    GROWTH = 32
    variables: OpenLoopVariables

    def __init__(self, objective: Objective, before_estimate: Callable[[], None]) -> None:
        super().__init__(objective, before_estimate)
        self.largest = torch.zeros_like(self.point)  # The largest point so far.
        self.anchor_paths = 0
        self.flattest = 0.0  # The largest inverse curvature so far.
        self.lowest = math.inf  # The stage's lowest objective on the finest grid.
        self.kinked = any("u" in part.switches_on for part in objective.engine.system.structure.values())

    @property
    def stiffness(self) -> Tensor:
        assert self.curvature is not None
        return self.curvature.flatten()

    @property
    def sides(self) -> Tensor | None:
        return self.variables.sides

    @sides.setter
    def sides(self, sides: Tensor | None) -> None:
        self.variables.sides = sides

    def open_stage(self) -> None:
        collapsed = self.rough and self.stream > 0 and self._signal() > 0.3 and bool(self.here.deviations.any())
        super().open_stage()
        if collapsed:  # The model would hold the point at the last sample's kinks, and pass that for convergence.
            self.flattest = 0.0
            self.measure_curvature()

    def measure_curvature(self) -> None:
        if self.kinked and self.curvature is None and type(self.objective.model.constraint) in (Box, type(None)):
            self._choose_sides()
        super().measure_curvature()

    def reopen(self) -> bool:
        """Let entries that rest on a kink at zero cross it, where the slope on the far side leads away."""
        if self.sides is None:
            return False
        resting = (self.sides != 0) & (self.point.abs() <= self.variables.margin)
        if not resting.any():
            return False
        crossing = resting & (self.evaluate(torch.where(resting, -self.point, self.point)).gradient * self.sides > 0)
        if crossing.any():
            self.sides = torch.where(crossing, -self.sides, self.sides)
            self.settle(self.variables.project(self.point))
        return bool(crossing.any())

    def precondition(self, gradients: Tensor) -> Tensor:
        return gradients / self.stiffness

    def step(self) -> Verdict | None:
        if self.point.norm() > self.largest.norm():
            self.largest = self.point
        self.flattest = max(self.flattest, self._reach())
        if self.fresh:
            self.lowest = math.inf
        elif self.count and self._exploiting():
            self.settle(self.point)
            self.measure_curvature()
        if self.count % _STALE == _STALE - 1:
            self.measure_curvature()
            self.count += 1
        return super().step()

    def solved(self, model: QuasiNewton, direction: Tensor) -> bool:
        distance, wanted = self._distance(direction), _MARGIN * self.aim
        if self.multipliers is not None:
            wanted = max(wanted, min(1e-3, _MARGIN * self.multipliers.unmet(self.here)))
        if distance <= wanted:
            return True
        if self.rough and self.count > 1 and self._signal() <= (3 if self.count >= _ROUGH_STEPS else 0.3):
            noise = self._relative(self._shifts(model, self.here.deviations))
            if self.count >= _ROUGH_STEPS or distance <= 0.3 * noise:
                return True
        # There is no use in solving a sample far beyond its own noise.
        return self.count > 1 and distance <= min(
            0.01, 0.05 * self._relative(self._shifts(model, self.here.deviations))
        )

    def review(self, model: QuasiNewton, direction: Tensor) -> Verdict | None:
        shifts = self._shifts(model, self.here.deviations)
        noise = self._relative(shifts)
        if self.anchor_paths:  # The last sample's answer is an independent check on the replicates.
            moved = self._relative(self.point - self.anchor)
            noise = max(noise, moved / math.sqrt(1 + self.paths / self.anchor_paths) / 1.5)
        distance, signal = self._distance(direction), self._signal()
        stuck = self.failures >= 2 and distance > max(self.allowed, noise, 1e-10) and signal > 3
        if self.rough and 0.5 < signal <= 3 and distance > _MARGIN * self.aim:  # Too few paths to smooth the kinks.
            noise = max(noise, 2 * ACCEPTABLE)
        if noise > 0.3 and self.here.spread > 0:  # An optimum at zero has no size, so the noise is judged by its cost.
            excess = float((shifts * self.here.deviations).sum().abs()) / 2
            if self.point.norm() <= 3 * shifts.norm() or excess < self.rounding * self.here.spread:
                share = min(1.0, math.sqrt(excess / self.here.spread) / noise)
                noise, distance = noise * share, distance * share
        if self.multipliers is not None:
            noise = max(noise, self.multipliers.noise(self.here))
        error = max(noise, distance)
        if self.anchor_paths and error <= self.allowed and self.aim > 0:
            return Verdict("converged", f"The control is within about {percent(error)} of this grid's optimum.")
        if self.anchor_paths and stuck:
            return Verdict(
                "stalled",
                "No step improves the objective, yet its gradient is not zero. A kink can do this, and so can an "
                "unbounded slope such as that of sqrt(x) near 0. Smooth it, as in sqrt(x + 1e-4).",
            )
        if self.anchor_paths >= self.limit / 2 and self.paths >= self.limit and self.aim > 0:
            return Verdict(
                "noise",
                f"Noise leaves an error of {percent(noise)} in the control at {self.paths:,} paths. "
                "Raise max_batch_size or tolerance, or use a larger dt.",
            )
        self.anchor, self.anchor_paths, self.gain = self.point, self.paths, 0.0
        self.next_stage(self.paths * min(16.0, max(2.0, (noise / (self.allowed or 1e-16)) ** 1.5)))
        return None

    def sensitivity(self, change: Tensor, deviations: Tensor) -> tuple[float, float]:
        """How far a change in the gradient moves the optimum, relative to its size, and what that is worth.

        The part that the noise in `deviations` explains is left out.
        """
        changes = torch.cat([change[None], deviations])
        shifts = self._shifts(self.model(), changes)
        moved = self._relative(shifts[0]) ** 2 - 4 * self._relative(shifts[1:]) ** 2
        return math.sqrt(moved) if 0 < moved < math.inf else 0.0, float(shifts[0] @ change) / 2

    def _choose_sides(self) -> None:
        """Find the components whose slope jumps at zero, and hold each of their entries on its present side."""
        above, below = (
            self.evaluate(self.variables.project(torch.full_like(self.point, sign * self.variables.margin))).gradient
            for sign in (1, -1)
        )
        jumps = ((above - below).abs() > 1e3 * self.rounding * above.abs()).view(self.variables.table).any(0)
        if isinstance(box := self.objective.model.constraint, Box):
            jumps &= (box.low < 0) & (box.high > 0)
        if jumps.any():
            downhill = torch.where(self.point == 0, -self.here.gradient, self.point)
            self.sides = torch.where(downhill < 0, -1, 1) * jumps.repeat(self.variables.grid.steps).to(self.point)
            self.settle(self.variables.project(self.point))

    def _distance(self, direction: Tensor) -> float:
        """The quasi-Newton step, checked by a gradient step as long as the flattest direction seen would need."""
        reach = _MARGIN * self._reach()
        if self.rough and (signal := self._signal()) > 0.5:
            reach = max(reach, 0.1 * self.flattest * (1 - 0.5 / signal))
        cautious = self.variables.project(self.point - reach * self.precondition(self.here.gradient))
        return max(self._relative(direction), self._relative(cautious - self.point))

    def _signal(self) -> float:
        """The size of the projected gradient, as a multiple of its noise."""
        gradient, noise = self.variables.projected(self.point, self.here.gradient), self.here.deviations
        signal, variance = (float((part.square() / self.stiffness).sum()) for part in (gradient, noise))
        return math.sqrt(signal / variance) if variance > 0 else math.inf

    def _reach(self) -> float:
        if not len(self.steps):
            return self.scale
        return float((self.steps.square() @ self.stiffness / (self.steps * self.changes).sum(1)).max())

    def _exploiting(self) -> bool:
        """Whether the extrapolated objective is falling at the expense of the finest grid's."""
        here = self.here
        self.lowest = min(self.lowest, here.plain)
        allowance = 0.02 * self.gain + 0.1 * here.spread + 1e-3 * abs(here.plain)
        return self.abandon_extrapolation(here, self.multipliers is None and here.plain > self.lowest + allowance)

    def _shifts(self, model: QuasiNewton, changes: Tensor) -> Tensor:
        """How far each of these changes in the gradient would move the optimum."""
        if self.objective.model.constraint is not None or self.sides is not None:
            metric = self.scale / self.stiffness
            target = self.point - metric * self.here.gradient
            changes = (self.variables.project(target) - self.variables.project(target - metric * changes)) / metric
        return model.solve(changes)

    def _relative(self, moves: Tensor) -> float:
        """Their joint size relative to the point: plainly, and weighted by curvature so that no component hides."""
        ratios = []
        for weights in (1.0, self.stiffness):
            size, largest, move = (float((weights * part.square()).sum()) for part in (self.point, self.largest, moves))
            size = max(size, 1e-12 * largest)
            ratios.append(math.sqrt(move / size) if size > 0 else math.inf if move > 0 else 0.0)
        return max(ratios)
