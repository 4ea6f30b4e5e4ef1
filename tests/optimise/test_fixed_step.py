import pytest
import torch

import malgpro
from malgpro import InputError, MalgproWarning, NumericalError, solve
from malgpro.problems import LQR, BlackScholes, VectorNonlinear, VectorTracking
from tests.problems import MeanTarget, compose

PAPER = {"dt": 0.01, "batch_size": 100, "sampling": "iid", "extrapolate": False}


@pytest.mark.parametrize(("problem", "error"), [(BlackScholes, 8.9e-5), (VectorTracking, 6.5e-4)])
def test_the_papers_settings_reach_the_papers_errors(problem, error):
    result = solve(problem(), lr=0.01, **PAPER)
    assert result.converged and result.control_error <= error


def test_a_step_is_the_projected_gradient_step():
    problem = compose(diffusion=lambda t, x, u: 0 * x, constraint=malgpro.Box(-0.05, 1))
    with pytest.warns(MalgproWarning):
        result = solve(problem, lr=0.1, max_iterations=1, **PAPER)
    gradient = 1 - (torch.arange(100, dtype=torch.float64) + 0.5) / 100  # 2 x₀ (T − t)
    assert torch.allclose(result.control.values[:, 0], (-0.1 * gradient).clamp(min=-0.05))


@pytest.mark.parametrize("lr", [1e-7, 1e-25])
def test_a_tiny_step_is_not_mistaken_for_convergence(lr):
    with pytest.warns(MalgproWarning, match="max_iterations"):
        assert not solve(compose(), control=torch.ones(10, 1), lr=lr, dt=0.1, max_iterations=200).converged


def test_a_slow_component_is_not_hidden_by_a_fast_one():
    problem = compose(control_dim=2, running_cost=lambda t, x, u: (u[0] - 1) ** 2 + 1e-8 * (u[1] - 1) ** 2)
    with pytest.warns(MalgproWarning, match="max_iterations"):
        assert not solve(problem, lr=0.3, dt=0.25, max_iterations=200).converged


def test_a_dying_oscillation_does_not_hide_a_slow_drift():
    problem = compose(running_cost=lambda t, x, u: 1e-4 * (u[0] - torch.cos(6 * t)) ** 2, terminal_cost=lambda x: x @ x)
    with pytest.warns(MalgproWarning):
        assert not solve(problem, lr=0.9, dt=0.1, max_iterations=300).converged


def test_a_control_that_keeps_jumping_is_not_converged():
    with pytest.warns(MalgproWarning, match="keeps jumping"):
        assert solve(VectorNonlinear(), solver=malgpro.AdSGD(), lr=0.05, **PAPER).status == "noise"


@pytest.mark.parametrize("max_iterations", [8, None])
def test_divergence_is_an_error(max_iterations):
    with pytest.raises(NumericalError, match=r"diverged .* lr=1"):
        solve(LQR(), lr=1.0, max_iterations=max_iterations, **PAPER)


def test_constraints_on_means_name_the_rule_that_can_hold_them():
    with pytest.raises(InputError, match='lr="auto"'):
        solve(MeanTarget(), lr=0.1)
