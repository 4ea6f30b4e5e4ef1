"""Numbers that are chosen together with the control."""

import copy
import sys
import traceback
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from malgpro import checks
from malgpro.errors import InputError
from malgpro.problems.sets import Box

_Module = TypeVar("_Module", bound=nn.Module)


class Design(nn.Parameter):
    """A number or tensor that is chosen with the control, within bounds. Any method may use it like a tensor.

    Keep it as an attribute of the problem, or pass it as `horizon`. The fit starts from `value` and leaves the
    problem as it was; the answer is in `result.design`. A bound is a number, one for each entry, or None.

    >>> import malgpro
    >>> class Plant(malgpro.Problem):
    ...     def __init__(self):
    ...         super().__init__(x0=[0.0], horizon=1.0, control_dim=1, noise="diagonal")
    ...         self.size = Design(1.0, low=0)
    ...     def drift(self, t, x, u):
    ...         return self.size + u
    ...     def diffusion(self, t, x, u):
    ...         return torch.full_like(x, 0.1)
    ...     def running_cost(self, t, x, u):
    ...         return u[0] ** 2 + self.size**2
    ...     def terminal_cost(self, x):
    ...         return -x[0]
    >>> round(float(malgpro.solve(Plant(), dt=0.25).design["size"]), 3)
    0.5
    """

    is_design = True
    box: Box

    def __new__(cls, value: object, low: object = None, high: object = None) -> "Design":
        start, box = checks.array("A Design's value", value), Box(low, high)
        for count in {box.low.numel(), box.high.numel()} - {1, start.shape[-1] if start.ndim else 1}:
            raise InputError(f"A Design of shape {tuple(start.shape)} has {count} bounds. Give one, or one per entry.")
        if (box.project(start) != start).any():
            raise InputError(f"A Design starts at {start.tolist()}, outside its bounds {box}. Start it within them.")
        return _rebuild(Design, start, box)

    def __init__(self, value: object, low: object = None, high: object = None) -> None:
        """`__new__` has done the work."""

    @classmethod
    def __torch_function__(cls, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        """A number that a constructor computes from a Design would keep its starting value for the whole fit."""
        with torch._C.DisableTorchFunctionSubclass():
            result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        copied = isinstance(result, float | complex | list | np.ndarray) or getattr(result, "grad_fn", None) is not None
        if copied and name != "__dir__" and (owner := _under_construction()):
            raise InputError(
                f"{owner}.__init__ computes with a Design, and the outcome would not follow it during the fit. Store "
                "the Design itself as an attribute, and compute from it in the methods or in a @property. "
                "For its starting value, use .detach()."
            )
        return result

    def cast(self, dtype: torch.dtype, device: torch.device) -> "Design":
        """A copy for a fit to change."""
        return _rebuild(_Working, self.detach().to(device, dtype, copy=True), self.box)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Design":
        return _rebuild(type(self), self.detach().clone(), self.box)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _rebuild, (type(self), self.detach(), self.box)

    def __repr__(self, *, tensor_contents: object = None) -> str:  # type: ignore[override]
        return f"Design({self.detach().tolist()}, low={self.box.low.tolist()}, high={self.box.high.tolist()})"


class _Working(Design):
    """No constructor sees it, so it runs at a plain tensor's speed."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]


def designs_of(problem: nn.Module) -> dict[str, Design]:
    """By name. One within a submodule, a list or a dictionary has a dotted name, such as "sizes.0"."""
    found: dict[int, tuple[str, Design]] = {}
    for name, value in tensors_of(problem):
        if isinstance(value, Design):
            found.setdefault(id(value), (name, value))
    return dict(found.values())


def tensors_of(value: object, name: str = "", parents: tuple[int, ...] = ()) -> Iterator[tuple[str, Tensor]]:
    """Every tensor that a copy of the module gets its own copy of."""
    if isinstance(value, Tensor):
        yield name, value
    elif isinstance(value, nn.Module) and id(value) not in parents:
        public = {key: item for key, item in vars(value).items() if key not in ("_parameters", "_buffers", "_modules")}
        for group in (value._parameters, value._buffers, public, value._modules):
            yield from tensors_of(group, name, (*parents, id(value)))
    elif (type(value) in (list, tuple) or isinstance(value, dict)) and id(value) not in parents:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):  # type: ignore[arg-type]
            if item is not None and not isinstance(item, float | int | str):
                yield from tensors_of(item, f"{name}.{key}" if name else str(key), (*parents, id(value)))


def with_design(problem: _Module, values: Mapping[str, Tensor]) -> _Module:
    """The problem, or a copy of it in which the Designs with these names start from these values."""
    designs = designs_of(problem) if values else {}
    replaced: dict[int, Any] = {}
    for name in designs.keys() & values.keys():
        design, value = designs[name], checks.array(name, values[name])
        if value.shape != design.shape:
            raise InputError(f"The Design {name} has shape {tuple(design.shape)}; got one of {tuple(value.shape)}.")
        replaced[id(design)] = _rebuild(Design, value, design.box)
    return _replace(problem, replaced) if replaced else problem


def _replace(value: Any, replaced: dict[int, Any]) -> Any:
    if id(value) in replaced:
        return replaced[id(value)]
    if type(value) in (list, tuple):
        return type(value)(_replace(item, replaced) for item in value)
    if not isinstance(value, nn.Module | dict):
        return value
    clone = replaced[id(value)] = copy.copy(value)
    items = vars(clone) if isinstance(clone, nn.Module) else clone
    items.update({key: _replace(item, replaced) for key, item in items.items()})
    return clone


def _under_construction() -> str | None:
    """The name of the user's problem whose constructor is running, if one is."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_code.co_name == "normalise":  # It only checks a free horizon.
            return None
        if frame.f_code.co_name == "__init__" and hasattr(kind := type(frame.f_locals.get("self")), "running_cost"):
            return kind.__name__
    return None


def _rebuild(kind: type[Design], value: Tensor, box: Box) -> Design:
    design = Tensor._make_subclass(kind, value, True)
    design.box = box
    return design
