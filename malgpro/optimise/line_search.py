"""A line search that backs off from a step that blows up, and that trusts gradients where costs cannot be trusted."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from malgpro.errors import NumericalError
from malgpro.optimise.base import UNBOUNDED
from malgpro.optimise.objective import Estimate
from malgpro.solvers.base import Estimator

_RETREATS = 16


class Trial(NamedTuple):
    point: Tensor
    estimate: Estimate


def search(
    start: Trial,
    direction: Tensor,
    evaluate: Callable[[Tensor], Estimate],
    project: Callable[[Tensor], Tensor],
    estimator: Estimator,
    rounding: float,
) -> Trial | None:
    """A point along `direction` that meets Wolfe's conditions, else the best that descends, else None."""
    here, best = start.estimate, None
    low, high, length, retreats = 0.0, math.inf, 1.0, 0
    while retreats < (_RETREATS if best is None else 4):
        point = project(start.point + length * direction)
        step = point - start.point
        before = float(here.gradient @ step)
        if not before < 0 or (best is not None and (point - best.point).norm() < 0.01 * step.norm()):
            break
        there = evaluate(point)
        after, rise = float(there.gradient @ step), there.value - here.value
        # The slopes at both ends show a descent even when the costs cannot (Hager and Zhang's condition).
        descends = there.finite and (
            (estimator.pathwise and rise <= 1e-4 * before)
            or (after <= -0.8 * before and rise <= _slack(here, there, estimator, rounding))
        )
        if descends and after >= 0.9 * before:
            return Trial(point, there)
        if descends:
            best, low = Trial(point, there), length
        else:
            high = length
        if high == math.inf:
            length *= max(4.0, min(length, 1e4))
            if length > 1e40:
                raise NumericalError(UNBOUNDED)
            continue
        retreats += 1
        if low > 0:
            length = math.sqrt(low * high)
        else:
            secant = before / (before - after) if there.finite and after > 0 else 0.1
            length *= min(0.5, max(secant, 0.1 / retreats**2))
    if best is not None and abs(best.estimate.value) > 1e100 > abs(here.value):
        raise NumericalError(UNBOUNDED)
    return best


def difference_error(one: Estimate, other: Estimate) -> float:
    """The standard error of the difference of two values on one sample."""
    lanes = one.lanes - other.lanes
    return float(lanes.std()) / math.sqrt(len(lanes)) if len(lanes) > 1 else 0.0


def _slack(here: Estimate, there: Estimate, estimator: Estimator, rounding: float) -> float:
    """How far the sample's cost may rise in a good step. Only a pathwise gradient is that cost's derivative."""
    slack = 1e3 * rounding * (abs(here.value) + here.spread)
    if estimator.pathwise:
        return slack
    if estimator.unbiased:
        return slack + min(5 * difference_error(here, there) + 0.1 * here.spread, here.spread)
    return slack + here.spread + 0.1 * abs(here.value)
