"""A policy on recorded scenarios, which it could learn by heart.

The held-out paths are scenarios that training never sees. The best point on them is kept, and training stops once they
have shown no gain for as many steps again as it took to reach it.
"""

import math
import operator

from torch import Tensor

from malgpro.optimise.base import Monitor, Optimiser, Verdict, require_bounded
from malgpro.optimise.objective import Objective
from malgpro.optimise.policy.holdout import CHECKS_PER_DOUBLING
from malgpro.optimise.policy.optimiser import PolicyGradient
from malgpro.optimise.settings import FEASIBLE

_FIRST_CHECK = 4  # A few scenarios are learnt within a few steps.
_FEWEST_STEPS = 128  # The rate takes some to warm up, and a network some to find its features.


class EarlyStopping(PolicyGradient):
    STATE = (*PolicyGradient.STATE, "best_count")

    def __init__(self, objective: Objective, monitor: Monitor) -> None:
        super().__init__(objective, monitor)
        self.due, self.best_count = _FIRST_CHECK, 0

    def warm_start(self, point: Tensor, multipliers: Tensor | None, previous: Optimiser | None = None) -> None:
        super().warm_start(point, multipliers, previous)
        self.best_count = self.count

    def _check(self) -> Verdict | None:
        holdout, here = self.holdout, self.holdout.estimate(require_bounded(self.point))
        self.due = round(self.due * 2 ** (1 / CHECKS_PER_DOUBLING))
        if not here.finite:
            return self._retreat(holdout.best)
        if holdout.offer(self.point, here)[0] >= 0:
            self.best_count = self.count
        holdout.progress(here)
        self.units.adapt(self.point, here.spread)
        if (verdict := self._feasibility(here)) is not None or self.unmet[-1] > FEASIBLE / 2:
            return verdict
        assert holdout.best_mark is not None
        progress, scale = holdout.fall(holdout.marks[0], holdout.best_mark)[0], self._scale(here)
        if self.count < _FEWEST_STEPS or (progress > self._tolerance() * scale and self.count < 2 * self.best_count):
            return None
        if not self.objective.layout.count:  # The multipliers belong to the last point.
            self.point = holdout.best
        error = abs(progress) + self._optimism() / 2
        return Verdict("converged", "", error / scale, error, scale)

    def _optimism(self) -> float:
        """How much better the policy does on its own scenarios than on the others.

        By Akaike's argument, half of that is what the optimum for unlimited data would gain over it. The two sets also
        differ by chance, which the start's costs take out if they move with the policy's.
        """
        objective, points = self.objective, (self.variables.start, self.point)
        samples = self.holdout.sample, objective.sample(len(objective.model.scenarios or ()), 0)
        by_chance, gap = (
            operator.sub(*(objective.estimate(point, sample, self.multipliers, False).value for sample in samples))
            for point in points
        )
        return max(0.0, min(gap, gap - by_chance if math.isfinite(by_chance) else gap))
