"""The paper's Algorithm 1: the stochastic flow and the Malliavin derivative along simulated paths."""

from collections.abc import Iterator

import torch
from torch import Tensor

from malgpro import checks
from malgpro.errors import InputError
from malgpro.problems.base import Problem
from malgpro.problems.discrete import DiscreteProblem
from malgpro.sde.model import Model
from malgpro.sde.steps import jacobian, over_points
from malgpro.sde.system import Paths


def stochastic_flow(problem: Problem, paths: Paths) -> Tensor:
    """Γ of shape (P, N + 1, N + 1, n, n): Γ[:, s, t] = ∂x_t/∂x_s with the controls held fixed, and zero for t < s.

    Γ_{s,s} = I and Γ_{s,t+1} = Φ_t Γ_{s,t}, where Φ_t is the derivative of step t in its state.

    >>> import malgpro
    >>> problem = malgpro.problems.BlackScholes(sigma=0.0)  # dx = u x dt, so each step multiplies x by 1 + u Δt.
    >>> paths = malgpro.Trainer(dt=0.5).evaluate(problem, torch.full((2, 1), 0.2), paths=64).paths
    >>> print(f"{malgpro.stochastic_flow(problem, paths)[0, 0, 2].item():.2f}")
    1.21
    """
    return _flow_and_diffusion(problem, paths)[0]


def malliavin_derivative(problem: Problem, paths: Paths) -> Tensor:
    """D of shape (P, N, N + 1, n, d): D[:, s, t] = ∂x_t/∂ΔW_s = Γ_{s+1,t} B(t_s, x_s, u_s), and zero for t ≤ s.

    >>> import malgpro
    >>> problem = malgpro.problems.VectorTracking(sigma=0.5)  # The noise is additive, and the drift ignores x.
    >>> paths = malgpro.Trainer(dt=0.1).evaluate(problem, torch.zeros(10, 1), paths=64).paths
    >>> malgpro.malliavin_derivative(problem, paths)[0, 0, -1].diagonal().tolist()
    [0.5, 0.5, 0.5]
    """
    flow, diffusion = _flow_and_diffusion(problem, paths)
    return flow[:, 1:] @ diffusion[:, :, None]


def flows_into(one_step: Tensor) -> Iterator[Tensor]:
    """From Φ (N, P, n, n), yields for t = 1..N the flows Γ_{1,t}, ..., Γ_{t,t} side by side, as (P, n, t, n)."""
    _, count, n, _ = one_step.shape
    identity = torch.eye(n).to(one_step).expand(count, n, n)
    flows = one_step.new_zeros(count, n, 0)
    for matrix in one_step:
        flows = torch.cat([matrix @ flows, identity], -1)
        yield flows.unflatten(-1, (-1, n))


@torch.inference_mode(False)
@torch.enable_grad()
def _flow_and_diffusion(problem: Problem, paths: Paths) -> tuple[Tensor, Tensor]:
    if isinstance(problem, DiscreteProblem):
        raise InputError("A flow is that of an SDE. A DiscreteProblem has no Brownian motion to differentiate in.")
    model = Model(problem, paths.states.dtype, paths.states.device)
    if model.events is not None:
        raise InputError(f"{model.name} has jumps or a boundary, which `Paths` does not record. Its flow is unknown.")
    count, points, n = paths.states.shape
    size = 8 * count * points**2 * n * (n + model.noise_dim)
    checks.fits_in_memory(f"The flow of {count} paths between {points} times", size, "Use fewer paths or steps.")
    paths = Paths(*(part.detach().clone() for part in paths))  # Autograd refuses what was made in inference mode.
    x, increments = paths.states[:, :-1].requires_grad_(), paths.increments.requires_grad_()
    times, dt = paths.times[:-1].expand(count, -1), paths.times.diff().expand(count, -1)
    next_state = over_points(2)(model.transition, times, dt, x, paths.controls, increments)
    one_step = jacobian(next_state, x).transpose(0, 1)
    flow = x.new_zeros(count, points, points, n, n)
    flow[:, 0, 0] = torch.eye(n)
    for t, flows in enumerate(flows_into(one_step), 1):
        flow[:, 1 : t + 1, t] = flows.transpose(1, 2)
    flow[:, 0, 1:] = flow[:, 1, 1:] @ one_step[0, :, None]
    return flow, jacobian(next_state, increments)
