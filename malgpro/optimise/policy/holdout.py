"""A policy's progress, on paths that it is not trained on.

What is left to gain falls about as one over the number of steps, so it is about what the second half of them gained.
"""

import math

from torch import Tensor

from malgpro.optimise.objective import Estimate, Objective, standard_error
from malgpro.optimise.policy.multipliers import Multipliers
from malgpro.optimise.settings import Stream
from malgpro.problems.scenarios import Part

CHECKS_PER_DOUBLING = 3
_HOLDOUT = Stream.GRADIENT - 1  # The last of the training streams, which no fit reaches.

Mark = tuple[Tensor, Tensor]  # The replicates of a point's objective, and the means of its constraints.


class Holdout:
    STATE = ("marks", "best", "best_mark")

    def __init__(self, objective: Objective, multipliers: Multipliers, paths: int) -> None:
        self.objective, self.multipliers = objective, multipliers
        self.marks: list[Mark] = []  # The best at each of the last checks.
        self.best = objective.variables.start
        self.best_mark: Mark | None = None
        self.sample = objective.sample(paths, _HOLDOUT, keep=True, part=Part.VALIDATION)

    def estimate(self, point: Tensor) -> Estimate:
        return self.objective.estimate(point, self.sample, self.multipliers.values, gradient=False)

    def fall(self, before: Mark, after: Mark) -> tuple[float, float]:
        """Of the augmented Lagrangian at today's multipliers, and its standard error."""
        falls = before[0] - after[0] + self.multipliers.penalty(before[1]) - self.multipliers.penalty(after[1])
        return float(falls.mean()), standard_error(falls)

    def offer(self, point: Tensor, here: Estimate) -> tuple[float, float]:
        """The gain over the best so far, and its standard error. If there is any, this point becomes the best."""
        if not here.finite:
            return -math.inf, 0.0
        gain, noise = (0.0, 0.0) if self.best_mark is None else self.fall(self.best_mark, mark(here))
        if gain >= 0:
            self.best, self.best_mark = point, mark(here)
        return gain, noise

    def progress(self, here: Estimate) -> float:
        """At each check: what has been gained since half as many steps, or lost, with its noise."""
        self.marks = [*self.marks[-CHECKS_PER_DOUBLING:], self.best_mark or mark(here)]
        if len(self.marks) <= CHECKS_PER_DOUBLING or not here.finite:
            return math.inf
        return math.hypot(*self.fall(self.marks[0], mark(here)))


def mark(estimate: Estimate) -> Mark:
    return estimate.lanes - estimate.multipliers @ estimate.means, estimate.means
