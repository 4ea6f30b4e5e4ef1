"""Accept model code as people type it, wherever it has one meaning.

Each method is tried under vmap as it is, and then with more and more help. One that needs none is left alone. One that
nothing helps is left at the attempt that got furthest, and screening then explains its error.
"""

import contextlib
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from malgpro.frontend.arrays import Deferring, Operand, Table
from malgpro.frontend.inner import taping
from malgpro.frontend.leniency import Differentiating, Lenient, Writable, assemble
from malgpro.frontend.screening import call_batched, last_time
from malgpro.problems import base
from malgpro.problems.base import ARGUMENTS

_ROUNDINGS = 4  # The horizon is moved back by this many, which no product with t can round away.


class Help(IntEnum):
    """Each includes those before it, but for HORIZON, which changes t and so is given only where it is needed."""

    SHAPES = 0  # return 0.1, return [x[1], u[0]]
    CONSTANTS = 1  # A float32 matrix, torch.tensor([x[1], u[0]]), Dropout
    NUMPY = 2  # x @ A, np.sin(x)
    WRITES = 3  # d = torch.zeros(2); d[0] = x[1]
    HORIZON = 4  # table[(24 * t).long()], which has no entry for t = T itself
    AUTOGRAD = 5  # torch.autograd.grad
    BOTH = 6  # The last two together


class Adapted:
    """One of a problem's methods, with help."""

    def __init__(self, problem: base.Problem, method: str, level: Help, x: Tensor, end: Tensor) -> None:
        self.function, self.method, self.level, self.x = getattr(problem, method), method, level, x
        self.diagonal, self.control_dim, self.end = problem.noise == "diagonal", problem.control_dim, end
        self.progress = 0  # How many operations the last call got through.
        self.reshapes = False  # Whether a result has had to be changed.

    def __call__(self, *arguments: Any) -> Any:
        value = self.function(*arguments) if self.level == Help.SHAPES else self._helped(arguments)
        if self.method == "control_bounds" and isinstance(value, list | tuple):
            return tuple(map(self._shaped, value))
        return self._shaped(value)

    def _helped(self, arguments: Any) -> Any:
        level, lenient = self.level, Lenient(self.x)
        arguments = [item if isinstance(item, Tensor) else self.x.new_tensor(item) for item in arguments]
        if level in (Help.HORIZON, Help.BOTH) and ARGUMENTS[self.method][0] == "t":
            t, earlier = arguments[0], 1 - _ROUNDINGS * torch.finfo(self.x.dtype).eps
            arguments[0] = torch.where(t == self.end, t * earlier, t)
        with contextlib.ExitStack() as stack:
            stack.callback(lambda: setattr(self, "progress", lenient.calls))
            modes: list[Any] = [lenient]
            if level >= Help.WRITES:
                modes.append(writable := Writable(arguments))
                arguments = [argument + writable.zero for argument in arguments]
            if level >= Help.AUTOGRAD:
                modes.append(Differentiating(tape := stack.enter_context(taping())))
                arguments = [tape.watch(argument) for argument in arguments]
            if level >= Help.NUMPY:
                modes.append(deferring := Deferring())
                with deferring:
                    arguments = [argument.view(argument.shape) for argument in arguments]
            with contextlib.ExitStack() as active:
                for mode in modes:
                    active.enter_context(mode)
                value = self.function(*arguments)
            value = tree_map_only(Operand, lambda part: part.view(part.shape), value)
            return tree_map_only(Tensor, tape.release, value) if level >= Help.AUTOGRAD else value

    def _shaped(self, value: Any) -> Any:
        """As a tensor of the shape that the method must return, if only one can be meant."""
        if not isinstance(value, Tensor | np.ndarray | np.number | list | tuple | int | float):
            return value
        tensor, n = assemble(value, self.x.dtype, self.x.device), len(self.x)
        zero = isinstance(value, int | float) and value == 0
        if self.method.endswith("_cost"):
            tensor = tensor.reshape(()) if tensor.ndim and tensor.numel() == 1 else tensor
        elif self.method == "jump" or (self.method == "diffusion" and not self.diagonal):
            tensor = tensor.reshape(1, -1).expand(n, -1) if tensor.ndim < 2 and (n == 1 or zero) else tensor
        elif tensor.ndim == 0:
            length = {"drift": n if zero else 1, "diffusion": n, "control_bounds": self.control_dim}
            tensor = tensor.expand(length.get(self.method, 1))
        elif tensor.ndim == 2 and 1 in tensor.shape:
            tensor = tensor.flatten()
        self.reshapes |= tensor is not value
        return tensor


def adapt(problem: base.Problem, start: float, examples: dict[str, Tensor]) -> None:
    """In a private copy of a problem, replace the methods that need help. They are tried at these arguments."""
    x = examples["x"]
    examples = examples | {"t": x.new_tensor(start)}
    for method, names in ARGUMENTS.items():
        if base.defines(problem, method) and all(name in examples for name in names):
            end = x.new_tensor(start + last_time(problem, method))
            value = _adapt_method(problem, method, [examples[name] for name in names], x, end)
            if method == "jump_rate" and isinstance(value, Tensor):
                examples["z"] = x.new_zeros(value.shape[1:])


def _adapt_method(problem: base.Problem, method: str, arguments: list[Tensor], x: Tensor, end: Tensor) -> Any:
    """Gives the method's value on a batch, if it works."""
    attempts, value = [], None
    for level in Help:
        if level == Help.NUMPY:
            arrays = {key: item for key, item in vars(problem).items() if type(item) is np.ndarray}
            vars(problem).update({key: item.view(Table) for key, item in arrays.items()})
        attempt = Adapted(problem, method, level, x, end)
        ends = [end, *arguments[1:]] if ARGUMENTS[method][0] == "t" else arguments
        try:
            value = call_batched(_tensors_of(attempt), arguments, ends)
        except Exception as error:  # Screening meets it again, and explains it.
            attempts.append(attempt)
            if level == Help.HORIZON and "grad" not in str(error):  # A tape would only add PyTorch's warnings.
                break
        else:
            attempts = [attempt]
            break
    attempt = max(attempts, key=lambda attempt: attempt.progress)
    if attempt.level or attempt.reshapes:
        vars(problem)[method] = attempt
    return value


def _tensors_of(function: Callable[..., Any]) -> Callable[..., Any]:
    """vmap returns tensors alone, and a bound may be None."""

    def tensors(*arguments: Tensor) -> Any:
        value = function(*arguments)
        return [part for part in value if part is not None] if isinstance(value, tuple) else value

    return tensors
