"""The derivative of the optimal objective in a problem's numbers.

By the envelope theorem it is that of the Lagrangian at the fixed control and multipliers, so nothing is solved again.
"""

import contextlib
import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro import checks
from malgpro.analysis.differences import Slope, slope, standard_error
from malgpro.analysis.lagrangian import Lagrangian
from malgpro.analysis.solved import settings_of
from malgpro.analysis.variation import Variation
from malgpro.controls.rules import Rules
from malgpro.engines.threads import session
from malgpro.errors import InputError
from malgpro.messages import warn
from malgpro.optimise.settings import SIGNIFICANT
from malgpro.problems.base import Problem
from malgpro.problems.validation import check_class
from malgpro.training.result import Result

_FEWEST_PATHS = 128  # Two rows for each sample's lanes.
_FEW_ENTRIES = 4  # Up to this many, two forward sweeps for each are quicker than compiling a backward one.
_SMALLEST_SIZE = 1e-3  # Of a tensor's largest entry: a smaller entry is moved as if it were this large.
_AGREEMENT = 1e-3  # Of the size of the terms, between the backward sweep and a difference.
_OUT_OF_RANGE = (ValueError, ArithmeticError, AssertionError)  # As for a volatility below zero.
_SAME_OBJECTIVE = 0.01  # Of the objective's scale, beyond its noise and the grid's error.


class Sensitivity(NamedTuple):
    """Floats for a float, and for a tensor two tensors of its shape."""

    value: float | Tensor
    stderr: float | Tensor


@session()
def sensitivities(
    problem: Problem, result: Result, names: str | Iterable[str], *, paths: int | None = None
) -> dict[str, Sensitivity]:
    """For each name, the derivative of the optimal objective in that number, with its standard error.

    Args:
        problem: The problem that was solved. It is not changed.
        result: Its solution.
        names: Attributes that are floats or tensors, such as "x0", "horizon" or "constraint.high". If one is also an
            argument of the problem's constructor, all that the constructor derives from it moves with it.
        paths: The number of fresh paths. The default depends on the cost of a path.

    >>> import malgpro
    >>> problem = malgpro.problems.Merton(premium=0.08, volatility=0.4)
    >>> found = sensitivities(problem, malgpro.solve(problem), ["premium", "rate"])
    >>> print(f"{found['premium'].value[0]:.2f} {found['rate'].value:.2f}")
    0.50 1.00
    """
    variations = variations_of(problem, names)
    settings = settings_of(problem, result)
    if isinstance(result.control, Rules):
        raise InputError(
            "sensitivities needs a control from a gradient solver. For one from DynamicProgramming, use "
            "value_function for the start, or Trainer.evaluate on the problem with a number changed."
        )
    if paths is not None:
        paths = checks.whole("paths", paths, _FEWEST_PATHS, checks.MAX_PATHS)
    lagrangian = Lagrangian(problem, result, settings, paths)
    _check_optimum(lagrangian, result)
    return {variation.name: _sensitivity(lagrangian, variation, result.accuracy or 0.0) for variation in variations}


def variations_of(problem: Problem, names: str | Iterable[str]) -> list[Variation]:
    """It refuses a name that is not that of a float or a tensor, which takes no fit to find out."""
    check_class(problem)
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f'names must list attributes by name, as in ["x0", "volatility"]; got {names!r}.')
    return [Variation(problem, str(name)) for name in dict.fromkeys(listed)]


def _check_optimum(lagrangian: Lagrangian, result: Result) -> None:
    noise = math.hypot(result.objective_stderr, float(standard_error(lagrangian.replicates)))
    allowed = _SAME_OBJECTIVE * (abs(result.objective) + lagrangian.spread) + result.discretisation_error
    allowed += 2 * SIGNIFICANT * noise
    if not abs(lagrangian.objective - result.objective) <= allowed:
        warn(
            f"The result's control gives this problem the objective {lagrangian.objective:.6g}, and not "
            f"{result.objective:.6g}. If the problem has changed since the fit, solve it again."
        )
    elif not abs(float(lagrangian.replicates.mean()) - lagrangian.objective) <= allowed:
        warn("The multipliers do not fit the constraints, so the sensitivities may be wrong. Use a smaller tolerance.")
    if not result.converged:
        warn("The fit did not converge, so these are the sensitivities of its control, and not of the optimum.")


