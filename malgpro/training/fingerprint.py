"""Everything that a problem's methods can read, so that a compiled kernel is reused only while it is still right."""

import enum
import functools
import os
import sys
import types
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from malgpro.problems.base import Problem

_VALUES = {int, float, complex, bool, str, bytes, type(None), range, torch.dtype, torch.device, torch.Size}
_BOOKKEEPING = set(vars(nn.Module())) - {"_parameters", "_buffers", "_modules", "training"}
_LIBRARIES = {"torch", "numpy", *sys.stdlib_module_names}
_UNUSED = {"_abc_impl", "optimal_control"}
_MAX_OBJECTS = 10_000


def fingerprint(problem: object) -> list[Any]:
    """Equal lists mean equal attributes, code, globals and closures. What cannot be inspected never compares equal."""
    found: list[Any] = []
    seen: set[int] = set()
    pending = [problem]
    while pending:
        value = pending.pop()
        kind = type(value)
        if kind in _VALUES:
            found.append(value)
        elif isinstance(value, Tensor):
            found.append((value.shape, value.dtype, value.numpy(force=True).tobytes()))
        elif isinstance(value, np.ndarray | np.generic):
            found.append((value.shape, value.dtype, value.tobytes()))
        elif id(value) not in seen:
            seen.add(id(value))
            if len(seen) > _MAX_OBJECTS:
                return [object()]
            found.append(_open(value, pending))
    return found


def _open(value: Any, pending: list[Any]) -> object:
    """Queue what `value` holds, and return what identifies the rest of it."""
    if isinstance(value, dict):
        pending += value.values()
        return tuple(value)
    if isinstance(value, list | tuple | set | frozenset):
        pending += value
        return len(value)
    if isinstance(value, types.FunctionType):
        if not _from_library(value.__module__):
            names = _names(value.__code__)
            for item in [value.__globals__[name] for name in names if name in value.__globals__]:
                if not isinstance(item, types.ModuleType):
                    pending.append(item)
                elif not _from_library(item.__name__):
                    pending += [vars(item)[name] for name in names if name in vars(item)]
            pending += [cell.cell_contents for cell in value.__closure__ or ()]
            pending += [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        return value.__code__
    if isinstance(value, type):
        for owner in value.__mro__:
            if owner is not Problem and not _from_library(owner.__module__):
                pending += [item for name, item in vars(owner).items() if name[:2] != "__" and name not in _UNUSED]
        return value
    if isinstance(value, types.MethodType | staticmethod | classmethod):
        pending += [value.__func__, getattr(value, "__self__", None)]
    elif isinstance(value, functools.partial):
        pending += [value.func, value.args, value.keywords]
    elif isinstance(value, functools._lru_cache_wrapper):
        pending.append(value.__wrapped__)
    elif isinstance(value, property):
        pending.append(value.fget)
    elif isinstance(value, types.BuiltinFunctionType | np.ufunc | enum.Enum | os.PathLike):
        return value
    elif hasattr(value, "__dict__"):
        names = tuple(name for name in vars(value) if name not in _BOOKKEEPING)
        pending += [type(value), *map(vars(value).get, names)]
        return names
    else:
        return object()
    return None


@functools.cache
def _from_library(module: str | None) -> bool:
    """Whether a module's code is fixed. The built-in problems are treated like a user's."""
    package, *rest = (module or "").split(".")
    if package == "malgpro":
        return rest[:1] != ["problems"] or rest[1:] in (["base"], ["sets"], ["risk"])
    return package in _LIBRARIES and package != "__main__"


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return sum(inner, code.co_names)
