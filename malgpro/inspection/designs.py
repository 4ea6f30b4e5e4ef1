"""Refuse a Design whose derivative would be lost without a word."""

import contextlib
import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from malgpro import checks
from malgpro.errors import InputError
from malgpro.problems.base import Problem
from malgpro.problems.design import Design, tensors_of
from malgpro.problems.sets import Budget, project
from malgpro.sde.model import Model
from malgpro.sde.system import System

_TIMES, _STATES = 64, 4  # Each method is tried at this many times, each with this many states and controls.
_SHORT, _LONG = 1e-6, 0.05  # Moves of a design, relative to it: to check its slope, and to cross one of those times.
_MISMATCH = 0.01  # Of a change. Beyond what the slopes at its two ends allow, it is not rounding.


def check_designs(problem: Problem, system: System) -> None:
    """`problem` is the user's own object, and `system` holds a copy of it."""
    model = system.model
    for name, value in tensors_of(problem):
        if value.grad_fn is not None and any(isinstance(leaf, Design) for leaf in checks.leaves(value)):
            raise InputError(
                f"{model.name}.{name} was computed from a Design once, and would not follow it during the fit. "
                "Store the Design itself, and compute from it in the methods."
            )
    if "horizon" in model.designs and isinstance(model.constraint, Budget):
        raise InputError(
            "A Budget needs a fixed horizon. With a free one, add a state whose drift is u, and set its final value "
            "in terminal_equalities."
        )
    functions = {method: function for method, function in system.functions.items() if method != "policy"}
    unused = dict(model.designs)
    point = model.tensor(model.time), model.tensor(model.start), model.tensor(model.rest)
    for method, function in functions.items():
        with torch.enable_grad():
            used = [leaf for leaf in checks.leaves(function(*point)) if isinstance(leaf, Design)]
        if not all(any(leaf is design for design in model.designs.values()) for leaf in used):
            raise InputError(
                f"{system.label(method)} uses a Design that is not part of the problem, so it would not be chosen. "
                "Store it as an attribute, as in self.size = Design(1.0), and use that."
            )
        unused = {name: design for name, design in unused.items() if not any(design is leaf for leaf in used)}
    for (name, design), (method, function) in itertools.product(model.designs.items(), functions.items()):
        with contextlib.suppress(IndexError):  # A state that indexes a table cannot be moved at will.
            _check_slope(model, f"{system.label(method)}", function, name, design)
    for name in unused.keys() - {"horizon"}:
        raise InputError(
            f"No method of {model.name} has a derivative in the Design {name}. Use self.{name} in a cost or in the "
            "dynamics, with torch operations, or make it a plain number."
        )


def _check_slope(model: Model, label: str, function: Callable[..., Tensor], name: str, design: Design) -> None:
    """Compare a method's change with its derivative. A kink or a threshold in x may lie between, for a few states."""
    points = _points(model)
    for share in (max(_SHORT, torch.finfo(model.dtype).eps ** 0.4), _LONG):
        mismatched = _mismatches(lambda: torch.vmap(function)(*points), design, share).view(_TIMES, _STATES)
        if share < _LONG and mismatched.sum() > _STATES:
            raise InputError(
                f"{label} loses its derivative in the Design {name}, as float(), .item(), .detach(), math, NumPy and "
                f"torch.tensor([...]) do. Use torch operations instead, such as torch.sqrt and torch.stack."
            )
        # A switch in time shows at a few times, for every state. A threshold in x shows at every time.
        if share == _LONG and 0 < mismatched.all(1).sum() < _TIMES / 2:
            raise InputError(
                f"{label} switches at a time that depends on the Design {name}, which leaves it no derivative. "
                f"Smooth the switch over a few steps, as in torch.sigmoid((t - self.{name}) / width)."
            )


@torch.enable_grad()
def _mismatches(values: Callable[[], Tensor], design: Design, share: float) -> Tensor:
    """For each point, whether moving the design changes the values by more than their slopes on the way explain."""
    start = design.detach().clone()
    uneven = torch.linspace(1, 2, start.numel()).view(start.shape).to(start)
    move = share * uneven * torch.where(start == 0, 1.0, start.abs())
    move = torch.where(start + move > design.box.high.to(start), -move, move)
    levels, slopes = [], []
    try:
        for part in (0.0, 0.5, 1.0):
            design.detach().copy_(start + part * move)
            level = values()
            levels.append(level.detach())
            slopes.append(_slope(level, design, move))
    finally:
        design.detach().copy_(start)
    change, least, most = levels[-1] - levels[0], *torch.stack(slopes).aminmax(dim=0)
    slack = most - least + _MISMATCH * change.abs() + torch.finfo(start.dtype).eps ** 0.75 * levels[0].abs()
    return ((change < least - slack) | (change > most + slack)).reshape(len(change), -1).any(1)


def _slope(values: Tensor, design: Design, move: Tensor) -> Tensor:
    """The derivative of each value along `move`, by two backward passes."""
    weights = torch.zeros_like(values, requires_grad=True)
    (pulled,) = torch.autograd.grad((values * weights).sum(), design, create_graph=True, allow_unused=True)
    if pulled is None or not pulled.requires_grad:
        return torch.zeros_like(values)
    return torch.autograd.grad((pulled * move).sum(), weights, materialize_grads=True)[0]


def _points(model: Model) -> tuple[Tensor, Tensor, Tensor]:
    """Times, states and controls around the start, the same states at every time."""
    generator = torch.Generator().manual_seed(0)
    x, u = (
        centre + (1 + centre.abs()) * torch.randn(_STATES, len(centre), generator=generator, dtype=torch.float64)
        for centre in (model.start, model.rest)
    )
    times = (torch.arange(_TIMES, dtype=torch.float64) + 0.5) * (model.horizon / _TIMES)
    u = project(model.constraint, u, model.horizon / _STATES)
    t, x, u = map(model.tensor, (times.repeat_interleave(_STATES), x.repeat(_TIMES, 1), u.repeat(_TIMES, 1)))
    return t, x, u
