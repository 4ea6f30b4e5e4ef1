"""Each problem is separate in time, so its best control is a soft threshold."""

import pytest
import torch

from malgpro import Box, solve
from tests.problems import compose

TIMES = (torch.arange(20, dtype=torch.float64) + 0.5) / 20


def target(t):
    return 4 * t - 2


def soft(value, kink, threshold):
    return kink + (value - kink).sign() * ((value - kink).abs() - threshold).clamp(min=0)


@pytest.mark.parametrize(
    ("charge", "best"),
    [
        (lambda t, u: (u - 0.3).abs() / 2, soft(target(TIMES), 0.3, 0.5)),
        (lambda t, u: (u - t.sin()).abs() / 2, soft(target(TIMES), TIMES.sin(), 0.5)),
        (lambda t, u: (u.abs() - 1).clamp(min=0) / 2, target(TIMES).clamp(-1, 1) + soft(target(TIMES), 0, 1.5)),
        (lambda t, u: torch.maximum(u, -0.7 + 0 * u), soft(target(TIMES) - 0.5, -0.7, 0.5)),
    ],
)
@pytest.mark.parametrize("constraint", [None, Box(-1.2, 5)])
def test_a_kink_anywhere_is_solved_exactly(charge, best, constraint):
    problem = compose(running_cost=lambda t, x, u: (u[0] - target(t)) ** 2 / 2 + charge(t, u[0]), constraint=constraint)
    result = solve(problem, dt=0.05)
    assert result.converged
    assert torch.allclose(result.control(TIMES)[:, 0], best if constraint is None else best.clamp(min=-1.2), atol=1e-4)


def test_a_kink_between_components_is_not_taken_for_one_in_each():
    def cost(t, x, u):
        return ((u - 1) ** 2).sum() + 5 * (u[0] - u[1]).abs()

    result = solve(compose(control_dim=2, drift=lambda t, x, u: -x, running_cost=cost), control=[[0.2, 0.2]], dt=0.5)
    assert torch.allclose(result.control.values, torch.ones(()).double(), atol=1e-2)
