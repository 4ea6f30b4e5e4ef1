"""Step length: a search that backs off from a blow-up, and that trusts gradients where costs cannot be trusted."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from malgpro.errors import NumericalError
from malgpro.optimise.objective import Estimate, difference_error
from malgpro.optimise.quadratic import Map

_DECREASE, _FLATTENING = 1e-4, 0.9  # Wolfe's two constants, at their usual values for quasi-Newton steps.
_OVERSHOOT = 0.8  # On a parabola, an end slope below this share of the first still means a descent (Hager and Zhang).
_RETREATS, _REFINEMENTS = 16, 4  # Shortenings before giving up: with nothing in hand, and with a descent in hand.
_SAME_STEP = 0.01  # A trial within this share of the best one is not worth a simulation.
_LEAST_GROWTH, _MOST_GROWTH = 4.0, 1e4  # A short step grows by its own length, to cross many decades in a few trials.
_LEAST_CUT, _DEEP_CUT = 0.5, 0.1  # A retreat at least halves the step, and cuts deep if there is no slope to go by.
_ENDLESS_LENGTH, _ENDLESS = 1e40, 1e100  # No choice of units explains such a step, or such a point or objective.
_NOISE_ERRORS = 5  # An unbiased gradient's step may raise the sample's cost by this many standard errors,
_NOISE_SHARE = 0.1  # and by this share of its scale, since eight replicates can understate the error.
_UNBOUNDED = (
    "The iteration diverged: the objective keeps improving as the control grows, so the problem has no optimum. "
    "Check `sense` and the signs of the costs, or add a cost or a constraint on the control. "
    "If the dynamics are stiff, Euler's steps may be unstable instead: use a smaller dt."
)


class Trial(NamedTuple):
    point: Tensor
    estimate: Estimate


class LineSearch(NamedTuple):
    rounding: float  # The relative error that rounding leaves in a sum over paths and steps.
    pathwise: bool = True  # Whether the gradient is the derivative of the sample's own mean cost.
    unbiased: bool = True

    def __call__(
        self, start: Trial, direction: Tensor, evaluate: Callable[[Tensor], Estimate], project: Map
    ) -> Trial | None:
        """A point along `direction` that meets Wolfe's conditions, else the best that descends, else None."""
        here, best = start.estimate, None
        low, high, length, retreats = 0.0, math.inf, 1.0, 0
        while retreats < (_RETREATS if best is None else _REFINEMENTS):
            point = project(start.point + length * direction)
            step = point - start.point
            before = float(here.gradient @ step)
            if not before < 0 or (best is not None and (point - best.point).norm() < _SAME_STEP * step.norm()):
                break
            there = evaluate(point)
            after, rise = float(there.gradient @ step), there.value - here.value
            descends = there.finite and (
                (self.pathwise and rise <= _DECREASE * before)
                or (after <= -_OVERSHOOT * before and rise <= self._slack(here, there))
            )
            if descends and after >= _FLATTENING * before:
                return Trial(require_bounded(point), there)
            if descends:
                best, low = Trial(require_bounded(point), there), length
            else:
                high = length
            if high == math.inf:
                length *= max(_LEAST_GROWTH, min(length, _MOST_GROWTH))
                if length > _ENDLESS_LENGTH:
                    raise NumericalError(_UNBOUNDED)
                continue
            retreats += 1
            if low > 0:
                length = math.sqrt(low * high)
            else:
                secant = before / (before - after) if there.finite and after > 0 else _DEEP_CUT
                length *= min(_LEAST_CUT, max(secant, _DEEP_CUT / retreats**2))
        if best is not None and abs(best.estimate.value) > _ENDLESS > abs(here.value):
            raise NumericalError(_UNBOUNDED)
        return best

    def _slack(self, here: Estimate, there: Estimate) -> float:
        """How far the sample's cost may rise in a step that the slopes at its ends show to be good."""
        slack = self.rounding * (abs(here.value) + here.spread)
        if self.pathwise:
            return slack
        if self.unbiased:
            return slack + min(_NOISE_ERRORS * difference_error(here, there) + _NOISE_SHARE * here.spread, here.spread)
        return slack + here.spread + _NOISE_SHARE * abs(here.value)


def require_bounded(point: Tensor) -> Tensor:
    if not point.abs().max() < _ENDLESS:
        raise NumericalError(_UNBOUNDED)
    return point
