"""Stopping, for a feedback: a fresh sample has little left to gain.

Many parameters give the same policy, so the distance between points says nothing, and the cost is judged instead.
"""

import math

from torch import Tensor

from malgpro.messages import percent
from malgpro.optimise.base import Verdict
from malgpro.optimise.constraints import AugmentedLagrangian
from malgpro.optimise.descent import Descent
from malgpro.optimise.objective import difference_error
from malgpro.optimise.sampled import Sampled
from malgpro.optimise.settings import SIGNIFICANT

_STEPS = 20  # On one sample, after which a policy mostly fits its noise. With no preconditioner it gets twice that.
_CALM_STEPS = 3  # In a row, since one short quasi-Newton step is often followed by a long one.
_CALM = 0.005  # A step that promises less than this share of the gain, or of the tolerance, is calm.
_CALM_CONSTRAINED = 1e-5  # A stiff penalty turns a small error into a wrong multiplier; a pathwise gradient removes it.
_EXACT = 1e-3  # With no preconditioner a calm spell may precede a flat direction, so only this share of epsilon is.
_NEGLIGIBLE = 0.1  # Of the tolerance.
_SPREAD_SHARE, _SIZE_SHARE = 0.05, 1e-3  # An objective or improvement near zero gives way to the spread, or the size.
_CONSTRAINED_PATHS = 2048  # On fewer, a policy would meet constraints on means by fitting their noise.
_LEAST_GROWTH, _USUAL_GROWTH, _MOST_GROWTH = 2.0, 4.0, 8.0  # The usual one halves the noise in the constraints.
_NOISY_SAMPLES = 2  # Of the largest size, before giving up. One may be bad luck.


class GainTest:
    STATE = ("first", "noisy", "calm")

    def __init__(self, function: Sampled, descent: Descent, constraints: AugmentedLagrangian | None) -> None:
        self.function, self.descent, self.constraints = function, descent, constraints
        self.size, self.aim = function.size, function.objective.settings.aim
        if constraints:
            self.size.paths = max(self.size.paths, min(self.size.expensive, _CONSTRAINED_PATHS))
        self.first = math.nan  # The objective at the start.
        self.noisy = 0  # Samples of the largest size whose gain was mostly noise.
        self.calm = 0

    @property
    def scale(self) -> float:
        """What a gain is measured against: the objective or its improvement, whichever is smaller."""
        here = self.descent.here
        smaller = min(abs(here.objective), abs(self.first - here.objective))
        return max(smaller, _SPREAD_SHARE * here.spread or _SIZE_SHARE * abs(here.objective), 1e-300)

    def negligible(self) -> float:
        """A change in the objective that cannot matter."""
        return _NEGLIGIBLE * self.aim * self.scale

    def validate(self) -> float | None:
        """Try the last sample's gain on these fresh paths. If under half is real, the factor by which to grow."""
        descent, function, here, self.calm = self.descent, self.function, self.descent.here, 0
        if function.stream == 0:
            self.first = here.objective
        if descent.gain == 0:
            return None
        before = function.objective.estimate(descent.origin, function.sample, function.penalty, gradient=False)
        real = before.value - here.value
        if not before.finite or real - difference_error(before, here) > descent.gain / 2:
            return None
        if real < 0:
            descent.point = descent.origin
        self.noisy += self.size.exhausted
        # The gap between the claimed and the real gain falls as one over the number of paths.
        wanted = (self.size.tolerance or function.objective.epsilon) * self.scale
        return min(_MOST_GROWTH, max(_LEAST_GROWTH, (descent.gain - real) / wanted))

    def solved(self, direction: Tensor) -> bool:
        """Whether more steps on this sample would be wasted."""
        descent, objective = self.descent, self.function.objective
        promised = -float(descent.here.gradient @ direction) / 2
        share = _CALM_CONSTRAINED if self.constraints and descent.search.pathwise else _CALM
        self.calm = self.calm + 1 if promised <= share * max(descent.gain, self.size.tolerance * self.scale) else 0
        if objective.variables.table is None:
            return promised <= _EXACT * objective.epsilon * self.scale or descent.count >= 2 * _STEPS
        return promised <= 0 or descent.count >= _STEPS or min(self.calm, descent.count) >= _CALM_STEPS

    def review(self, direction: Tensor) -> Verdict | float:
        """A verdict on a solved sample, or the factor by which the next should grow."""
        descent, here, size = self.descent, self.descent.here, self.size
        # The gain on a sample overstates both what was left at its start and what fitting its noise has cost.
        error = gained = descent.gain / self.scale
        if self.constraints:
            at_stake = float(here.multipliers.abs() @ here.errors) / self.scale
            error = max(error, self.constraints.noise / SIGNIFICANT, at_stake / SIGNIFICANT)
        if self.function.stream > 0 and error <= size.tolerance and self.aim > 0:
            if descent.failures and -float(here.gradient @ direction) > size.tolerance * self.scale:
                return Verdict(
                    "stalled", "No step improves the objective, yet its gradient is not zero. Smooth any kink."
                )
            found = f"Fresh paths improved the objective by only {abs(descent.gain):.1g}"
            return Verdict("converged", f"{found}; about {percent(abs(error))} is left to gain.", abs(error))
        if self.noisy >= _NOISY_SAMPLES and self.aim > 0:
            return Verdict(
                "noise",
                f"The policy still fits the noise of {size.paths:,} paths, by up to {descent.gain:.2g} in the "
                "objective. Raise max_batch_size or tolerance, or use a policy with fewer parameters.",
                error,
            )
        self.noisy += size.exhausted and gained < error
        return _USUAL_GROWTH if gained < error else 1.0
