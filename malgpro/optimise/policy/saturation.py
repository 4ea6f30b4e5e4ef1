"""Where a policy's bounds cut off nearly every path, its gradient is zero even if the optimum lies inside them."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from malgpro.controls.policies import LinearFeedback
from malgpro.problems.sets import project
from malgpro.sde.system import System

_FREED, _BEYOND = 0.02, 1.001  # The share of paths that a release frees, by moving just beyond their excess.
_POOLED = 16  # Times.
_FAR = 1e15  # An offset that reaches any bound.


def bounded(system: System) -> bool:
    return system.model.constraint is not None or system.model.has_bounds


@contextlib.contextmanager
def straight_through(system: System, share: float, charges: Tensor | float = 0.0) -> Iterator[None]:
    """Within this context the gradient passes the bounds, as `System` describes. Outside it is the true one."""
    if (setting := system.straight_through) is None:
        yield
        return
    setting.detach()[0], setting.detach()[1:] = share, charges
    try:
        yield
    finally:
        setting.detach().zero_()


def at_knots(policy: LinearFeedback, states: Tensor) -> Tensor:
    """States (N + 1, P, n) at the policy's knots."""
    steps = len(states) - 1
    if policy.horizon == math.inf:  # Its one knot serves all times.
        return states[:-1][:: -(-steps // _POOLED)].flatten(0, 1)[None].to(policy.times)
    return states[(policy.times / policy.horizon * steps).round().long().clamp(max=steps - 1).cpu()].to(policy.times)


@torch.no_grad()
def excess(system: System, states: Tensor) -> Tensor:
    """By how much to lower the offset (knots, k), so that a few of the paths (knots, P, n) are free at each knot."""
    policy = system.policy
    assert isinstance(policy, LinearFeedback)
    coefficients = policy.coefficients(policy.times)
    proposed = policy.propose(coefficients[:, None], policy.times[:, None], states)
    cut = (proposed - _limited(system, policy.times, states, proposed)).to("cpu", torch.float64)
    cut = torch.where(cut.abs() > 8 * torch.finfo(proposed.dtype).eps * proposed.abs().to(cut), cut, 0.0)
    side = cut.mean(1).sign()
    return _BEYOND * side * (side[:, None] * cut).quantile(_FREED, dim=1).clamp(min=0)


@torch.no_grad()
def half_widths(system: System, states: Tensor) -> Tensor:
    """Half of the range of each control, on average over the states (P, n). It is infinite if there is no limit."""
    k = system.model.control_dim
    far = (system.model.tensor(torch.eye(k)) * _FAR)[:, None].expand(-1, len(states), -1)
    t, x = far.new_zeros(k), system.model.tensor(states).expand(k, -1, -1)
    high, low = (_limited(system, t, x, sign * far).mean(1).diagonal() for sign in (1, -1))
    widths = (high - low).to("cpu", torch.float64) / 2
    return torch.where((widths > 0) & (widths < _FAR / 4), widths, torch.inf)


def applied(system: System, coefficients: Tensor, t: Tensor, states: Tensor) -> Tensor:
    """At times (T,) and the user's states (T, P, n)."""
    if not isinstance(policy := system.policy, LinearFeedback):
        return torch.vmap(torch.vmap(system.act, (None, None, 0)))(coefficients, t, states)
    return _limited(system, t, states, policy.propose(coefficients[:, None], t[:, None], states))


def _limited(system: System, t: Tensor, states: Tensor, proposed: Tensor) -> Tensor:
    """A built-in policy's proposals within their set and their bounds, which is far quicker than `System.act`."""
    model, u = system.model, project(system.model.constraint, proposed, 1.0)
    return torch.vmap(torch.vmap(model.bounded, (None, 0, 0)))(model.clock(t), states, u) if model.has_bounds else u
