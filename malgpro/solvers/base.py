"""What a solver is, and the linear sweep that all of them share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from malgpro.errors import InputError
from malgpro.problems.base import Problem
from malgpro.sde.steps import End, Steps, derivative, dot
from malgpro.sde.system import Paths, System


class Swept(NamedTuple):
    before: Tensor  # The quantity at the start of the steps.
    after: Tensor  # The quantity at the end of each step.


# sweep(rule, last, *local) runs carry = rule(carry, *local_j) backwards over the steps. Each engine has its own.
Sweep = Callable[..., Swept]


def one_step(rule: Callable[..., Tensor], last: Tensor, *local: Tensor) -> Swept:
    """The sweep of an engine that takes the steps one at a time."""
    return Swept(rule(last, *local), last)


class Backward(NamedTuple):
    carry: tuple[Tensor, ...]
    hamiltonian: Tensor  # A scalar at each point, whose derivative in the control is Δt times the gradient.


class Estimator:
    """A solver bound to one system. It carries vectors and symmetric matrices backwards from the final state."""

    unfusable: str | None = None  # Why it cannot run one step of one path at a time.
    guide: "Estimator | None" = None  # A fusable estimator whose paths and carry an unfusable one can start from.
    nanoseconds = 0.0  # The rough cost of its own work on one step of one path, if the problem's does not dominate.
    pathwise = False  # Whether it is exactly the derivative of the sample's mean cost.
    unbiased = True
    independent_paths = True  # Whether paths may be split over ranks.
    note: str | None = None  # What the user should know about the choice of estimator.

    def __init__(self, system: System) -> None:
        self.system, self.model = system, system.model
        self.metrics: dict[str, float] = {}

    def start(self, end: End) -> tuple[Tensor, ...]:
        return (derivative(end.paid, end.x),)

    def backward(self, steps: Steps, carry: tuple[Tensor, ...], sweep: Sweep) -> Backward:
        raise NotImplementedError

    def begin(self, stream: int) -> None:
        """Called before each estimate, with the number of the sample that it will use."""

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what the estimator has learnt."""


class Solver:
    """A way to estimate the gradient. For one of your own, subclass this and implement `gradient`."""

    def gradient(self, problem: Problem, paths: Paths) -> Tensor:
        """Each path's estimate (P, N, k) of the L² gradient (1/Δt) ∂J/∂u_j of the problem's objective."""
        raise NotImplementedError

    def _bind(self, system: System, kink: str | None, seed: int) -> Estimator:
        if type(self).gradient is Solver.gradient:
            raise InputError(f"{type(self).__name__} must implement gradient(self, problem, paths).")
        refuse(system, type(self).__name__, "feedback", "risk", "constraints on means")
        return _UserEstimator(system, self)


def refuse(system: System, solver: str, *unsupported: str) -> None:
    present = {
        "feedback": system.policy is not None,
        "risk": system.model.risk is not None,
        "constraints on means": system.model.has_mean_constraints,
    }
    for feature in unsupported:
        if present[feature]:
            raise InputError(
                f"{solver} does not support {feature}. Use MalGPro() (solver=malgpro) or AdSGD() (solver=adsgd)."
            )


def first_order(steps: Steps, paid: Tensor, last: Tensor, sweep: Sweep) -> Swept:
    """p_j = Φ_jᵀ p_{j+1} + ∇(what step j pays): the derivative of the cost to go along one path."""
    if sweep is one_step:  # One vector–Jacobian product is cheaper than Φ.
        return Swept(derivative(paid + dot(last, steps.next_state), steps.x), last)
    return sweep(pull_back, last, steps.flow, derivative(paid, steps.x))


def pull_back(p: Tensor, flow: Tensor, source: Tensor) -> Tensor:
    return (flow * p.unsqueeze(-1)).sum(-2) + source


class _UserEstimator(Estimator):
    unfusable = "a user's solver works on whole paths"
    unbiased = False

    def __init__(self, system: System, solver: Solver) -> None:
        super().__init__(system)
        self.solver = solver

    def backward(self, steps: Steps, carry: tuple[Tensor, ...], sweep: Sweep) -> Backward:
        inputs = steps.inputs
        times = torch.cat([inputs.t[:1, 0], inputs.t_next[:, 0]])
        parts = torch.cat([steps.x, steps.next_state[-1:]]), steps.u, inputs.increment
        paths = Paths(times, *(part.detach().transpose(0, 1).clone() for part in parts))
        gradient = self.solver.gradient(self.model.problem, paths)
        if not isinstance(gradient, Tensor) or gradient.shape != paths.controls.shape:
            raise InputError(
                f"{type(self.solver).__name__}.gradient returned {getattr(gradient, 'shape', gradient)}; "
                f"expected one estimate per path, of shape {tuple(paths.controls.shape)}."
            )
        return Backward(carry, self.model.sign * steps.dt * dot(gradient.detach().transpose(0, 1), steps.u))
