"""What a source of error is given, and what it reports."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from malgpro.optimise.base import Verdict
from malgpro.optimise.objective import Estimate
from malgpro.optimise.scale import constraint_scales
from malgpro.optimise.settings import FEASIBLE, SIGNIFICANT
from malgpro.training.approximation import Approximation
from malgpro.training.transcription import Transcription

_TOLERANCES, _FINEST, _COARSEST = 5, 1e-4, 5e-3  # The share of the objective that a source may leave, and its range.
_FEWEST_PATHS = 1024


class Answer:
    """An optimiser's point on one transcription."""

    def __init__(
        self, fit: Transcription, point: Tensor, multipliers: Tensor, latest: Estimate, verdict: Verdict
    ) -> None:
        self.fit, self.point, self.multipliers, self.latest, self.verdict = fit, point, multipliers, latest, verdict
        self.scale = verdict.scale or abs(latest.objective) + latest.spread or math.inf

    @property
    def allowed(self) -> float:
        """In the objective's units. There is no use in an error far below what noise or the optimiser leaves."""
        share = min(_COARSEST, max(_FINEST, self.fit.settings.aim * (_TOLERANCES if self.latest.noisy else 0.5)))
        left = self.verdict.error if self.verdict.status == "converged" else None
        return max(share * self.scale, left or 0.0)

    @functools.cached_property
    def constraint_scales(self) -> Tensor:
        return constraint_scales(self.fit.objective, self.point)

    def worsening(self, means: Tensor, change: Tensor, noise: Tensor) -> float:
        """What a `change` of the constraints, beyond its noise, does to the worst, as a multiple of what it may."""
        layout = self.fit.objective.layout
        if not layout.count:
            return 0.0
        worse = layout.violations(means + change) - layout.violations(means) - noise
        return max(0.0, float((worse / self.constraint_scales).max())) / (FEASIBLE / SIGNIFICANT)

    def affordable(self, seconds: float) -> int:
        """The paths whose gradient takes about this long, by a formula that is the same on every machine."""
        return 2 ** int(math.log2(max(_FEWEST_PATHS, 1e9 * seconds / self.fit.objective.nanoseconds)))


class Finding(NamedTuple):
    error: float | None  # In the objective's units.
    excess: float = 0.0  # Over 1, the source should be tightened,
    tighten: Callable[[], Approximation | None] = lambda: None  # by this, which gives None if it cannot be.
    objection: Verdict | None = None  # To convergence, if it is not tightened.
    remark: str = ""
    bias: float = 0.0  # The part of the error that is in the objective of this very control, or all if it is notable.
    doubtful: bool = False  # Whether the remark deserves a warning.
