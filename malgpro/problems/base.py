"""The class that users subclass."""

import difflib
import inspect
import math
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from malgpro import checks
from malgpro.errors import InputError
from malgpro.problems.arguments import remember_arguments
from malgpro.problems.boundaries import Absorbing, Boundary, Reflecting, check_boundary
from malgpro.problems.design import Design
from malgpro.problems.risk import Risk
from malgpro.problems.sets import Box, Budget, ConstraintSet, check_set, whole_numbers
from malgpro.problems.starts import read_start

TERMINAL = ("terminal_cost", "terminal_constraints", "terminal_equalities")
SHARED = ("path_constraints", *TERMINAL, "control_bounds")  # The methods that both kinds of problem have.
ARGUMENTS = {
    **dict.fromkeys(("drift", "diffusion", "running_cost"), "txu"),
    **dict.fromkeys(("transition", "stage_cost"), "txuw"),
    "path_constraints": "txu",
    **dict.fromkeys(TERMINAL, "x"),
    "exit_cost": "tx",
    "jump_rate": "txu",
    "jump": "txuz",
    "control_bounds": "tx",
    "stopping_cost": "tx",
}
_JUMPS = ("jump_rate", "jump")
_MISSPELT = 0.9  # A helper's name this like a method's is taken for a slip.
_ROUNDING = 1e-6  # Of a correlation matrix: wide enough for one that was made in float32.
_TRIAL_SPAN = 64.0


class _Default(float):
    """A keyword's value when it is not given."""


_NO_DISCOUNT = _Default(0.0)