def _sensitivity(lagrangian: Lagrangian, variation: Variation, accuracy: float) -> Sensitivity:
    """An error in the control or the multipliers is of first order here, so the fit's `accuracy` counts too."""
    finite = variation.value.isfinite()  # A bound that is absent stays absent.
    sizes = variation.value.abs().where(finite, 0.0)
    sizes = sizes.clamp(min=_SMALLEST_SIZE * float(sizes.max()) or 1.0) * finite
    found = _by_sweep(lagrangian, variation, sizes) if sizes.numel() > _FEW_ENTRIES else None
    value, stderr = _by_differences(lagrangian, variation, sizes) if found is None else found
    if not (value.any() or stderr.any()):
        _explain_zero(lagrangian, variation, sizes)
    stderr = torch.hypot(stderr, accuracy * value)
    return Sensitivity(*(part.item() if isinstance(variation.given, float) else part for part in (value, stderr)))


def _explain_zero(lagrangian: Lagrangian, variation: Variation, sizes: Tensor) -> None:
    start, noticed = f"{variation.name} does not affect the objective", True
    with contextlib.suppress(*_OUT_OF_RANGE):
        noticed = not sizes.any() or lagrangian.notices(variation(variation.value + _SMALLEST_SIZE * sizes))
    if not noticed:
        raise InputError(
            f"{start}: nothing in {lagrangian.model.name} uses it. If something was made of it when the problem was "
            'built, name that instead, as in "constraint.high", or pass it to the constructor under the same name.'
        )
    warn(f"{start} at this optimum, as with a limit that does not bind. Its sensitivity is 0.")


def _along(lagrangian: Lagrangian, variation: Variation, direction: Tensor) -> Slope:
    failures: list[Exception] = []

    def function(step: float) -> Tensor:
        if step == 0:
            return lagrangian.replicates
        try:
            return lagrangian(lagrangian.engine_for(variation(variation.value + step * direction)))
        except _OUT_OF_RANGE as failure:
            failures.append(failure)
            return lagrangian.replicates * math.nan

    # A longer horizon takes the grid's times across any step in the data.
    found = slope(function, lagrangian.discontinuous or variation.name == "horizon")
    if not math.isfinite(found.value):
        reason = failures[-1] if failures else "The objective is not finite there."
        raise InputError(f"{variation.name} cannot be moved either way, one entry at a time. {reason}")
    return found


def _by_differences(lagrangian: Lagrangian, variation: Variation, sizes: Tensor) -> tuple[Tensor, Tensor]:
    found, kinked = sizes.new_zeros(2, sizes.numel()), False
    for index, size in enumerate(sizes.flatten().tolist()):
        if size:
            direction = sizes.new_zeros(sizes.numel())
            direction[index] = size
            entry = _along(lagrangian, variation, direction.view_as(sizes))
            found[:, index], kinked = sizes.new_tensor([entry.value, entry.stderr]) / size, kinked or entry.kinked
    if kinked:
        warn(
            f"The optimum sits on a kink that moves with {variation.name}, so its sensitivity is only known to lie "
            "within value ± stderr. Solve again at two nearby values to find it."
        )
    return found[0].view_as(sizes), found[1].view_as(sizes)


def _by_sweep(lagrangian: Lagrangian, variation: Variation, sizes: Tensor) -> tuple[Tensor, Tensor] | None:
    """Backpropagation misses what passes through plain Python or the constructor. So one difference must confirm it."""
    try:
        replicates = lagrangian.gradient(variation.name, variation.value)
    except Exception:  # The problem may use the attribute in a way that only a constant allows.
        return None
    # Unequal weights of both signs, so that no symmetry cancels what is missed.
    direction = sizes * torch.arange(1, sizes.numel() + 1).to(sizes).square().sin().view_as(sizes)
    terms = (replicates * direction).flatten(1)
    predicted, measured = Slope(terms.sum(1)), _along(lagrangian, variation, direction)
    allowed = _AGREEMENT * float(terms.mean(0).norm()) + SIGNIFICANT * math.hypot(predicted.stderr, measured.stderr)
    if measured.kinked or not abs(predicted.value - measured.value) <= allowed:
        return None
    return replicates.mean(0), standard_error(replicates)
