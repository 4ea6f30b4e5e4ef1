"""Sample size: how many paths to use, and how much error to accept when more would be expensive."""

import math
from typing import NamedTuple

from malgpro import checks
from malgpro.optimise.objective import Estimate
from malgpro.optimise.settings import ACCEPTABLE, Settings

_FEWEST_PATHS = 16  # Fewer leave no replicates to measure noise by.
_EXACT_PATHS = 32  # For a gradient without noise. They still give the objective roughly.
_ROUNDING = 1e-10  # Of the objective's size. A wrong guess only costs one sample that is too small.
_RELAXED = 1e-2  # The default tolerance on an expensive sample, where 0.1% would need 100 times the paths.
_NEARLY_RELAXED = 2.5e-3  # At half of that size, where one more doubling would cost as much as all before it.
_NEAR_LIMIT = 0.25  # From this share of the limit on, the growth that is left could at best halve the noise.


class Effort(NamedTuple):
    """The default budget. Its times come from a formula that is the same for every engine and machine."""

    seconds: float  # A sample whose gradient takes this long is expensive.
    growth: int  # The largest sample is this many times larger.


class SampleSize:
    STATE = ("paths",)

    def __init__(self, settings: Settings, nanoseconds: float, effort: Effort) -> None:
        """`nanoseconds` is the cost of one path's gradient."""
        self.settings, self.paths = settings, max(settings.batch_size, _FEWEST_PATHS)
        self.expensive = max(self.paths, 2 ** round(math.log2(1e9 * effort.seconds / nanoseconds)))
        self.limit = min(checks.MAX_PATHS, effort.growth * self.expensive)
        if settings.max_batch_size is not None:
            self.expensive = self.limit = max(self.paths, settings.max_batch_size)

    @property
    def tolerance(self) -> float:
        """The error that counts as converged at this size. Only the default relaxes."""
        if self.settings.tolerance is not None:
            return self.settings.aim
        if self.paths < self.expensive:
            nearly = self.settings.max_batch_size is None and 2 * self.paths >= self.expensive
            return _NEARLY_RELAXED if nearly else self.settings.aim
        return _RELAXED if self.paths < _NEAR_LIMIT * self.limit else ACCEPTABLE

    @property
    def exhausted(self) -> bool:
        return self.paths >= self.limit

    def shrink(self, estimate: Estimate) -> bool:
        """If the replicates agree, as they do without noise, or for antithetic paths of a linear-quadratic problem."""
        noise = float(estimate.deviations.norm() + estimate.errors.norm()) if len(estimate.deviations) else math.inf
        exact = noise <= _ROUNDING * (abs(estimate.objective) + estimate.spread)
        if not exact or self.paths <= _EXACT_PATHS or self.settings.aim == 0:
            return False
        self.paths = _EXACT_PATHS
        return True

    def grow(self, factor: float) -> None:
        """By a power of two, which suits Sobol points. It pauses where the tolerance relaxes."""
        wanted = self.paths * 2 ** math.ceil(math.log2(factor))
        self.paths = min(wanted, self.expensive if self.paths < self.expensive else self.limit)
