"""One step of one path, and its derivatives.

Everything here also takes leading batch dimensions. The fused engine traces it with none; the torch engine runs it
on all steps and paths at once, as (N, P, ...). Points are independent, so the derivative of a sum gives each its own.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from malgpro.sde.model import Model
from malgpro.sde.system import System

Over = Callable[..., Any]  # over(function, *tensors) applies a function of one point to every point.


class StepInputs(NamedTuple):
    t: Tensor
    t_next: Tensor
    dt: Tensor  # Never batched.
    row: Tensor
    x: Tensor  # A leaf that requires a gradient.
    increment: Tensor
    multipliers: Tensor  # Of the path constraints.
    slope: Tensor | None  # φ′(C) and φ″(C) of a risk measure.
    curvature: Tensor | None
    paths: int | None = None  # How many of the P paths are not padding.
    adjoints: Tensor | None = None  # p of shape (N + 1, P, n), if the engine already has it.


class Steps:
    """x_{j+1} = F_j(x_j), and the part of the objective that is paid on the way."""

    def __init__(self, system: System, inputs: StepInputs, over: Over) -> None:
        self.model, self.inputs, self.over = system.model, inputs, over
        self.x, self.dt = inputs.x, inputs.dt
        self.u = over(system.act, inputs.row, inputs.t, inputs.x)
        transition = functools.partial(self.model.transition, dt=self.dt)
        self.drift, self.diffusion, self.next_state = over(transition, inputs.t, self.x, self.u, inputs.increment)

    def cost(self, end: Tensor) -> Tensor:
        """The running cost of the step, if it ends in the state `end`."""
        cost = functools.partial(self.model.step_cost, dt=self.dt)
        return self.over(cost, self.inputs.t, self.inputs.t_next, self.x, end, self.u)

    def constraints(self, end: Tensor) -> Tensor | None:
        if not self.model.path_count:
            return None
        return self.over(self.model.path_constraints, self.inputs.t_next, end, self.u)

    def lagrangian(self, cost: Tensor, end: Tensor) -> Tensor:
        return lagrangian(cost, self.inputs.slope, self.constraints(end), self.inputs.multipliers)

    @functools.cached_property
    def running_cost(self) -> Tensor:
        return self.cost(self.next_state)

    @functools.cached_property
    def paid(self) -> Tensor:
        return self.lagrangian(self.running_cost, self.next_state)

    @functools.cached_property
    def flow(self) -> Tensor:
        """Φ = ∂F/∂x, through the policy if there is one."""
        return jacobian(self.next_state, self.x)

    @functools.cached_property
    def end(self) -> Tensor:
        """The next state as an independent variable."""
        return self.next_state.detach().requires_grad_()

    @functools.cached_property
    def cost_to_end(self) -> Tensor:
        return self.cost(self.end)

    @functools.cached_property
    def paid_to_end(self) -> Tensor:
        return self.lagrangian(self.cost_to_end, self.end)

    def hamiltonian(self, y: Tensor, z: Tensor | None) -> Tensor:
        """Δt (L + a·y + Σ_l b_l·z_l). Its derivative in u, with the adjoints y and z held fixed, is Δt g."""
        rate = dot(self.drift, y.detach())
        if z is not None:
            rate = rate + (self.model.matrix(self.diffusion) * z.detach()).sum((-2, -1))
        return self.paid_to_end + self.dt * rate


class End:
    """The part of the objective that is paid at the final state."""

    def __init__(self, model: Model, x: Tensor, multipliers: Tensor, slope: Tensor | None, over: Over) -> None:
        self.x, self.cost = x, over(model.terminal_cost, x)
        self.constraints = over(model.terminal_constraints, x) if model.terminal_count else None
        self.paid = lagrangian(self.cost, slope, self.constraints, multipliers)


def lagrangian(cost: Tensor, slope: Tensor | None, constraints: Tensor | None, multipliers: Tensor) -> Tensor:
    """φ′(C) · cost + multipliers · constraints, whose mean has the gradient of the whole objective."""
    total = cost if slope is None else slope * cost
    return total if constraints is None else total + dot(multipliers, constraints)


def dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1)


def derivative(value: Tensor, x: Tensor, differentiable: bool = False) -> Tensor:
    """∂value/∂x for a scalar at each point."""
    if not value.requires_grad:
        return torch.zeros_like(x)
    (result,) = torch.autograd.grad(value.sum(), x, retain_graph=True, create_graph=differentiable, allow_unused=True)
    return torch.zeros_like(x) if result is None else result


def jacobian(values: Tensor, x: Tensor) -> Tensor:
    """(..., m) against (..., n), as (..., m, n)."""
    return torch.stack([derivative(values[..., i], x) for i in range(values.shape[-1])], -2)


def hessian(value: Tensor, x: Tensor) -> Tensor:
    return jacobian(derivative(value, x, differentiable=True), x)


def over_points(leading: int) -> Over:
    """Batches a function over this many leading dimensions, which all of its arguments share."""

    def over(function: Callable[..., Any], *tensors: Tensor) -> Any:
        shape = tensors[0].shape[:leading]
        result = torch.vmap(function)(*(tensor.flatten(0, leading - 1) for tensor in tensors))
        if isinstance(result, Tensor):
            return result.unflatten(0, shape)
        return [part.unflatten(0, shape) for part in result]

    return over
