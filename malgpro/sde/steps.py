"""One step of one path, and its derivatives.

Everything here also takes leading batch dimensions: none when it is traced, the paths on the eager engine, and the
steps and paths for an estimator that needs whole paths. Points are independent, so the derivative of a sum gives each
its own.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from malgpro.sde.model import Model
from malgpro.sde.system import System

# over(function, *tensors) applies a function of one point to every point. Every call of the model goes through it,
# which is how a tracer learns of the model's numbers.
Over = Callable[..., Any]


class StepInputs(NamedTuple):
    t: Tensor
    t_next: Tensor
    dt: Tensor
    coefficients: Tensor  # Of the control at this step. For an open-loop control they are u itself.
    x: Tensor
    noise: Tensor  # ξ: independent standard normals, (d,)
    multipliers: Tensor  # Of the path constraints.
    slope: Tensor | None  # φ′(C) and φ″(C) of a risk measure.
    curvature: Tensor | None


class Step:
    """x_{j+1} = F(x_j, u_j, ξ_j), and the part of the objective that falls on the way."""

    def __init__(self, system: System, inputs: StepInputs, over: Over) -> None:
        self.system, self.model, self.inputs, self.over = system, system.model, inputs, over
        self.x, self.noise = inputs.x.detach().requires_grad_(), inputs.noise.detach().requires_grad_()
        self.t, self.t_next, self.dt = map(self.model.clock, inputs[:3])
        if system.policy is None:
            self.u = self.asked = over(system.act, inputs.coefficients, inputs.t, self.x)
        else:
            decision = over(system.decide, inputs.coefficients, inputs.t, self.x)
            self.u, self.asked, self.excess = decision.split(self.model.control_dim, -1)
        self.increment, self.next_state = self._advance(self.noise)
        self.cost, self.constraints, self.lagrangian = self._charges(self.next_state)

    @functools.cached_property
    def flow(self) -> Tensor:
        """Φ = ∂F/∂x, through the policy if there is one."""
        return jacobian(self.next_state, self.x)

    @functools.cached_property
    def loading(self) -> Tensor:
        """S = ∂F/∂ξ, (n, d). For Euler's step it is B √(Q Δt)."""
        return jacobian(self.next_state, self.noise)

    @functools.cached_property
    def charges(self) -> "Charges":
        """The trapezoid rule and the path constraints charge part of a step at the state where it ends."""
        end = self.next_state.detach().requires_grad_()
        cost, _, total = self._charges(end)
        return Charges(end, cost, total)

    def hamiltonian(self, y: Tensor, z: Tensor | None) -> Tensor:
        """The Lagrangian + y·(F − S₀ ξ) + Σ S₀∘z, with S₀ the loading at ξ = 0 and the adjoints y and z held fixed.

        If z has the mean of y ξᵀ, its derivative in u has the mean of the pathwise one, for any F. None stands for
        y ξᵀ itself. For Euler's step this is y·x + Δt (L + a·y + Σ_l b_l·z_l), up to the scale of z.
        """
        total = self.charges.lagrangian + dot(y.detach(), self.next_state)
        if z is None:
            return total
        still = self.noise.detach().clone()  # The draws for jumps stay as they are.
        still[..., : self.model.brownian_dim].zero_()
        still.requires_grad_()
        loading = jacobian(self._advance(still)[1], still, differentiable=True)
        return total + (loading * (z - y[..., None] * self.noise[..., None, :]).detach()).sum((-2, -1))

    def _advance(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        increment = self.over(self.model.increment, noise, self.dt)
        plant = self.over(self.model.transition, self.t, self.dt, self.x, self.u, increment)
        return increment, self.system.remembering(plant, self.asked)

    def _charges(self, end: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
        inputs, model = self.inputs, self.model
        cost = self.over(model.step_cost, self.t, self.t_next, self.dt, self.x, end, self.u, self.increment)
        if model.soft_bounds is not None:
            cost = cost + self.over(model.soft_bounds.cost, inputs.coefficients, self.u, self.dt)
        constraints = self.over(model.path_constraints, self.t_next, end, self.u) if model.path_count else None
        total = lagrangian(cost, inputs.slope, constraints, inputs.multipliers)
        if self.system.straight_through is not None:
            total = total + self.excess[..., 0]
        if model.events is not None and model.controlled_rates and inputs.curvature is not None:
            # `LikelihoodRatio` says what its weight is.
            total = (
                total + inputs.curvature * (model.events.split(end).score - model.events.split(self.x).score)[..., 0]
            )
        return cost, constraints, total


class Charges(NamedTuple):
    """A step's charges, with the state where it ends as an independent variable."""

    x: Tensor
    cost: Tensor
    lagrangian: Tensor


class End:
    """The part of the objective that falls at the final state."""

    def __init__(self, model: Model, x: Tensor, multipliers: Tensor, slope: Tensor | None, over: Over) -> None:
        self.x = x.detach().requires_grad_()
        self.cost = over(model.terminal_cost, self.x)
        self.constraints = over(model.terminal_constraints, self.x) if model.terminal_count else None
        self.lagrangian = lagrangian(self.cost, slope, self.constraints, multipliers)


def lagrangian(cost: Tensor, slope: Tensor | None, constraints: Tensor | None, multipliers: Tensor) -> Tensor:
    """φ′(C) · cost + multipliers · constraints, whose mean has the gradient of the whole objective."""
    total = cost if slope is None else slope * cost
    return total if constraints is None else total + dot(multipliers, constraints)


def dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1)


def derivatives(value: Tensor, inputs: list[Tensor], differentiable: bool = False) -> list[Tensor]:
    """The derivative of a scalar at each point in each of `inputs`."""
    if not (value.requires_grad and inputs):
        return [torch.zeros_like(x) for x in inputs]
    found = torch.autograd.grad(value.sum(), inputs, retain_graph=True, create_graph=differentiable, allow_unused=True)
    return [torch.zeros_like(x) if part is None else part for x, part in zip(inputs, found, strict=True)]


def derivative(value: Tensor, x: Tensor, differentiable: bool = False) -> Tensor:
    return derivatives(value, [x], differentiable)[0]


def jacobian(values: Tensor, x: Tensor, differentiable: bool = False) -> Tensor:
    """(..., m) against (..., n), as (..., m, n)."""
    return torch.stack([derivative(values[..., i], x, differentiable) for i in range(values.shape[-1])], -2)


def hessian(value: Tensor, x: Tensor) -> Tensor:
    return jacobian(derivative(value, x, differentiable=True), x)


def over_points(leading: int) -> Over:
    """Batches a function over this many leading dimensions, which all of its arguments share."""

    def over(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        result = torch.vmap(function)(*(tensor.flatten(0, leading - 1) for tensor in tensors))
        return result.unflatten(0, tensors[0].shape[:leading])

    return over
