"""Describe an object in plain values, so that another process can tell whether it has the same one."""

import inspect
import numbers
import os
import sys
from collections.abc import Collection, Mapping, Sequence
from datetime import date, timedelta
from enum import Enum
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from malgpro.data.series import TimeSeries
from malgpro.problems import arguments, names
from malgpro.problems.base import Problem
from malgpro.problems.scenarios import Scenarios
from malgpro.sde.generator import draw

# From a dotted name to a text, which must match exactly, and numbers, which must match to rounding.
Entry = tuple[str, list[float]]
Description = dict[str, Entry]

_MAX_NUMBERS = 256  # A larger array is summed down to this many, which keeps a checkpoint small.
_MAX_DEPTH = 12  # Deeper than any model nests, and an end to a long chain of objects.
_MODULE_INTERNALS = frozenset([*vars(nn.Module()), arguments.ATTRIBUTE])


def describe(name: str, value: Any, parents: tuple[int, ...] = ()) -> Description:
    """One entry for `value`, and one for everything in it."""
    if value is None or isinstance(value, bool | np.bool_ | str | bytes | os.PathLike | Enum | date | timedelta):
        return {name: (str(value), [])}
    if isinstance(value, numbers.Integral) and abs(int(value)) > 2**53:
        return {name: (str(value), [])}
    if (array := as_numbers(value)) is not None:
        return {name: sketch(array)}
    description: Description = {name: (getattr(value, "__name__", None) or type(value).__name__, [])}
    if id(value) not in parents and len(parents) < _MAX_DEPTH:
        for suffix, part in _parts(value).items():
            description |= describe(name + suffix, part, (*parents, id(value)))
    return description


def at_default(name: str, value: Any, parents: tuple[int, ...] = ()) -> set[str]:
    """The entries for attributes of malgpro's own classes that have their constructor's default value."""
    if (
        id(value) in parents
        or len(parents) >= _MAX_DEPTH
        or as_numbers(value) is not None
        or isinstance(value, str | bytes)
    ):
        return set()
    defaults, found = constructor_defaults(type(value)), set()
    for suffix, part in _parts(value).items():
        entries = describe(name + suffix, part, (*parents, id(value)))
        if suffix[1:] in defaults and entries == describe(name + suffix, defaults[suffix[1:]]):
            found |= set(entries)
        else:
            found |= at_default(name + suffix, part, (*parents, id(value)))
    return found


def constructor_defaults(kind: type) -> dict[str, Any]:
    """Only malgpro's count, a base class's first: the default of a subclass is a choice like any other."""
    owners = [owner for owner in kind.__mro__ if owner.__module__.startswith("malgpro.")]
    parameters = [parameter for owner in owners for parameter in inspect.signature(owner).parameters.values()]
    return {parameter.name: parameter.default for parameter in parameters if parameter.default is not parameter.empty}


def sketch(array: Tensor) -> Entry:
    """The numbers of a small array, or weighted sums of those of a large one."""
    flat = array.detach().to("cpu", torch.float64).flatten()
    if len(flat) > _MAX_NUMBERS:
        # Unequal weights notice a change of order. An infinite bound must not hide its neighbours.
        flat = flat.nan_to_num(0.123, 4.567, -8.901) * (2 + torch.arange(len(flat), dtype=torch.float64).sin())
        flat = nn.functional.pad(flat, (0, -len(flat) % _MAX_NUMBERS)).reshape(_MAX_NUMBERS, -1).sum(1)
    return f"an array of shape {tuple(array.shape)}" if array.ndim else "a number", flat.tolist()


def differences(
    stored: Description, current: Description, rounding: float, optional: Collection[str] = ()
) -> list[str]:
    """What has changed by more than the relative `rounding`, as phrases such as "dt was 0.1 and is now 0.2".

    The `optional` entries may be missing from `stored`, which an earlier release may have written.
    """
    found = []
    for name in [*stored, *(name for name in current if name not in stored and name not in optional)]:
        old, new = (description.get(name, ("absent", [])) for description in (stored, current))
        if old[0] != new[0] or not _close(old[1], new[1], rounding):
            before, after = _show(old), _show(new)
            found.append(f"{name} has other values" if before == after else f"{name} was {before} and is now {after}")
    return found


def listing(phrases: list[str], limit: int = 6) -> str:
    more = f"; and {len(phrases) - limit} more" if len(phrases) > limit else ""
    return "; ".join(phrases[:limit]) + more


def _close(old: list[float], new: list[float], rounding: float) -> bool:
    if len(old) != len(new):
        return False
    if len(old) == 1 and float(old[0]).is_integer() and float(new[0]).is_integer() and abs(old[0]) <= 2**53:
        return old == new  # Neighbouring seeds are not a matter of rounding.
    return bool(np.allclose(old, new, rtol=rounding, atol=0, equal_nan=True))


def _show(entry: Entry) -> str:
    text, values = entry
    if not 0 < len(values) <= 4:
        return text if len(text) <= 80 else text[:77] + "..."
    digits = ", ".join(f"{value:.16g}" for value in values)
    return digits if text == "a number" else f"[{digits}]"


def as_numbers(value: Any) -> Tensor | None:
    if isinstance(value, Tensor):
        dense = value.detach().to_dense()
        return torch.view_as_real(dense.resolve_conj()) if dense.is_complex() else dense
    if isinstance(value, numbers.Real):
        return torch.tensor(float(value), dtype=torch.float64)
    listed = isinstance(value, list | tuple | range) and all(isinstance(item, numbers.Real) for item in value)
    if listed or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return torch.from_numpy(array.astype(np.float64))
    return None


def _parts(value: Any) -> dict[str, Any]:
    if isinstance(value, Distribution):  # Its attributes come and go as it caches them.
        return {" (a sample)": draw(value, 8, (0,))}
    if isinstance(value, Scenarios):
        return {" (a digest)": value._digest}
    if isinstance(value, Mapping):
        return {f"[{key!r}]": item for key, item in value.items()}
    if isinstance(value, Sequence):
        return {f"[{index}]": item for index, item in enumerate(value)}
    # A series' file may move, and a state be renamed; the numbers are what matters.
    ignored = ("path",) if isinstance(value, TimeSeries) else names.ATTRIBUTES if isinstance(value, Problem) else ()
    return {f".{key}": item for key, item in attributes(value).items() if key not in ignored}


def attributes(value: Any) -> dict[str, Any]:
    """What the user, or a constructor, has set on an object."""
    if isinstance(value, nn.Module):
        plain = {key: item for key, item in vars(value).items() if key not in _MODULE_INTERNALS}
        return {**plain, **value._parameters, **value._buffers, **value._modules}
    if isinstance(value, SimpleNamespace) or type(value).__module__.split(".")[0] not in sys.stdlib_module_names:
        return getattr(value, "__dict__", {})
    return {}  # A function, a logger or an open file holds things that differ from process to process.
