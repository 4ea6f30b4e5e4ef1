"""What smoothing costs: the gap between the smoothed and the exact model, on common noise."""

import functools
import math

import torch
from torch import Tensor

from malgpro.inspection.widths import Spread, first_smoothing, is_resolved, measure, narrowed
from malgpro.optimise.base import Verdict
from malgpro.optimise.objective import Estimate, Objective, standard_error
from malgpro.optimise.settings import SIGNIFICANT, Stream
from malgpro.sde.system import System
from malgpro.smoothing.bounds import SoftBounds
from malgpro.training.approximation import Approximation
from malgpro.training.sources.base import Answer, Finding

_FIRST_PATHS, _GROWTH, _SECONDS = 8192, 4, 1.0  # The sample grows until the gap is clear, or would take this long.
_SHRINKING = 0.2  # What each tightening leaves of the soft bounds, and of the floor on rates.
_MOST_TIGHTENINGS = 12  # By then a width that no noise covers has shrunk by a factor of 10¹⁰.
_UNSETTLED = Verdict(
    "biased",
    "The smoothed problem that the fit solves still differs from the exact one, so the control may rest on the edge "
    "of a discontinuity. Move that threshold by a small margin, or smooth it yourself with torch.sigmoid.",
)


class Smoothed:
    """`tightenings` counts those so far, and `last_gain` is what the last one gained on the exact model, if known."""

    def __init__(self, answer: Answer, tightenings: int, last_gain: float | None) -> None:
        self.answer, self.fit, self.tightenings, self.last_gain = answer, answer.fit, tightenings, last_gain
        self.smoothing, self.soft_bounds = self.fit.approximation.smoothing, self.fit.approximation.soft_bounds
        self.has_widths = self.smoothing is not None and bool(self.smoothing.widths.any())
        self.present = self.has_widths or self.soft_bounds is not None or self.fit.model.controlled_rates

    @functools.cached_property
    def spread(self) -> Spread:
        assert self.smoothing is not None
        return measure(self.fit.exact.engine.system, self.fit.paths(self.answer.point), self.smoothing)

    @property
    def resolved(self) -> bool:
        """Whether the noise is far wider than every width. Only then is the gap alone a fair measure."""
        covered = self.smoothing is None or not self.has_widths or is_resolved(self.smoothing, self.spread)
        return covered and self.soft_bounds is None

    def finding(self) -> Finding:
        answer, fit = self.answer, self.fit
        if not self.present:
            return Finding(0.0)
        if not (self.resolved or self.tightenings):
            return Finding(math.inf, math.inf, self.tightened)
        paths = _FIRST_PATHS if answer.latest.noisy else 16
        while True:
            true, seen = (self._estimate(objective, answer.point, paths) for objective in (fit.exact, fit.objective))
            gap, noise = abs(true.value - seen.value), standard_error(true.lanes - seen.lanes)
            clear = SIGNIFICANT * noise <= max(answer.allowed, gap - answer.allowed)
            if clear or _GROWTH * paths > answer.affordable(_SECONDS):
                break
            paths *= _GROWTH
        if self.last_gain is None and not self.resolved:
            before = self._estimate(fit.exact, fit.variables.start, paths)
            self.last_gain = max(0.0, abs(before.value - true.value) - standard_error(before.lanes - true.lanes))
        # Each tightening gains a share of what the one before it did.
        more = 0.0 if self.resolved else (self.last_gain or 0.0) * _SHRINKING / (1 - _SHRINKING)
        errors = 2 * torch.hypot(true.errors, seen.errors)
        worse = answer.worsening(answer.latest.means, true.means - seen.means, errors)
        return Finding(gap + more, max((gap + more - 2 * noise) / answer.allowed, worse), self.tightened, _UNSETTLED)

    def tightened(self) -> Approximation | None:
        if self.tightenings >= _MOST_TIGHTENINGS:
            return None
        smoothing, soft_bounds = self.smoothing, self.soft_bounds
        if smoothing is not None:
            smoothing = narrowed(smoothing, self.spread, soft_bounds is None) if self.has_widths else smoothing
            smoothing = smoothing._replace(floor=_SHRINKING * smoothing.floor)
        soft_bounds = soft_bounds and SoftBounds(*(_SHRINKING * part for part in soft_bounds))
        return self.fit.approximation._replace(smoothing=smoothing, soft_bounds=soft_bounds)

    def widened(self) -> Approximation:
        """Wide enough to be felt from where the paths now are."""
        assert self.smoothing is not None
        exact = System(self.fit.model.smoothed(None), self.fit.variables.policy)
        found = first_smoothing(exact, self.fit.paths(self.answer.point))
        same = found.widths.shape == self.smoothing.widths.shape
        return self.fit.approximation._replace(smoothing=(found if same else self.smoothing).widened())

    def _estimate(self, objective: Objective, point: Tensor, paths: int) -> Estimate:
        sample = objective.sample(paths, Stream.PILOT + 1)
        return objective.estimate(point, sample, self.answer.multipliers, gradient=False)
