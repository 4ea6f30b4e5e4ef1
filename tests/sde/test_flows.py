import math

import pytest
import torch

import malgpro
from malgpro.problems import ScalarNonlinear
from malgpro.sde.system import Paths
from tests.harness import Rig
from tests.problems import Everything

STEPS = 5


def states_from(problem, paths, start, x, increments):
    """The states of the first path from step `start` on."""
    states = [x]
    for t, u, increment in zip(paths.times[start:], paths.controls[0, start:], increments[start:], strict=False):
        x = x + problem.drift(t, x, u) / STEPS + problem.diffusion(t, x, u) @ increment
        states.append(x)
    return torch.stack(states)


@pytest.mark.parametrize("start", range(STEPS + 1))
def test_the_flow_is_the_derivative_of_a_later_state_in_an_earlier_one(start):
    problem = Everything()
    paths = Rig(problem, steps=STEPS).paths(2)
    flow = malgpro.stochastic_flow(problem, paths)[0, start]
    expected = torch.autograd.functional.jacobian(
        lambda x: states_from(problem, paths, start, x, paths.increments[0]), paths.states[0, start]
    )
    torch.testing.assert_close(flow[start:], expected)
    assert not flow[:start].any()


def test_the_malliavin_derivative_is_the_derivative_of_a_state_in_an_increment():
    problem = Everything()
    paths = Rig(problem, steps=STEPS).paths(2)
    expected = torch.autograd.functional.jacobian(
        lambda increments: states_from(problem, paths, 0, problem.x0, increments), paths.increments[0]
    )
    torch.testing.assert_close(malgpro.malliavin_derivative(problem, paths)[0], expected.permute(2, 0, 1, 3))


def test_the_scalar_derivative_converges_to_the_exponential_formula():
    """D_s x_T = b(s) exp(∫ (a_x − b_x² / 2) dt + ∫ b_x dw), which Euler's product approaches at the rate √Δt."""
    problem, errors = ScalarNonlinear(), []
    for steps in (8, 128):
        paths = Rig(problem, steps=steps).paths(200)
        x, u, dw = paths.states[:, :-1, 0], paths.controls[..., 0], paths.increments[..., 0]
        b, b_x = 0.5 * (1 + x**2).sqrt(), 0.5 * x / (1 + x**2).sqrt()
        exponents = (u - b_x**2 / 2) / steps + b_x * dw
        expected = b * (exponents.sum(1, keepdim=True) - exponents.cumsum(1)).exp()
        errors.append((malgpro.malliavin_derivative(problem, paths)[:, :, -1, 0, 0] / expected - 1).abs().mean())
    assert errors[1] < 0.01
    assert math.log(errors[0] / errors[1], 16) == pytest.approx(0.5, abs=0.15)


def test_a_flow_too_large_for_memory_is_refused():
    states = torch.zeros(()).double().expand(1000, 10_001, 1)
    with pytest.raises(malgpro.InputError, match="fewer paths or steps"):
        malgpro.stochastic_flow(ScalarNonlinear(), Paths(states[0, :, 0], states, states[:, 1:], states[:, 1:]))
