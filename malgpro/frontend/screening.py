"""Try each of a user's functions before training, and explain the usual mistakes."""

import os
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from malgpro import checks
from malgpro.errors import InputError, MalgproError
from malgpro.frontend.dispatch import tensors_in
from malgpro.problems.base import ARGUMENTS, Problem, defines, finite_horizon, is_endless
from malgpro.problems.discrete import DiscreteProblem

_DTYPE = "Give constants the state's dtype: create them in __init__ as floats, or pass dtype=x.dtype."
_COMPLEX = (
    "The state must be real. Put the real parts and then the imaginary parts in x0, and write the equations for both: "
    "dz = -iHz dt with a real H is torch.cat([H @ x[n:], -H @ x[:n]])."
)
_NUMPY = (
    "This use of NumPy or .tolist() would hide the derivative in t, x or u. Use the torch function of the same name, "
    "torch.tensor([a, b]) for np.array([a, b]), torch.zeros for np.zeros, and malgpro.TimeSeries for np.interp in t."
)
# A fragment of PyTorch's or Python's message, and the remedy.
_REMEDIES = {
    "data-dependent control flow": "A Python `if`, `min` or `max` cannot depend on t, x or u; use torch.where, "
    "torch.minimum or torch.maximum.",
    ".item()": "t, x and u must stay tensors: use torch.exp rather than math.exp, no float(), int() or .item(), and "
    "torch.tensor or torch.zeros rather than NumPy's arrays. Look up a tensor as table[(24 * t).long()].",
    "converted to an index": "t, x and u are floats, and a list cannot be indexed by them. Keep the table as a tensor, "
    "and write table[t.long()].",
    "storage": _NUMPY,
    "numpy": _NUMPY,
    "with a sequence": _NUMPY,
    "backward()": "Take a derivative with torch.autograd.grad(value, x) or torch.func.grad, not with backward().",
    "complex": _COMPLEX,
    "random": "It must not draw random numbers; put the noise in `diffusion`, and call .eval() on a trained network.",
    "modified by an inplace": "It overwrites a term that its derivative needs. Write y = y + 1, not y += 1.",
    "inplace": "It writes into a tensor that all paths share. Fill in a new one, from torch.zeros(...) or .clone().",
    "equal size": "Join vectors with torch.cat([a, b]); a list or torch.stack takes entries of one shape.",
    "dynamic shape": "Boolean masks cannot select from x or u; use torch.where.",
    "too many indices": "It sees one path, with no batch dimension: write x[0] rather than x[:, 0].",
    "dimension out of range": "It sees one path, with no batch dimension: write x.sum() rather than x.sum(1).",
    "bitwise_xor": "Write a power as x**2, not x^2.",
    "not float": "Torch functions take tensors: write a plain number as torch.tensor(1.0).",
    "not int": "Torch functions take tensors: write a plain number as torch.tensor(1.0).",
    "but got float": "torch.stack takes tensors only: write torch.tensor([x[1], 1.0]), which keeps derivatives here.",
    "but got int": "torch.stack takes tensors only: write torch.tensor([x[1], 1.0]), which keeps derivatives here.",
    "'str'": "A parameter holds text where a number is needed.",
    "long": _DTYPE,
    "float": _DTYPE,
    "positional argument": "Its signature must be (self, t, x, u), with a last argument w in stages, or (self, x) at "
    "the terminal time.",
}


def screen(problem: Problem, start: float, examples: dict[str, Tensor]) -> dict[str, torch.Size]:
    """The shape that each method returns, after checking that it can be batched and is a function of its arguments."""
    shapes, x = {}, examples["x"]
    for method in (
        method for method in problem._METHODS if ARGUMENTS[method] in ("x", "txu", "txuw") and method != "jump_rate"
    ):
        name, function = f"{type(problem).__name__}.{method}", getattr(problem, method)
        # Both ends are tried, which is where a TimeSeries finds out that it is too short.
        for time in (start, start + last_time(problem, method)):
            arguments = [(examples | {"t": x.new_tensor(time)})[letter] for letter in ARGUMENTS[method]]
            value = screen_function(name, function, *arguments) if defines(problem, method) else function(*arguments)
            shapes[method] = _check_shape(name, method, value, len(x), problem.noise)
    return shapes


