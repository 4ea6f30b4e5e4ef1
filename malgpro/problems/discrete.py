"""The class that users subclass for a problem in stages."""

import math
from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor
from torch.distributions import Distribution

from malgpro import checks
from malgpro.errors import InputError
from malgpro.problems.base import SHARED, Problem, state_dim
from malgpro.problems.risk import Risk
from malgpro.problems.scenarios import Scenarios
from malgpro.problems.sets import Budget, ConstraintSet
from malgpro.problems.starts import refuse_designs


class DiscreteProblem(Problem):
    """Minimise, or maximise, E[Σ γᵗ c(t, x, u, w) + γᵀ h(x_T)], where each stage leads to x′ = f(t, x, u, w).

    Each method describes one path with torch operations: t is 0, 1, … as a float tensor (), x is (n,), u is (k,) and
    w is (d,). At each stage u is chosen first, and w is then drawn afresh. `terminal_cost`, `control_bounds` and the
    constraints on means are as for `Problem`.

    Args:
        x0: The initial state (n,). Any entry, or the whole, may be a `torch.distributions` object that draws it.
        horizon: The number of stages T, or `math.inf`.
        control_dim: k. It may be 0 if there is a `stopping_cost`.
        disturbance: A `torch.distributions` object that draws w, or `Scenarios`. Without one, w is a single zero.
        discount_factor: γ. With no end and no discount, the objective is the long-run average for a stage.
        constraint: The set that the control must lie in.
        sense: "min" or "max".
        risk: A measure of a path's total cost, to replace its mean.
        state_names: What to call each state in figures, tables and messages.
        control_names: Likewise for each control.

    >>> import malgpro, torch
    >>> class Newsvendor(malgpro.DiscreteProblem):  # Buy at 1, and sell at 4 what is asked for.
    ...     def __init__(self):
    ...         demand = torch.distributions.Uniform(0.0, 100.0)
    ...         super().__init__(x0=[0.0], horizon=1, control_dim=1, disturbance=demand, sense="max")
    ...     def transition(self, t, x, u, w):
    ...         return x
    ...     def stage_cost(self, t, x, u, w):
    ...         return 4 * torch.minimum(u[0], w[0]) - u[0]
    >>> round(float(malgpro.solve(Newsvendor()).control(0)))
    75
    """

    _METHODS: ClassVar = ("transition", "stage_cost", *SHARED, "stopping_cost")
    _ALIASES: ClassVar = Problem._ALIASES | {
        "transition": "step dynamics next_state",
        "stage_cost": "running_cost stage_reward running_reward reward cost",
    }

    def __init__(
        self,
        *,
        x0: object,
        horizon: float,
        control_dim: int,
        disturbance: Distribution | Scenarios | None = None,
        discount_factor: float = 1.0,
        constraint: ConstraintSet | Budget | None = None,
        sense: str = "min",
        risk: Risk | None = None,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
    ) -> None:
        vars(self).update(disturbance=disturbance, discount_factor=discount_factor)
        super().__init__(
            x0=x0,
            horizon=horizon,
            control_dim=control_dim,
            constraint=constraint,
            sense=sense,
            risk=risk,
            state_names=state_names,
            control_names=control_names,
        )

    disturbance: Distribution | Scenarios | None
    discount_factor: float

    def transition(self, t: Tensor, x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        """f, the next state, of shape (n,)."""
        raise NotImplementedError

    def stage_cost(self, t: Tensor, x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        """c, of shape (). Optional."""
        return t.new_zeros(())

    def _rate(self) -> float:
        factor = checks.real("discount_factor", self.discount_factor)
        if not 0 < factor <= 1:
            raise InputError(
                f"discount_factor must be above 0 and at most 1; got {factor:g}. For a rate r a stage, use 1 / (1 + r)."
            )
        return -math.log(factor) or 0.0

    def _check_kind(self) -> None:
        if self.horizon != math.inf:
            checks.refuse_design("The horizon of a DiscreteProblem", self.horizon)
            self.horizon = checks.whole("horizon, which counts stages,", self.horizon, high=checks.MAX_STEPS)
        if self.boundary is not None:
            raise InputError("A DiscreteProblem has no walls. Clamp the state in transition instead.")
        if isinstance(given := self.disturbance, Scenarios):
            given._check(self.horizon, state_dim(self))
        elif isinstance(given, Distribution):
            refuse_designs("disturbance", given)
            checks.whole("The length of w", (given.batch_shape + given.event_shape).numel(), high=checks.MAX_DIMENSION)
        elif given is not None:
            raise InputError(
                "disturbance must be a torch.distributions object such as Normal(0.0, 1.0), or Scenarios(values) for "
                f"recorded paths; got {type(given).__name__}."
            )


def scenarios_of(problem: Problem) -> Scenarios | None:
    disturbance = problem.disturbance if isinstance(problem, DiscreteProblem) else None
    return disturbance if isinstance(disturbance, Scenarios) else None
