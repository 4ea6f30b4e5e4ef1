"""One of a problem's numbers, and the problem with another value for it.

A constructor often derives other things from a number: a bound, a budget, a variance. So where the number is also an
argument of that name, the problem is built again, and all that follows from it moves too.
"""

import contextlib
import copy
import difflib
import functools
import numbers
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from malgpro import checks
from malgpro.errors import InputError
from malgpro.messages import note
from malgpro.problems.arguments import arguments_of
from malgpro.problems.base import Problem
from malgpro.problems.design import Design
from malgpro.storage.description import attributes, describe, differences

_FLOAT32_ROUNDING = 1e-6  # A constructor may keep its argument in float32.


class Variation:
    """`value` is the number called `name`, in float64. A dotted name reaches inside, as in "constraint.high"."""

    def __init__(self, problem: Problem, name: str) -> None:
        self.problem, self.name = problem, name
        self.given = _find(problem, name)
        self.value = checks.array(name, self.given, infinite=True)
        self._arguments = arguments_of(problem)
        self._rebuilt = self._build(self.value)

    def __call__(self, value: Tensor) -> Problem:
        """Raises whatever the problem's constructor raises for this value."""
        if self._rebuilt is None:
            return replaced(self.problem, self.name, _like(self.given, value))
        moved = self._construct(value)
        # What has been set since the problem was built, or was drawn at random, stays as it is.
        built = attributes(self._rebuilt)
        for key, present in attributes(self.problem).items():
            if key not in built or differences(describe(key, present), describe(key, built[key]), _FLOAT32_ROUNDING):
                moved = replaced(moved, key, present)
        return replaced(moved, self.name, _like(self.given, value))

    def _build(self, value: Tensor) -> Problem | None:
        """The problem as its constructor gives it, if that takes the number and keeps it as it is."""
        if self._arguments is None or self.name not in self._arguments.named:
            return None
        with contextlib.suppress(Exception):
            built = self._construct(value)
            kept = checks.array(self.name, getattr(built, self.name), infinite=True)
            if kept.shape == value.shape and torch.allclose(kept, value, _FLOAT32_ROUNDING, 0):
                return built
        note(f"The attribute {self.name} is not the constructor's argument as given, so only the attribute is moved.")
        return None

    def _construct(self, value: Tensor) -> Problem:
        assert self._arguments is not None
        example = self.given if self._arguments.named[self.name] is None else self._arguments.named[self.name]
        single = isinstance(example, Tensor) and example.dtype == torch.float32
        argument = _like(example, value.float() if single else value)
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The user has seen them once.
            return self._arguments.call_with(self.name, argument)


def replaced(owner: Any, name: str, value: object) -> Any:
    """A shallow copy of `owner` with another value for a dotted name."""
    key, _, rest = name.partition(".")
    clone, value = copy.copy(owner), replaced(getattr(owner, key), rest, value) if rest else value
    if not isinstance(clone, nn.Module):
        vars(clone)[key] = value
        return clone
    for registry in ("_parameters", "_buffers", "_modules"):  # The copy shares them with the original.
        vars(clone)[registry] = {other: item for other, item in vars(owner)[registry].items() if other != key}
    vars(clone).pop(key, None)
    if isinstance(value, nn.Module | nn.Parameter):
        nn.Module.__setattr__(clone, key, value)
    else:
        vars(clone)[key] = value
    return clone


def _like(example: object, value: Tensor) -> Any:
    """`value` in the form in which the user wrote `example`."""
    if isinstance(example, numbers.Real) and value.numel() == 1:
        return value.item()
    if isinstance(example, np.ndarray):
        return value.numpy().copy()
    return value.tolist() if isinstance(example, list | tuple) else value.clone()


def _find(problem: Problem, name: str) -> object:
    owner = type(problem).__name__
    try:
        *path, last = name.split(".")
        holder = functools.reduce(getattr, path, problem)
        value = getattr(holder, last)
    except AttributeError:
        known = list(_names(problem))
        near = difflib.get_close_matches(name, known, 1) or [other for other in known if other.endswith(f".{name}")]
        hint = f"Did you mean {near[0]}? " if near else ""
        raise InputError(
            f"{name!r} is unknown: {owner} has no such attribute. {hint}It has {', '.join(known)}."
        ) from None
    if isinstance(value, Design):
        raise InputError(f"{name} is a Design, which the fit has chosen. Give it as a plain number to ask about it.")
    if isinstance(getattr(type(holder), last, None), property):
        raise InputError(f"{name} is a property of {owner}. Name one of the numbers that it is computed from.")
    if (kind := _kind(value)) in ("b", "i", "u"):
        raise InputError(
            f"{name} is an integer ({value!r}), so it has no derivative. If it may take any value, write it as a "
            "float, such as 2.0."
        )
    if kind != "f":
        inside = [f"{name}.{part}" for part in _names(value)]
        remedy = (
            f"Name one of its numbers: {', '.join(inside)}." if inside else f"{owner} has {', '.join(_names(problem))}."
        )
        raise InputError(f"{name} is a {type(value).__name__}; expected a float or a tensor. {remedy}")
    return value


def _kind(value: object) -> str:
    """NumPy's letter for the type of a number or of an array's entries."""
    if isinstance(value, Tensor):
        return "f" if value.is_floating_point() else "c" if value.is_complex() else "i"
    if isinstance(value, numbers.Real | np.ndarray | Sequence):
        with contextlib.suppress(ValueError, TypeError, RuntimeError):
            return np.asarray(value).dtype.kind
    return "O"


def _names(owner: object, depth: int = 2) -> Iterator[str]:
    """Of the floats and tensors in `owner`, and in its parts."""
    for key, value in (vars(owner) if isinstance(owner, Distribution) else attributes(owner)).items():
        if key.startswith("_") or isinstance(value, Design):
            continue
        if _kind(value) == "f":
            yield key
        elif depth > 1:
            yield from (f"{key}.{part}" for part in _names(value, depth - 1))