def last_time(problem: Problem, method: str) -> float:
    """Since the start, at which a method is called. With no end none may read t, which is checked apart."""
    if is_endless(problem):
        return 0.0
    at_the_end = method == "path_constraints" or (method == "stopping_cost" and not defines(problem, "terminal_cost"))
    return finite_horizon(problem) - (isinstance(problem, DiscreteProblem) and not at_the_end)


def screen_function(name: str, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """What `function` returns for one path, or an InputError with the remedy."""
    copies = [argument.clone() for argument in arguments]
    try:
        call_batched(lambda *batch: list(tensors_in(function(*batch))), arguments, arguments)
        value = function(*copies)
        if any(copy._version for copy in copies):
            raise InputError(f"{name} changes an argument in place. Write x = x + 1, not x += 1, or clone it first.")
        if not isinstance(value, Tensor):
            raise InputError(f"{name} returned {type(value).__name__}; expected a tensor.")
        again = function(*copies)
    except MalgproError:
        raise
    except Exception as error:
        message = str(error).strip().split("\n")[0].split(". ")[0]
        remedy = next((text for clue, text in _REMEDIES.items() if clue in str(error).lower()), None)
        shapes = ", ".join(str(tuple(argument.shape)) for argument in arguments)
        if remedy is None and isinstance(error, RuntimeError | IndexError | ValueError):
            remedy = f"It is called for one path, on tensors of shapes {shapes}."
        cause = f"{type(error).__name__}: {message}{_place(error)}"
        raise InputError(f"{name} failed. {remedy} ({cause})" if remedy else f"{name} failed. {cause}") from error
    if not torch.allclose(value, again, rtol=0, atol=0, equal_nan=True):
        raise InputError(f"{name} gave two different results for the same arguments. {_REMEDIES['random']}")
    return value


def _place(error: Exception) -> str:
    """The last line of the user's own code that the error passed through."""
    libraries = tuple(os.path.dirname(file) + os.sep for file in (torch.__file__, np.__file__, checks.__file__))
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
    return f", at {frames[-1].filename}, line {frames[-1].lineno}: {frames[-1].line}" if frames else ""


def call_batched(function: Callable[..., Any], arguments: Sequence[Tensor], others: Sequence[Tensor]) -> Any:
    """Call it on two paths as the engines do: with the state alone batched, and with everything batched."""
    batch = [torch.stack(pair).detach() for pair in zip(arguments, others, strict=True)]
    if len(arguments) > 1:
        first, _, *rest = (argument.clone() for argument in arguments)
        torch.vmap(lambda x: function(first, x, *rest))(batch[1].clone())
    variables = [part.requires_grad_() for part in batch[len(batch) > 1 :]]  # All but the time.
    with torch.enable_grad():
        value = torch.vmap(function)(*(part.clone() for part in batch))
        try:  # A write into something that autograd has kept shows only on the way back, and so does x // 2.
            torch.autograd.grad([part.sum() for part in tensors_in(value)], variables, allow_unused=True)
        except RuntimeError as error:
            if "inplace" in str(error) or "floor_divide" in str(error):
                raise
    return value


def _check_shape(name: str, method: str, value: Tensor, n: int, noise: str) -> torch.Size:
    shape = tuple(value.shape)
    if value.is_complex():
        raise InputError(f"{name} returned complex numbers. {_COMPLEX}")
    if method == "diffusion" and noise == "general":
        right, expected = len(shape) == 2 and shape[0] == n, f"({n}, d)"
        remedy = 'For one noise per component, pass noise="diagonal"; for one shared noise, return a column (n, 1).'
    elif method == "diffusion":
        right, expected, remedy = shape == (n,), f"({n},)", 'For a matrix, pass noise="general".'
    elif method in ("drift", "transition"):
        right, expected, remedy = shape == (n,), f"({n},)", "Return one entry for each entry of x0."
    elif method.endswith("_cost"):
        right, expected, remedy = shape == (), "()", "Reduce it to a scalar, for example with .sum()."
    else:
        right, expected, remedy = len(shape) == 1, "(m,)", "Return a vector, for example torch.stack([c])."
    if not right:
        raise InputError(f"{name} returned shape {shape}; expected {expected}. {remedy}")
    return value.shape
