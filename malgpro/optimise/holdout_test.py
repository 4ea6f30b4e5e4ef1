"""Stopping, for noisy steps: the cost on held-out paths has almost stopped falling.

What is left to gain falls about as one over the number of steps, so it is about what the second half of them gained.
"""

import math

from torch import Tensor

from malgpro.optimise.objective import Estimate, Objective
from malgpro.optimise.settings import ACCEPTABLE, AIM, SIGNIFICANT, Stream

_NETWORK_AIM = 2e-3  # The default tolerance for a network, whose last tenth of a percent would double the fit.
_FIRST_CHECK, _CHECKS_PER_DOUBLING = 32, 3
_PATIENCE = 128  # Beyond this many steps, the default tolerance grows with their square.
_PATHS_PER_BATCH = 32  # A check then costs about as much as five steps. On fewer, its noise would prolong the fit.
_SMOOTHER = 4  # Two linear policies differ far less from path to path, so they need this many times fewer.
_HOLDOUT = Stream.GRADIENT - 1  # The last of the training streams, which no fit reaches.
_GAIN_SHARE = 5  # An objective counts for at most this many times its improvement, or a constant in it would hide all.
_SPREAD_SHARE, _SIZE_SHARE = (
    0.05,
    1e-3,
)  # One near zero gives way to the spread of the costs, or without noise its size.


class HoldoutTest:
    STATE = ("first", "lanes", "due", "best", "best_lanes")

    def __init__(self, objective: Objective, batch: int) -> None:
        self.objective, self.tolerance_given = objective, objective.settings.tolerance
        network = bool(objective.variables.policy and objective.variables.policy.shared())
        self.sample = objective.sample(_PATHS_PER_BATCH * batch // (1 if network else _SMOOTHER), _HOLDOUT, keep=True)
        self.aim = _NETWORK_AIM if network else AIM
        self.first = math.nan  # The objective at the start.
        self.lanes: list[Tensor] = []  # The replicates of the cost at each check.
        self.due = _FIRST_CHECK
        self.best = self.best_lanes = objective.variables.start

    def tolerance(self, steps: int) -> float:
        if self.tolerance_given is not None:
            return self.tolerance_given
        return min(ACCEPTABLE, _NETWORK_AIM * (steps / _PATIENCE) ** 2) if steps > _PATIENCE else self.aim

    def begin(self, point: Tensor) -> Estimate:
        estimate = self.estimate(point)
        self.first, self.best, self.best_lanes = estimate.value, point, estimate.lanes
        return estimate

    def estimate(self, point: Tensor) -> Estimate:
        return self.objective.estimate(point, self.sample, gradient=False)

    def worse(self, point: Tensor, here: Estimate) -> bool:
        """Whether `point` is clearly worse than the best so far. If it is better, it becomes the best."""
        gain, noise = _difference(self.best_lanes, here.lanes)
        if here.finite and not gain < 0:
            self.best, self.best_lanes = point, here.lanes
        return not here.finite or -gain > SIGNIFICANT * noise + self.aim * self._scale(here)

    def error(self, here: Estimate) -> float:
        """After a check: what is left to gain, relative to the objective."""
        self.lanes = [*self.lanes[-_CHECKS_PER_DOUBLING:], self.best_lanes]
        self.due = round(self.due * 2 ** (1 / _CHECKS_PER_DOUBLING))
        if len(self.lanes) <= _CHECKS_PER_DOUBLING or not here.finite:
            return math.inf
        gain, noise = _difference(self.lanes[0], here.lanes)
        return math.hypot(gain, noise) / self._scale(here)

    def _scale(self, here: Estimate) -> float:
        smaller = min(abs(here.value), _GAIN_SHARE * abs(self.first - here.value))
        return max(smaller, _SPREAD_SHARE * here.spread or _SIZE_SHARE * max(abs(self.first), abs(here.value)), 1e-300)


def _difference(before: Tensor, after: Tensor) -> tuple[float, float]:
    """The fall of the mean, and its standard error."""
    falls = before - after
    return float(falls.mean()), float(falls.std()) / math.sqrt(len(falls))
