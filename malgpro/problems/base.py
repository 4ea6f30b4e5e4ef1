"""The class that users subclass."""

import math
from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor, nn
from torch.distributions import Distribution

from malgpro import checks
from malgpro.errors import InputError
from malgpro.problems.arguments import remember_arguments
from malgpro.problems.boundaries import Boundary
from malgpro.problems.risk import Risk
from malgpro.problems.sets import Budget, ConstraintSet, whole_numbers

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
        state_names: What to call each state in figures, tables and messages.
        control_names: Likewise for each control.

    >>> import torch, malgpro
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
    state_names: Sequence[str] | None = None
    control_names: Sequence[str] | None = None
    _named: tuple[str, ...] = ()  # Which of those two were given as keywords.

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
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
    ) -> None:
        from malgpro.problems.validation import normalise  # That module needs this class.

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
        self._give_names(state_names=state_names, control_names=control_names)
        normalise(self)

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        remember_arguments(cls)

    def _give_names(self, **names: Sequence[str] | None) -> None:
        for keyword in (keyword for keyword, given in names.items() if given is not None):
            setattr(self, keyword, names[keyword])
            self._named += (keyword,)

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