class Problem(nn.Module):
    """Minimise, or maximise, E[∫ L(t, x, u) dt + h(x_T)] subject to dx = a(t, x, u) dt + B(t, x, u) dw.

    Each method describes one path with torch operations: t is (), x is (n,) and u is (k,).

    Args:
        x0: The initial state (n,). Any entry, or the whole, may be a `torch.distributions` object that draws it.
        horizon: The final time T, or `math.inf`.
        control_dim: k. It may be 0 if there is a `stopping_cost`.
        noise: "general" if `diffusion` returns (n, d), "diagonal" if it returns (n,).
        correlation: The (d, d) matrix Q in dw dwᵀ = Q dt. The default is the identity.
        constraint: The set that the control must lie in.
        sense: "min" or "max".
        risk: A measure of a path's total cost, to replace its mean.
        boundary: Walls for the state, `Reflecting` or `Absorbing`.
        discount_rate: Every cost at time t is weighed by exp(−rate · t). With no end and no discount, the objective is
            the long-run average for a unit of time.

    >>> import malgpro
    >>> class Deadline(malgpro.Problem):  # Reach 1 by the horizon, or pay 1.
    ...     def __init__(self):
    ...         super().__init__(x0=[0.0], horizon=1.0, control_dim=1, noise="diagonal")
    ...     def drift(self, t, x, u):
    ...         return u
    ...     def diffusion(self, t, x, u):
    ...         return torch.full_like(x, 0.5)
    ...     def running_cost(self, t, x, u):
    ...         return u[0] ** 2 / 4
    ...     def terminal_cost(self, x):
    ...         return (x[0] < 1).double()
    >>> print(f"{malgpro.solve(Deadline(), dt=0.2).control(0.5)[0]:.1f}")
    1.3
    """

    _METHODS: ClassVar[tuple[str, ...]] = (
        *("drift", "diffusion", "running_cost"),
        *SHARED[:-1],
        *("exit_cost", "jump_rate", "jump", "control_bounds", "stopping_cost"),
    )
    # Names that other libraries use. A method with one of them would be left out without a word.
    _ALIASES: ClassVar[dict[str, str]] = {
        "running_cost": "running_reward stage_cost stage_reward instantaneous_cost",
        "terminal_cost": "terminal_reward terminal_utility final_cost final_reward",
        "terminal_constraints": "final_constraints terminal_inequalities",
        "terminal_equalities": "terminal_equality final_equalities",
        "path_constraints": "state_constraints running_constraints",
        "exit_cost": "exit_reward absorption_cost boundary_cost",
        "jump_rate": "jump_rates jump_intensity",
        "jump": "jumps jump_size jump_sizes",
        "control_bounds": "control_limits",
    }

    x0: Tensor | Distribution
    discount_rate: float

    def __init__(
        self,
        *,
        x0: object,
        horizon: float,
        control_dim: int,
        noise: str = "general",
        correlation: object = None,
        constraint: ConstraintSet | Budget | None = None,
        sense: str = "min",
        risk: Risk | None = None,
        boundary: Boundary | None = None,
        discount_rate: float = _NO_DISCOUNT,
    ) -> None:
        super().__init__()
        self.x0 = x0  # type: ignore[assignment]
        self.horizon = horizon
        self.control_dim = control_dim
        self.noise = noise
        self.correlation: Tensor | None = correlation  # type: ignore[assignment]
        self.constraint = constraint
        self.sense = sense
        self.risk = risk
        self.boundary = boundary
        if discount_rate is not _NO_DISCOUNT:  # Otherwise an attribute of that name is the user's, who applies it.
            self.discount_rate, self._discounts = discount_rate, True
        normalise(self)

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        remember_arguments(cls)

    def _rate(self) -> float:
        """Of discounting, checked."""
        if not vars(self).get("_discounts"):
            return 0.0
        checks.refuse_design("discount_rate", self.discount_rate)
        if (rate := checks.real("discount_rate", self.discount_rate)) < 0:
            raise InputError(f"discount_rate must not be negative; got {rate:g}.")
        return rate

    def _check_kind(self) -> None:
        """Whatever only this kind of problem has."""

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """a, of shape (n,)."""
        raise NotImplementedError

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """B, of shape (n, d); or its diagonal (n,) with noise="diagonal". Optional if there are jumps."""
        return x.new_zeros(x.shape if self.noise == "diagonal" else (len(x), 1))

    def jump_rate(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The rate at which each source of jumps fires, (m,). Optional, together with `jump`."""
        return t.new_zeros(0)

    def jump(self, t: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """(n, m): column i is added to x when source i fires. z is (m,), standard normal. Nothing is compensated."""
        return x.new_zeros(len(x), 0)

    def control_bounds(self, t: Tensor, x: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """(low, high), each (k,) or None. Every control is clipped to them, path by path. Optional."""
        return None, None

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """L, of shape (). Optional."""
        return t.new_zeros(())

    def terminal_cost(self, x: Tensor) -> Tensor:
        """h, of shape (). Optional."""
        return x.new_zeros(())

    def exit_cost(self, t: Tensor, x: Tensor) -> Tensor:
        """What a path pays when an `Absorbing` boundary stops it, of shape (). Optional."""
        return self.terminal_cost(x)

    def stopping_cost(self, t: Tensor, x: Tensor) -> Tensor:
        """What it costs to end the path at a time of decision, of shape (). Optional."""
        return t.new_full((), math.inf)

    def path_constraints(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """A vector whose mean must be ≤ 0 at the end of every step. Optional."""
        return t.new_zeros(0)

    def terminal_constraints(self, x: Tensor) -> Tensor:
        """A vector whose mean must be ≤ 0 at T. Optional."""
        return x.new_zeros(0)

    def terminal_equalities(self, x: Tensor) -> Tensor:
        """A vector whose mean must be 0 at T. Optional."""
        return x.new_zeros(0)

    def optimal_control(self, t: Tensor) -> Tensor | None:
        """A known best schedule, of shape (k,), used only to report the control error. Optional."""
        return None


def defines(problem: Problem, method: str) -> bool:
    """Whether the user has supplied this optional method. One that this kind of problem does not have is a helper."""
    kind = next(owner for owner in type(problem).__mro__ if "_METHODS" in vars(owner))
    own = method in vars(problem) or getattr(type(problem), method, None) is not getattr(kind, method, None)
    return own and (method in problem._METHODS or method == "optimal_control")


def is_plain(problem: Problem) -> bool:
    """Whether it optimises a mean from a known start under no constraint, as the built-in references assume."""
    plain = "drift", "diffusion", "running_cost", "terminal_cost"
    extras = any(defines(problem, method) for method in problem._METHODS if method not in plain)
    options = problem.constraint, problem.risk, problem.boundary
    fixed = isinstance(problem.x0, Tensor) and not (problem._rate() or is_endless(problem))
    return fixed and all(option is None for option in options) and not extras


def has_no_gradient(problem: object) -> bool:
    """Whether it has whole-number controls or stopping."""
    if not isinstance(problem, Problem) or "_modules" not in vars(problem):
        return False
    return defines(problem, "stopping_cost") or bool(whole_numbers(problem.constraint, problem.control_dim).any())


def is_endless(problem: Problem) -> bool:
    return isinstance(problem.horizon, float) and problem.horizon == math.inf


def finite_horizon(problem: Problem) -> float:
    """The horizon. With no end, a span of time at which to try the problem's methods."""
    return _TRIAL_SPAN if is_endless(problem) else checks.real("horizon", problem.horizon)


def state_dim(problem: Problem) -> int:
    x0 = problem.x0
    return len(x0) if isinstance(x0, Tensor) else (x0.batch_shape + x0.event_shape).numel()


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
