"""Everything that a problem's methods can read, so that a compiled kernel is reused only while it is still right."""

import enum
import functools
import operator
import os
import sys
import types
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_IMMUTABLE = (int, float, complex, str, bytes, range, slice, type(None), torch.dtype, torch.device, np.generic)
_OPAQUE = (types.BuiltinFunctionType, types.CodeType, np.ufunc, enum.Enum, os.PathLike)
_UNREAD = {*vars(nn.Module()), "_abc_impl", "optimal_control"} - {"_parameters", "_buffers", "_modules"}
_LIBRARIES = {"torch", "numpy", *sys.stdlib_module_names}
_MAX_OBJECTS = 10_000


class Snapshot:
    """The attributes, code, globals and closures that can be reached from an object, and the numbers in its arrays."""

    def __init__(self, root: object) -> None:
        self.complete = True
        self.views: list[Any] = []
        self.tensors: list[Tensor] = []
        self.arrays: list[np.ndarray] = []
        seen: dict[int, object] = {}
        pending = [root]
        while pending and self.complete:
            value = pending.pop()
            if id(value) not in seen and not isinstance(value, _IMMUTABLE + _OPAQUE):
                seen[id(value)] = value
                pending += self._open(value)
                self.complete &= len(seen) < _MAX_OBJECTS
        self.objects = [list(view()) for view in self.views]  # While they live, no other object has their addresses.
        self.read = lambda: (
            [list(map(id, view())) for view in self.views],
            [(x.shape, x.tolist()) for x in self.tensors],
        )
        self.fingerprint, self.numbers = self.read(), [array.tobytes() for array in self.arrays]

    def unchanged(self) -> bool:
        """If something could not be inspected, the answer is no."""
        same = self.complete and self.read() == self.fingerprint
        return same and (not self.arrays or [array.tobytes() for array in self.arrays] == self.numbers)

    def _watch(self, view: Any) -> list[Any]:
        self.views.append(view)
        return list(view())

    def _watch_members(self, owner: object) -> list[Any]:
        self._watch(vars(owner).values().__iter__)
        return [item for name, item in vars(owner).items() if name[:2] != "__" and name not in _UNREAD]

    def _open(self, value: Any) -> Iterable[Any]:
        """Start watching `value`, and return what it holds."""
        if isinstance(value, Tensor) and value.is_cpu and value.layout == torch.strided and value.itemsize != 2:
            self.tensors.append(value)
            return []
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.arrays.append(value)
            return []
        if isinstance(value, dict):
            return self._watch(value.__iter__) + (self._watch(value.values().__iter__) if value else [])
        if isinstance(value, list | set):
            return self._watch(value.__iter__)
        if isinstance(value, tuple | frozenset):
            return value
        if isinstance(value, types.FunctionType):
            return [] if _from_library(value.__module__) else self._open_function(value)
        if isinstance(value, type):
            owners = [owner for owner in value.__mro__ if not _from_library(owner.__module__)]
            return [item for owner in owners for item in self._watch_members(owner)]
        if isinstance(value, types.MethodType | staticmethod | classmethod):
            return [value.__func__, getattr(value, "__self__", None)]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, functools._lru_cache_wrapper):
            return [value.__wrapped__]
        if isinstance(value, property):
            return [value.fget]
        if hasattr(value, "__dict__") and not isinstance(value, Tensor):
            return [type(value), *self._watch_members(value)]
        self.complete = False
        return []

    def _open_function(self, function: types.FunctionType) -> list[Any]:
        names, cells = _names(function.__code__), function.__closure__ or ()
        found = [function.__defaults__, function.__kwdefaults__]
        if cells:
            found += self._watch(functools.partial(map, operator.attrgetter("cell_contents"), cells))
        spaces = [function.__globals__]
        for space in spaces:  # A user's own module can hold settings, as in config.sigma.
            present = [name for name in names if name in space]
            for item in self._watch(functools.partial(map, space.get, present)) if present else ():
                if not isinstance(item, types.ModuleType):
                    found.append(item)
                elif not _from_library(item.__name__) and not any(vars(item) is known for known in spaces):
                    spaces.append(vars(item))
        return found


def _from_library(module: str | None) -> bool:
    """Whether a module's code is fixed. The built-in problems are treated like a user's."""
    package, *rest = (module or "").split(".")
    if package == "malgpro":
        return rest[:1] != ["problems"] or rest[1:] in (["base"], ["sets"], ["risk"])
    return package in _LIBRARIES and package != "__main__"


def _names(code: types.CodeType) -> tuple[str, ...]:
    return sum((_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)), code.co_names)
