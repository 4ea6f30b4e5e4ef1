import copy

import pytest
import torch

import malgpro
from malgpro.problems import LQR, ScalarNonlinear, VectorNonlinear
from malgpro.sde.steps import Step
from tests.harness import Rig
from tests.problems import ConstrainedEverything, Everything, compose

QUICK = malgpro.AdGPro(refit_steps=60)


def relative_error(value, expected):
    return float((value - expected).norm() / expected.norm())


def test_the_adjoints_match_the_closed_form_of_a_linear_quadratic_problem(monkeypatch):
    """dx = (u − x) dt + ½ dw with the cost ∫x² dt + x_1², at u = 1: y = P (x − 1) + q and z = P / 2.

    P = 1 + exp(2(t − 1)) and q = 2 solve P′ = 2P − 2 and q′ = q − 2 with P(1) = q(1) = 2.
    """
    problem = compose(
        drift=lambda t, x, u: u - x,
        diffusion=lambda t, x, u: u / 2,
        running_cost=lambda t, x, u: x @ x,
        terminal_cost=lambda x: x @ x,
    )
    seen, hamiltonian = [], Step.hamiltonian
    monkeypatch.setattr(Step, "hamiltonian", lambda *arguments: seen.append(arguments) or hamiltonian(*arguments))
    rig = Rig(problem, QUICK, steps=100, rows=torch.ones(100, 1, dtype=torch.float64))
    rig.gradient("torch", 1000)
    ((steps, y, z),) = seen
    slope = 1 + torch.exp(2 * (steps.inputs.t_next[..., None] - 1))
    # The mean over 1,000 paths is off by about 0.7% of y, and Euler's bias is 0.5%.
    assert relative_error(y, slope * (steps.next_state.detach() - 1) + 2) < 0.02
    assert relative_error(z[..., 0] / rig.grid.dt**0.5, slope / 2) < 0.1
    assert rig.estimator.metrics["bsde_residual"] < 0.01


def test_with_linear_dynamics_the_gradient_needs_only_the_mean_adjoint():
    rig = Rig(LQR(dim=4), malgpro.AdGPro(refit_steps=1))
    assert relative_error(rig.gradient("auto", 21), rig.autograd(rig.paths(21).increments)) < 1e-6


@pytest.mark.parametrize("problem", [ScalarNonlinear(), VectorNonlinear(), ConstrainedEverything()], ids=type)
def test_the_gradient_is_near_the_true_one(problem):
    """On the same paths, so what differs is mostly the network's approximation."""
    expected = Rig(problem, steps=25).gradient("auto", 4000)
    assert relative_error(Rig(problem, QUICK, steps=25).gradient("auto", 4000), expected) < 0.05


def test_training_lowers_the_residual():
    residuals = []
    for steps in (1, 200):
        rig = Rig(Everything(), malgpro.AdGPro(refit_steps=steps), steps=20)
        rig.gradient("auto", 500)
        residuals.append(rig.estimator.metrics["bsde_residual"])
    assert residuals[1] < 0.8 * residuals[0]


def test_the_engines_agree_to_the_precision_of_the_network():
    fused, eager = (
        Rig(ConstrainedEverything(), malgpro.AdGPro(refit_steps=2)).gradient(name, 100) for name in ("fused", "torch")
    )
    assert relative_error(fused, eager) < 1e-4


def test_units_do_not_matter():
    def gradient(unit):
        problem = compose(
            x0=[unit],
            drift=lambda t, x, u: u * x,
            diffusion=lambda t, x, u: u * x,
            running_cost=lambda t, x, u: 1e-6 * (x @ x),
        )
        return Rig(problem, malgpro.AdGPro(refit_steps=5)).gradient("torch", 200) / unit**2

    assert relative_error(gradient(1e30), gradient(1.0)) < 1e-3


def test_one_sample_gives_one_gradient_and_the_state_carries_on():
    first, second = (Rig(Everything(), malgpro.AdGPro(refit_steps=3)) for _ in range(2))
    assert first.gradient("torch", 64).equal(first.gradient("torch", 64))
    second.estimator.load_state_dict(copy.deepcopy(first.estimator.state_dict()))
    for stream in (1, 2, 3):
        assert first.gradient("torch", 64, stream).equal(second.gradient("torch", 64, stream))


@pytest.mark.parametrize("options", [{"lr": 0.2, "batch_size": 2048}, {"tolerance": 0.02}])
def test_it_solves_a_nonlinear_problem_with_either_step_rule(options):
    result = malgpro.solve(ScalarNonlinear(), solver=malgpro.AdGPro(refit_steps=30), dt=0.05, **options)
    assert result.converged
    assert result.control_error_grid < 1e-3  # Doing nothing gives 9e-3.
    assert result.history[-1].metrics["bsde_residual"] > 0
