"""Check what a user has written: the methods of the class, and the arguments of its constructor."""

import difflib
import inspect
import math
from collections.abc import Callable

import torch
from torch import Tensor

from malgpro import checks
from malgpro.errors import InputError
from malgpro.problems.base import ARGUMENTS, TERMINAL, Problem, defines, finite_horizon, is_endless
from malgpro.problems.boundaries import Absorbing, Reflecting, check_boundary
from malgpro.problems.design import Design
from malgpro.problems.names import check_names
from malgpro.problems.risk import Risk
from malgpro.problems.sets import Box, Budget, check_set
from malgpro.problems.starts import read_start

_JUMPS = ("jump_rate", "jump")
_MISSPELT = 0.9  # A helper's name this like a method's is taken for a slip.
_ROUNDING = 1e-6  # Of a correlation matrix: wide enough for one that was made in float32.


def check_class(problem: object) -> None:
    """Refuse anything but an initialised Problem with dynamics and a cost."""
    if isinstance(problem, type):
        raise InputError(f"Expected a Problem object; got the class itself. Pass {problem.__name__}() instead.")
    name = type(problem).__name__
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a malgpro.Problem; got {name}. Derive your class from malgpro.Problem.")
    if "_modules" not in vars(problem):
        raise InputError(f"{name}.__init__ must first call super().__init__(x0=..., horizon=..., control_dim=...).")
    own = [key for key in dir(type(problem)) if key[0] != "_" and _is_the_users(problem, key)]
    for method in problem._METHODS:
        if defines(problem, method):
            _check_order(f"{name}.{method}", getattr(problem, method))
            continue
        aliases = [alias for alias in problem._ALIASES.get(method, "").split() if alias in own]
        if method == "stopping_cost":  # Older programs may have helpers with names like it.
            continue
        for near in aliases or difflib.get_close_matches(method, own, 1, cutoff=_MISSPELT):
            raise InputError(f"{name}.{near} would be ignored. Name it {method}, or start a helper's name with _.")
        jumps = any(defines(problem, key) for key in _JUMPS)
        if method == problem._METHODS[0] or (method == "diffusion" and not jumps):
            raise InputError(
                f"{name}.{method} is missing. Define {method}(self, {', '.join(ARGUMENTS[method])})"
                + ("." if method == "transition" else "; it may return zeros.")
            )
    for method in (key for key in (*_JUMPS, "exit_cost") if key in own):
        raise InputError(f"{name}.{method} would be ignored in stages. Put what it does into transition or stage_cost.")
    if defines(problem, "jump") != defines(problem, "jump_rate"):
        raise InputError(f"{name} needs both jump_rate(self, t, x, u) and jump(self, t, x, u, z), or neither.")
    if defines(problem, "exit_cost") and not isinstance(problem.boundary, Absorbing):
        raise InputError(f"{name}.exit_cost would be ignored. Pass boundary=Absorbing(low, high), or remove it.")
    charged = isinstance(problem.boundary, Reflecting) and bool(problem.boundary.cost.any())
    costs = [method for method in problem._METHODS if method.endswith("_cost")]
    if not (charged or any(defines(problem, method) for method in costs)):
        running = f"{costs[0]}(self, {', '.join(ARGUMENTS[costs[0]])})"
        raise InputError(f"{name} has no cost. Define {running}, terminal_cost(self, x) or both.")
    if is_endless(problem):
        _check_endless(problem)


def _is_the_users(problem: Problem, key: str) -> bool:
    """Whether this attribute of its class is none that malgpro would call."""
    if key in ARGUMENTS and key not in problem._METHODS:
        return getattr(type(problem), key) is not getattr(Problem, key, None)
    return key not in problem._METHODS and not hasattr(Problem, key)


