"""What a solver is, and the adjoint equation that all of them share."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from malgpro.errors import InputError
from malgpro.problems.base import Problem
from malgpro.sde.steps import End, Step, derivative, dot
from malgpro.sde.system import Paths, System

NONSMOOTH = ("jumps", "boundaries", "control_bounds", "indicators", "a DiscreteProblem")


def adjoint(step: Step, charge: Tensor, p: Tensor, differentiable: bool = False) -> Tensor:
    """p_j = ∇(the step's charge) + Φ_jᵀ p_{j+1}: the derivative of the cost to go along one path."""
    return derivative(charge + dot(p, step.next_state), step.x, differentiable)


class Backward(NamedTuple):
    carry: tuple[Tensor, ...]  # The adjoints at the start of the step. The first is p.
    hamiltonian: Tensor  # A scalar at each point, whose derivative in the control is Δt times the gradient.


class Estimator:
    """A solver bound to one system. It carries adjoints backwards from the final state, one step at a time."""

    unfusable: str | None = None  # Why it must run on the torch engine.
    nanoseconds = 0.0  # The rough cost of its own work on one step of one path, beyond the problem's.
    pathwise = False  # Whether it is exactly the derivative of the sample's mean cost.
    unbiased = True
    guessed = False  # Whether it is unbiased only if a guess about the optimum holds, as in inspection/convexity.py.
    independent_paths = True  # Whether paths may be split over threads and ranks.
    note: str | None = None  # What the user should know about the choice of estimator.

    def __init__(self, system: System) -> None:
        self.system, self.model = system, system.model
        self.metrics: dict[str, float] = {}

    def start(self, end: End) -> tuple[Tensor, ...]:
        return (derivative(end.lagrangian, end.x),)

    def backward(self, step: Step, carry: tuple[Tensor, ...]) -> Backward:
        raise NotImplementedError

    def begin(self, stream: int) -> None:
        """Called before each estimate, with the number of the sample that it will use."""

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what the estimator has learnt."""


class WholePaths(NamedTuple):
    """All steps of a chunk at once, as (N, P, ...)."""

    steps: Step
    end: End
    p: Tensor  # (N + 1, P, n)
    real: int  # The paths beyond this many are padding.


class WholePathEstimator(Estimator):
    """One that cannot take the steps one at a time."""

    def hamiltonian(self, paths: WholePaths) -> Tensor:
        """(N, P), as in `Backward`."""
        raise NotImplementedError


class Solver:
    """A way to estimate the gradient. For one of your own, subclass this and implement `gradient`.

    >>> import malgpro
    >>> class EffortOnly(malgpro.Solver):  # It ignores the state, so the fit will say that it is biased.
    ...     def gradient(self, problem, paths):
    ...         return paths.controls
    >>> trainer = malgpro.Trainer(EffortOnly(), extrapolate=False)
    >>> trainer.gradient(malgpro.problems.BlackScholes(), torch.ones(2, 1)).flatten().tolist()
    [1.0, 1.0]
    """

    def gradient(self, problem: Problem, paths: Paths) -> Tensor:
        """Each path's estimate (P, N, k) of the L² gradient (1/Δt) ∂J/∂u_j of the problem's objective."""
        raise NotImplementedError

    def _bind(self, system: System, kink: str | None, seed: int) -> Estimator:
        if type(self).gradient is Solver.gradient:
            raise InputError(f"{type(self).__name__} must implement gradient(self, problem, paths).")
        refuse(system, type(self).__name__, "feedback", "risk", "constraints on means", "a discount", *NONSMOOTH)
        return _UserEstimator(system, self)


def refuse(system: System, solver: str, *unsupported: str) -> None:
    present = {
        "feedback": system.policy is not None,
        "risk": system.model.original.risk is not None,
        "jumps": system.model.sources > 0,
        "boundaries": system.model.problem.boundary is not None,
        "control_bounds": system.model.has_bounds,
        "indicators": bool(system.model.smoothing and system.model.smoothing.comparisons),
        "a DiscreteProblem": system.model.staged,
        "a discount": system.model.discount_rate > 0,
        "constraints on means": system.model.has_mean_constraints,
    }
    for feature in unsupported:
        if present[feature]:
            raise InputError(
                f"{solver} does not support {feature}. Use MalGPro() (solver=malgpro) or AdSGD() (solver=adsgd)."
            )


class _UserEstimator(WholePathEstimator):
    unfusable = "a user's solver works on whole paths"
    nanoseconds = 300.0
    unbiased = False
    independent_paths = False  # It may keep a state of its own.

    def __init__(self, system: System, solver: Solver) -> None:
        super().__init__(system)
        self.solver = solver

    def hamiltonian(self, paths: WholePaths) -> Tensor:
        steps = paths.steps
        times = torch.cat([steps.inputs.t[:1, 0], steps.inputs.t_next[:, 0]])
        parts = torch.cat([steps.x, paths.end.x[None]]), steps.u, steps.increment
        given = Paths(times, *(part.detach().transpose(0, 1).clone() for part in parts))
        gradient = self.solver.gradient(self.model.problem, given)
        if not isinstance(gradient, Tensor) or gradient.shape != given.controls.shape:
            raise InputError(
                f"{type(self.solver).__name__}.gradient returned {getattr(gradient, 'shape', gradient)}; "
                f"expected one estimate per path, of shape {tuple(given.controls.shape)}."
            )
        return self.model.sign * steps.inputs.dt * dot(gradient.detach().transpose(0, 1), steps.u)
