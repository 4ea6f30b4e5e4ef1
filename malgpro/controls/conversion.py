"""Between a schedule's values on the grid and the many forms in which users give or get a control."""

import inspect
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from malgpro import checks
from malgpro.controls.fitted import unfitted
from malgpro.controls.policies import ModulePolicy, Policy
from malgpro.controls.schedules import PiecewiseConstant, PiecewiseLinear, Schedule
from malgpro.data.schedule import read_schedule
from malgpro.errors import InputError
from malgpro.problems.sets import Budget, ConstraintSet, project

TimeFunction = Callable[[Tensor], Tensor]


def from_steps(values: Tensor, horizon: float, constraint: ConstraintSet | Budget | None, linear: bool) -> Schedule:
    """The control that one value per step stands for: held, or read as a line through the step midpoints."""
    steps = len(values)
    if not linear or steps < 2:
        return PiecewiseConstant(values, horizon)
    ends = values[[0, -1]]
    if not isinstance(constraint, Budget):  # Level ends keep the integral exactly that of the steps.
        ends = project(constraint, 1.5 * ends - 0.5 * values[[1, -2]], horizon / steps)
    times = torch.arange(-0.5, steps + 1, dtype=torch.float64).clamp(0, steps) / steps * horizon
    return PiecewiseLinear(times, torch.cat([ends[:1], values, ends[1:]]))


def from_file(
    path: str | os.PathLike[str],
    horizon: float,
    k: int,
    constraint: ConstraintSet | Budget | None,
    linear: bool,
    names: Sequence[str] = (),
) -> Schedule:
    """The times in the file say how to read it: as step midpoints, as step starts, or as points from 0 to T."""
    times, values = read_schedule(path, k, names)
    step = horizon / len(times)
    starts = torch.arange(len(times), dtype=torch.float64) * step
    rounding = 0.05 * step  # A spreadsheet saves the digits that it shows.
    if (times - starts - step / 2).abs().max() <= rounding:
        return from_steps(values, horizon, constraint, linear)
    if (times - starts).abs().max() <= rounding:
        return PiecewiseConstant(values, horizon)
    if abs(times[0]) <= rounding and abs(times[-1] - horizon) <= rounding:
        return PiecewiseLinear([0.0, *times[1:-1].tolist(), horizon], values)
    raise InputError(
        f"{path} has {len(times)} rows from t={times[0]:g} to t={times[-1]:g}, which does not match the horizon "
        f"{horizon:g}. Give the starts or the midpoints of equal steps, or points from 0 to {horizon:g}."
    )


def interpret(
    control: object,
    horizon: float,
    k: int,
    constraint: ConstraintSet | Budget | None,
    linear: bool,
    names: Sequence[str] = (),
) -> Policy | TimeFunction:
    """Any control that a user may pass, as a policy or as a function from times (N,) to values (N, k).

    It has no record of a fit: a simulation applies the bounds of its own problem, at its own times. A file's
    columns may have the controls' `names`.
    """
    if isinstance(control, type):
        raise InputError(f"control is the class {control.__name__}; pass an object, as in LinearFeedback(problem).")
    if isinstance(control, str | os.PathLike):
        return from_file(control, horizon, k, constraint, linear, names)
    if not callable(control):
        control = PiecewiseConstant(control, horizon)
    made_for = getattr(control, "horizon", horizon)  # A policy that ignores t suits any horizon.
    if isinstance(control, Schedule | Policy) and made_for != math.inf and abs(made_for / horizon - 1) > 1e-6:
        raise InputError(f"The control was made for the horizon {control.horizon:g}; the problem's is {horizon:g}.")
    if isinstance(control, Policy):
        return unfitted(control)
    if isinstance(control, Schedule):
        if control.values.shape[1] != k:
            raise InputError(f"The control has shape {tuple(control.values.shape)}; expected (steps, {k}).")
        return unfitted(control)
    function = control
    signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    if sum(parameter.default is parameter.empty for parameter in signature.parameters.values()) > 1:
        return ModulePolicy(function, None)
    return lambda times: tabulate("The control", function, times, k)


def tabulate(name: str, function: Callable[[Tensor], Any], times: Tensor, k: int) -> Tensor:
    """A user's function of one time, at `times` (N,), as (N, k). It may use plain Python."""
    with torch.no_grad():
        try:
            values = torch.vmap(function)(times)
        except Exception:
            values = torch.stack([checks.array(f"{name} at t={t:g}", function(t)) for t in times])
    if values.shape[1:] != (k,) and (k > 1 or values.ndim > 1):
        raise InputError(f"{name} returned shape {tuple(values.shape[1:])}; expected ({k},).")
    return checks.array(name, values).reshape(-1, k)