def _check_endless(problem: Problem) -> None:
    name = type(problem).__name__
    for method in (method for method in TERMINAL if defines(problem, method)):
        raise InputError(f"{name}.{method} would never be reached with horizon=math.inf. Remove it, or give an end.")
    if not problem._rate() and getattr(problem, "discount_rate", None):
        raise InputError(f"{name}.discount_rate would be ignored. Pass it as super().__init__(discount_rate=...).")
    unsupported = {
        "path_constraints": defines(problem, "path_constraints"),
        "a risk measure": problem.risk is not None,
        "a Budget": isinstance(problem.constraint, Budget),
    }
    for feature in (feature for feature, present in unsupported.items() if present):
        raise InputError(f"horizon=math.inf cannot be combined with {feature}. Use a long finite horizon.")
    if (isinstance(problem.boundary, Absorbing) or defines(problem, "stopping_cost")) and not problem._rate():
        raise InputError(
            "With no end and no discount the objective is a long-run average, which is 0 once every path has ended. "
            "Give a discount_rate or a discount_factor, or a long finite horizon."
        )


def _check_order(name: str, method: Callable[..., object]) -> None:
    given = list(inspect.signature(method).parameters) if inspect.ismethod(method) else []
    order = list(ARGUMENTS[name.rpartition(".")[2]])
    if sorted(given) == sorted(order) and given != order:
        raise InputError(
            f"{name} takes ({', '.join(given)}); it is called with ({', '.join(order)}). Reorder its arguments."
        )


def normalise(problem: Problem) -> None:
    """Check and convert the constructor's arguments. They are plain attributes, so every fit does this again."""
    problem.x0 = start = read_start(problem.x0)
    shape = start.shape if isinstance(start, Tensor) else start.batch_shape + start.event_shape
    if len(shape) > 1:
        raise InputError(f"x0 has shape {tuple(shape)}; expected a vector (n,), the initial state of one path.")
    checks.whole("The length of x0", shape.numel(), high=checks.MAX_DIMENSION)
    horizon = math.inf if is_endless(problem) else checks.positive("horizon", problem.horizon)
    if not isinstance(problem.horizon, Design):
        problem.horizon = horizon
    problem._rate()
    problem._check_kind()
    fewest = 0 if defines(problem, "stopping_cost") else 1
    problem.control_dim = checks.whole("control_dim", problem.control_dim, fewest, checks.MAX_DIMENSION)
    check_names(problem)
    checks.one_of("noise", problem.noise, ("general", "diagonal"))
    checks.one_of("sense", problem.sense, ("min", "max"))
    check_set(problem.constraint, problem.control_dim, finite_horizon(problem))
    check_boundary(problem.boundary, problem.x0)
    if defines(problem, "control_bounds") and type(problem.constraint) not in (Box, type(None)):
        raise InputError(
            f"control_bounds cannot be combined with the constraint {problem.constraint}, since clipping could leave "
            "that set. Use a Box or no constraint, or state the limit in path_constraints."
        )
    if problem.risk is not None and not isinstance(problem.risk, Risk):
        raise InputError(f"risk must be MeanVariance(weight), Entropic(aversion) or CVaR(level); got {problem.risk!r}.")
    if problem.correlation is not None:
        problem.correlation = checks.array("correlation", problem.correlation)
        square_root(problem.correlation)


def square_root(correlation: Tensor) -> Tensor:
    """The symmetric S with S S = Q. Unlike a Cholesky factor, it exists for a singular Q too."""
    if correlation.ndim != 2 or correlation.shape[0] != correlation.shape[1]:
        raise InputError(
            f"correlation has shape {tuple(correlation.shape)}; expected a (d, d) matrix such as [[1, 0.5], [0.5, 1]]."
        )
    rounding = _ROUNDING * float(correlation.abs().max())
    if (correlation - correlation.T).abs().max() > rounding:
        raise InputError("correlation is not symmetric. Give entries (i, j) and (j, i) the same value.")
    values, vectors = torch.linalg.eigh(correlation)
    if values[0] < -rounding:
        raise InputError(
            f"correlation is not positive semi-definite: its smallest eigenvalue is {values[0]:.3g}. "
            "No noise has these correlations; shrink the off-diagonal entries."
        )
    return vectors * values.clamp(min=0).sqrt() @ vectors.T
