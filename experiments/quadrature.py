"""The objective on Euler's grid without sampling, as a reference that shares no code with the solvers.

For one Brownian motion and a small state, the cost to go is tabulated backwards in time:

    V_N = h        V_j(x) = E[½Δt (L(t_j, x, u_j) + L(t_{j+1}, x′, u_j)) + V_{j+1}(x′)]

x′ is Euler's step from x, the mean is a Gauss–Hermite sum, and V is read between its nodes by Lagrange's formula.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

import malgpro
from malgpro.problems import Merton, ScalarNonlinear, VectorNonlinear

_STENCIL = 6
_QUADRATIC = (-1.0, 1.0, 3)  # Three nodes are exact, on the whole line, where V is quadratic in that component.
_AXES = {
    ScalarNonlinear: [_QUADRATIC],
    VectorNonlinear: [_QUADRATIC, (-5.0, 3.0, 101)],
    Merton: [(0.2, 4.0, 191)],
}


def objective(problem: malgpro.Problem, values: Tensor) -> Tensor:
    """J of the piecewise-constant control `values` (N, k). It is differentiable."""
    axes = [torch.linspace(*axis, dtype=torch.float64) for axis in _AXES[type(problem)]]
    states = torch.cartesian_prod(*axes).reshape(-1, len(axes))
    normals, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(7))
    dt = problem.horizon / len(values)
    times = torch.arange(len(values) + 1, dtype=torch.float64) * dt

    def step(t: Tensor, u: Tensor, x: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
        moved = x + problem.drift(t, x, u) * dt + problem.diffusion(t, x, u).flatten() * normal * math.sqrt(dt)
        return moved, dt / 2 * (problem.running_cost(t, x, u) + problem.running_cost(t + dt, moved, u))

    over_states = torch.vmap(torch.vmap(step, (None, None, None, 0)), (None, None, 0, None))
    moved, paid = torch.vmap(over_states, (0, 0, None, None))(times[:-1], values, states, normals)
    cost_to_go = torch.vmap(problem.terminal_cost)(states)
    for indices, shares, cost in reversed(list(zip(*_stencil(axes, moved), paid, strict=True))):
        cost_to_go = (cost + (cost_to_go[indices] * shares).sum(-1)) @ (weights / weights.sum())
    indices, shares = _stencil(axes, torch.as_tensor(problem.x0))
    return (cost_to_go[indices] * shares).sum()


def gradient(problem: malgpro.Problem, values: Tensor) -> Tensor:
    """The (N, k) L² gradient of `objective`."""
    values = values.detach().requires_grad_()
    return torch.autograd.grad(objective(problem, values), values)[0] * len(values) / problem.horizon


@functools.cache
def optimum(kind: Callable[[], malgpro.Problem], steps: int) -> Tensor:
    """The best (N, k) control on the grid, for a problem whose optimum lies inside its constraint."""
    problem = kind()
    values = torch.zeros(steps, problem.control_dim, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([values], max_iter=100, tolerance_grad=1e-5, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimiser.zero_grad()
        cost = steps * objective(problem, values)  # Scaled so that its gradient is the L² gradient.
        cost.backward()
        return cost

    optimiser.step(closure)
    return values.detach()


def squared_distance(left: Tensor, right: Tensor, horizon: float = 1.0) -> float:
    """Δt Σ_j ‖left_j − right_j‖² for two (N, k) controls."""
    return float((left - right).square().sum(1).mean()) * horizon


def _stencil(axes: Sequence[Tensor], points: Tensor) -> tuple[Tensor, Tensor]:
    """For points (..., n), the flat indices (..., S) of the nodes around each, and their Lagrange weights."""
    indices, shares = torch.zeros(1, dtype=torch.long), torch.ones(1, dtype=torch.float64)
    for axis, coordinate in zip(axes, points.unbind(-1), strict=True):
        size = min(_STENCIL, len(axis))
        position = (coordinate - axis[0]) / (axis[1] - axis[0])
        if size < len(axis):  # Hardly any path gets this far, and extrapolation would be unstable.
            position = position.clamp(0, len(axis) - 1)
        first = (position.detach().long() - size // 2 + 1).clamp(0, len(axis) - size)
        powers = torch.stack([(position - first) ** power for power in range(size)], -1)
        lagrange = powers @ torch.linalg.inv(torch.linalg.vander(torch.arange(size, dtype=torch.float64)))
        indices = (indices[..., :, None] * len(axis) + (first[..., None] + torch.arange(size))[..., None, :]).flatten(
            -2
        )
        shares = (shares[..., :, None] * lagrange[..., None, :]).flatten(-2)
    return indices, shares
