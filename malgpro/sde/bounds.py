"""`control_bounds(t, x)`: limits on the control that depend on the time and the state."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from malgpro.errors import InputError
from malgpro.problems.base import Problem, defines, state_dim
from malgpro.problems.sets import Box, clip
from malgpro.sde.structure import inspect

_ROUNDING = 1e-6  # Bounds that meet may cross by this much, relative to their size or to 1.
Hook = Callable[[nn.Module, tuple[Any, ...], dict[str, Any], Tensor], Tensor]


class Softness(NamedTuple):
    """A clipped open-loop control has a kink, and beyond it no gradient to return by. So a fit rounds the corners off,
    and charges for the square of what is cut. Both fields are (k,), and shrink from stage to stage."""

    widths: Tensor
    charges: Tensor

    def clip(self, u: Tensor, low: Tensor, high: Tensor) -> Tensor:
        return u + self.widths * (softplus((low - u) / self.widths) - softplus((u - high) / self.widths))

    def cost(self, asked: Tensor, applied: Tensor, dt: Tensor) -> Tensor:
        return self.charges @ (asked - applied) ** 2 * dt


def limits(problem: Problem, t: Tensor, x: Tensor) -> Tensor:
    """The lowest and the highest control of one path, (2, k), within the problem's Box if it has one."""
    low, high = _own_limits(problem, t, x)
    if isinstance(box := problem.constraint, Box):
        low, high = low.maximum(box.low.to(x)), high.minimum(box.high.to(x))
    return torch.stack([low, high])


def _own_limits(problem: Problem, t: Tensor, x: Tensor) -> list[Tensor]:
    name, pair, k = f"{type(problem).__name__}.control_bounds", problem.control_bounds(t, x), problem.control_dim
    if not isinstance(pair, Sequence | Tensor) or getattr(pair, "ndim", 1) == 0 or len(pair) != 2:
        raise InputError(f"{name} must return a pair (low, high), each of shape ({k},).")
    sides = []
    for side, missing in zip(pair, (-math.inf, math.inf), strict=True):
        side = torch.as_tensor(missing if side is None else side, dtype=x.dtype, device=x.device)
        if side.shape not in ((), (k,)):
            raise InputError(f"{name} returned a bound of shape {tuple(side.shape)}; expected ({k},).")
        sides.append(side.expand(k))
    return sides


def crossed(low: Tensor, high: Tensor) -> Tensor:
    return low - high > _ROUNDING * (1 + low.abs())


def within(problem: Problem, t: Tensor, x: Tensor, u: Tensor, softness: Softness | None) -> Tensor:
    """The nearest control within the `limits`, or NaN if there is none. `faults` then says what went wrong."""
    pair = limits(problem, t, x)
    if softness is not None:  # The optimiser itself keeps to a Box.
        return torch.where(crossed(*pair), torch.nan, softness.clip(u, *_own_limits(problem, t, x)))
    return torch.where(crossed(*pair), torch.nan, clip(u, *pair))


class _Clipping:
    """Clips what a control returns. An open-loop control that is asked without a state can only give its plan."""

    def __init__(self, problem: Problem) -> None:
        self.problem, start = problem, torch.zeros(state_dim(problem), dtype=torch.float64)
        found = inspect("control_bounds", lambda t, x: limits(problem, t, x), t=start.new_zeros(()), x=start)
        self.any_state = None if "x" in found.depends_on else start

    def __call__(self, control: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], u: Tensor) -> Tensor:
        t, x = _arguments(*args, **kwargs)
        if (x := self.any_state if x is None else x) is None:
            return u
        t, x = (torch.as_tensor(part, dtype=torch.float64, device="cpu") for part in (t, x))
        x = torch.atleast_1d(x)
        shape = torch.broadcast_shapes(t.shape, x.shape[:-1])
        points = t.expand(shape).flatten(), x.expand(*shape, -1).reshape(-1, x.shape[-1])
        pairs = torch.vmap(lambda t, x: limits(self.problem, t, x))(*points)
        return clip(u, *pairs.reshape(*shape, 2, -1).to(u).unbind(-2))


class _Unknown:
    """Stands in for bounds that a file could not hold."""

    def __init__(self, advice: str) -> None:
        self.advice = advice

    def __call__(self, control: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], u: Tensor) -> Tensor:
        if _arguments(*args, **kwargs)[1] is not None:
            raise InputError(self.advice)
        return u


def obeying(control: nn.Module, problem: Problem) -> nn.Module:
    """The same control, whose every call now obeys this problem's bounds and no other's."""
    return _with_hook(control, _Clipping(problem) if defines(problem, "control_bounds") else None)


def lacking_bounds(control: nn.Module, advice: str) -> nn.Module:
    """The same control, which now refuses a state. A fit or an evaluation still takes it, and applies the bounds."""
    return _with_hook(control, _Unknown(advice))


def is_bounded(control: nn.Module) -> bool:
    return any(isinstance(hook, _Clipping | _Unknown) for hook in control._forward_hooks.values())


def _with_hook(control: nn.Module, hook: Hook | None) -> nn.Module:
    for key, old in list(control._forward_hooks.items()):
        if isinstance(old, _Clipping | _Unknown):
            del control._forward_hooks[key]
    if hook is not None:
        control.register_forward_hook(hook, with_kwargs=True)
    return control


def _arguments(t: object, x: object = None) -> tuple[object, object]:
    return t, x
