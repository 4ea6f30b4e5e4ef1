"""What a result came from, as plain values that a person can read: the software, and the problem's settings."""

import contextlib
import hashlib
import inspect
import itertools
import math
import numbers
import os
import platform
from collections.abc import Mapping
from datetime import date, timedelta
from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor

import malgpro
from malgpro.problems.arguments import arguments_of
from malgpro.problems.base import Problem
from malgpro.problems.design import Design
from malgpro.problems.names import KEYWORDS, given_names
from malgpro.problems.scenarios import Scenarios
from malgpro.storage.description import as_numbers, attributes

_MAX_ITEMS = 64  # Of one array or collection. More would bury the rest of the file.
_MAX_DEPTH = 4  # Enough for a distribution within a start, and an end to objects that refer to each other.
_MAX_TEXT = 1000


def provenance(problem: Problem) -> dict[str, Any]:
    """Fields of a Result."""
    versions = {"malgpro": malgpro.__version__, "torch": str(torch.__version__), "python": platform.python_version()}
    return {**given_names(problem), "problem_settings": _settings(problem), "versions": versions}


def _settings(problem: Problem) -> dict[str, Any]:
    """A constructor need not keep its arguments, and an attribute may have been changed since, so both are given."""
    kind, arguments = type(problem), None
    with contextlib.suppress(Exception):  # A decorator may hide the constructor's signature.
        arguments = (recorded := arguments_of(problem)) and recorded.named
    return {
        "class": f"{kind.__module__}.{kind.__qualname__}",
        "arguments": arguments and {key: _plain(value) for key, value in arguments.items()},
        "attributes": {key: _plain(value) for key, value in _public(problem).items() if key not in KEYWORDS},
    }


def _public(value: object) -> dict[str, Any]:
    return {key: item for key, item in attributes(value).items() if not key.startswith("_")}


def _plain(value: Any, depth: int = 0) -> Any:
    try:
        return _convert(value, depth)
    except Exception:  # A user's object may refuse to be read, which must not cost them the fit.
        return {"type": type(value).__name__}


def _convert(value: Any, depth: int) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str | os.PathLike | Enum | date | timedelta):
        return str(value)[:_MAX_TEXT]
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value) if math.isfinite(value) else str(float(value))  # JSON has no infinity.
    if inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value):
        return value.__name__
    record: dict[str, Any] = {"type": type(value).__name__}
    if isinstance(value, Scenarios):
        return record | {"parts": repr(value), "digest": value._digest}
    listed = isinstance(value, list | tuple)
    if not (listed and len(value) <= _MAX_ITEMS) and (array := as_numbers(value)) is not None:
        if isinstance(value, Design):
            return record | {"start": _array(array), "low": _array(value.box.low), "high": _array(value.box.high)}
        return _array(array)
    if depth >= _MAX_DEPTH:
        return record
    if listed:
        return [_plain(item, depth + 1) for item in value[:_MAX_ITEMS]] + ["..."] * (len(value) > _MAX_ITEMS)
    record, parts = ({}, value) if isinstance(value, Mapping) else (record, _public(value))
    record |= {str(key): _plain(item, depth + 1) for key, item in itertools.islice(parts.items(), _MAX_ITEMS)}
    return record | ({"...": "..."} if len(parts) > _MAX_ITEMS else {})


def _array(array: Tensor) -> Any:
    if array.numel() <= _MAX_ITEMS:
        return _plain(array.tolist(), -array.ndim)
    values = np.ascontiguousarray(array.to("cpu", torch.float64).numpy(), "<f8")
    return {"shape": list(array.shape), "sha256": hashlib.sha256(values.data).hexdigest()}
