"""Whether the methods that a model runs still mean what the user wrote."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from malgpro.errors import InputError
from malgpro.frontend.adaptation import Adapted
from malgpro.frontend.arrays import Table
from malgpro.inspection.watching import outside_numbers
from malgpro.messages import listed
from malgpro.problems.base import ARGUMENTS, Problem, defines
from malgpro.problems.bounds import own_limits
from malgpro.sde.model import Model
from malgpro.sde.system import System
from malgpro.smoothing.indicators import margins

_TOLERANCE = 1e-5  # Code as written may compute in float32.
_NUDGE, _NUDGES = 1e-6, 8  # How far, and in how many directions, arguments are moved to see what float32 can do.
_SHARP, _CLEAR = 1e-9, 1e-6  # With the first share of its width, an indicator is exact beyond the second.


class Points(NamedTuple):
    t: Tensor
    x: Tensor
    u: Tensor
    end: Tensor  # Final states.


def is_translated(model: Model) -> bool:
    """Whether any method is run with help, or smoothed."""
    helped = any(isinstance(value, Adapted) for value in vars(model.problem).values())
    return helped or bool(model.smoothing and model.smoothing.comparisons)


def reads_mode(system: System) -> bool:
    """Whether the methods may run other operations with autograd than without it."""
    digests = set()
    for enabled in (False, True):
        with torch.set_grad_enabled(enabled):
            digests.add(outside_numbers(system, system.model.time, system.model.start))
    return len(digests) > 1 or None in digests


def check_modes(system: System, points: Points) -> None:
    """Values are found without autograd and derivatives with it, so a method must not tell the two apart."""
    t, x, u = (torch.cat([part, part]) for part in points[:3])
    u[len(points.t) :] += 0.1 * (1 + points[2].abs())  # A control of zero would hide a factor.
    for method, function in system.functions.items() if len(t) else ():
        values = []
        for enabled in (False, True):
            with torch.set_grad_enabled(enabled):
                values.append(torch.vmap(function)(t, x, u).detach().double())
        if _differs(*values).any():
            raise InputError(
                f"{system.label(method)} gives another result when torch.is_grad_enabled(), so it has no one meaning. "
                "Make it a function of its arguments alone."
            )


def check_methods(model: Model, points: Points) -> None:
    """Raises InputError where a method, as the model runs it, differs from the method as it is written."""
    plain = _as_written(model)
    z = torch.linspace(-1.5, 1, len(points.t)).to(points.t)[:, None].expand(-1, model.sources)
    given = points._asdict() | {"z": z}
    if model.disturbance is not None:  # The last stage is one before the horizon.
        given |= {
            "t": points.t.clamp(max=model.time + model.horizon - 1),
            "w": model.tensor(model.disturbance.examples[: len(z)]),
        }
    for method in plain._METHODS:
        arguments = [points.end] if ARGUMENTS[method] == "x" else [given[name] for name in ARGUMENTS[method]]
        if defines(plain, method) and len(arguments[0]):
            _check_help(model, plain, method, arguments)
            if model.smoothing is not None and method in model.smoothing.comparisons:
                _check_smoothing(model, method, arguments)


def _check_help(model: Model, plain: Problem, method: str, arguments: list[Tensor]) -> None:
    @torch.no_grad()
    def run(arguments: Sequence[Tensor]) -> Tensor:
        values = torch.vmap(lambda *point: _call(model.problem, method, point))(*arguments)
        return values.reshape(len(values), -1).to("cpu", torch.float64)

    ours = run(arguments)
    with warnings.catch_warnings(), torch.enable_grad(), _Evaluating():
        warnings.simplefilter("ignore")  # Of NumPy's and PyTorch's, about the forms that need help.
        points = zip(*arguments, strict=True)
        written = torch.stack([_plain_value(plain, method, point, ours.shape[1]) for point in points])
    if not (wrong := _differs(ours, written)).any():
        return
    random, around = np.random.default_rng(0), [ours]
    for _ in range(_NUDGES):
        moved = [x + _NUDGE * (1 + x.abs()) * x.new_tensor(random.choice([-1, 1], x.shape)) for x in arguments]
        if ARGUMENTS[method][0] == "t":
            moved[0] = moved[0].clamp(arguments[0].min(), arguments[0].max())
        with contextlib.suppress(IndexError):  # It has moved off the end of a table.
            around.append(run(moved))
    wrong &= (ours - written).abs() > 2 * (torch.stack(around) - ours).abs().nan_to_num(0.0).amax(0)
    for place in wrong.any(1).nonzero().flatten().tolist():
        point = "; ".join(f"{name} = {listed(x[place])}" for name, x in zip(ARGUMENTS[method], arguments, strict=True))
        raise InputError(
            f"{model.name}.{method} gives {listed(written[place])} as it is written, but {listed(ours[place])} when it "
            f"is run on many paths at once (at {point}). Write it with torch operations on tensors of the state's "
            "dtype, join entries with torch.stack, and let it depend on nothing that changes between calls."
        )


@torch.no_grad()
def _check_smoothing(model: Model, method: str, arguments: list[Tensor]) -> None:
    assert model.smoothing is not None
    function, widths = getattr(model.problem, method), model.smoothing.widths
    sharp = model.smoothed(model.smoothing._replace(widths=_SHARP * widths))

    def both(*point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        nearest = torch.cat([part.signed.flatten() for part in margins(function, *point)]).abs().amin()
        return model.tensor(function(*point)).flatten(), sharp.call(method, *point).flatten(), nearest

    exact, smooth, nearest = torch.vmap(both)(*arguments)
    if _differs(smooth, exact)[nearest > _CLEAR * widths.max()].any():
        raise InputError(
            f"{model.name}.{method} has an indicator that cannot be smoothed. Combine comparisons with &, |, ~ and "
            "torch.where, and turn them into numbers with .double()."
        )


def _differs(ours: Tensor, theirs: Tensor) -> Tensor:
    """Between (points, ...). A value that is not a number stops a fit by itself."""
    counted = ours.isfinite() & theirs.isfinite()
    size = torch.where(counted, theirs.abs(), 0.0)
    return counted & ((ours - theirs).abs() > _TOLERANCE * (size + size.mean(0)))


def _as_written(model: Model) -> Problem:
    """The model's copy of the problem, with its present designs, and with no help."""
    plain = object.__new__(type(model.problem))
    for key, value in vars(model.problem).items():
        if not isinstance(value, Adapted | Table):
            vars(plain)[key] = value
        elif key in vars(model.original):
            vars(plain)[key] = vars(model.original)[key]
    return plain


def _call(problem: Problem, method: str, point: Sequence[Tensor]) -> Any:
    return torch.cat(own_limits(problem, *point)) if method == "control_bounds" else getattr(problem, method)(*point)


def _plain_value(problem: Problem, method: str, point: Sequence[Tensor], size: int) -> Tensor:
    """Flat, or NaN where plain PyTorch cannot run the method, as with a float32 matrix."""
    try:
        return torch.tensor(_numbers(_call(problem, method, [x.clone() for x in point])), dtype=torch.float64).expand(
            size
        )
    except Exception:
        return torch.full((size,), torch.nan, dtype=torch.float64)


def _numbers(value: Any) -> list[float]:
    if isinstance(value, list | tuple):
        return [number for item in value for number in _numbers(item)]
    return np.ravel(value.tolist() if isinstance(value, Tensor) else value).tolist()


class _Evaluating(TorchFunctionMode):
    """Layers act as after `.eval()`, which is their documented meaning, and leaves their statistics alone."""

    def __torch_function__(self, func: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        return func(*args, **kwargs | {"training": False} if "training" in kwargs else kwargs)
