"""A fitted control obeys its problem's `control_bounds`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from malgpro.errors import InputError
from malgpro.frontend.structure import inspect
from malgpro.problems.base import Problem, defines, state_dim
from malgpro.problems.bounds import limits
from malgpro.problems.sets import clip

Hook = Callable[[nn.Module, tuple[Any, ...], dict[str, Any], Tensor], Tensor]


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
