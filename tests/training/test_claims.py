"""Problems on which a fit could say "converged" far from the optimum."""

import math

import pytest
import torch

import malgpro
from tests.problems import compose, tensor
from tests.real_models import problem, steered


def still(t, x, u):
    return 0 * x


def held_regulator():
    """With a decision every 0.1, the discrete Riccati equation gives 0.295119."""
    return steered(1.0, horizon=2.0, running_cost=lambda t, x, u: x[0] ** 2 + 0.01 * u[0] ** 2)


def test_a_policy_beside_a_design_reaches_a_cost_of_zero():
    class Sized(malgpro.Problem):
        def __init__(self):
            super().__init__(x0=[0.0], horizon=1.0, control_dim=1, noise="diagonal")
            self.size = malgpro.Design(1.0, low=0)

        def drift(self, t, x, u):
            return u

        def diffusion(self, t, x, u):
            return 0.3 + 0 * x

        def running_cost(self, t, x, u):
            return (u[0] - 2) ** 2 + self.size**2

    result = malgpro.solve(Sized(), control=malgpro.LinearFeedback(Sized()))
    assert result.converged and result.objective < 1e-3


def test_a_slack_constraint_of_a_great_size_does_not_excuse_another():
    unreachable = steered(
        constraint=malgpro.Box(0, 1), terminal_equalities=lambda x: x - 1.02, terminal_constraints=lambda x: x - 1e4
    )
    with pytest.warns(malgpro.MalgproWarning, match="infeasible"):
        assert malgpro.solve(unreachable).status == "infeasible"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::malgpro.MalgproWarning")
def test_a_policy_from_far_away_keeps_a_small_limit_or_says_that_it_does_not():
    far = steered(0.1, x0=[100.0], terminal_constraints=lambda x: x**2 - 0.01)
    result = malgpro.solve(far, control=malgpro.LinearFeedback(far))
    assert not result.converged or result.violation < 1e-3


def test_a_policy_is_fitted_and_reported_as_held_between_its_decisions():
    regulator = held_regulator()
    result = malgpro.solve(regulator, control=malgpro.LinearFeedback(regulator), control_dt=0.1)
    assert result.converged and result.objective == pytest.approx(0.295119, rel=0.01)
    controls = malgpro.Trainer().evaluate(regulator, result.control, paths=8).controls.unflatten(1, (20, -1))
    assert controls.shape[2] > 1 and (controls == controls[:, :, :1]).all()


def test_a_jump_too_rare_to_be_sampled_is_not_taken_for_no_jump():
    rate = 1e-5
    insured = steered(
        0.0,
        drift=still,
        running_cost=lambda t, x, u: u[0] ** 2,
        jump_rate=lambda t, x, u: tensor([rate]),
        jump=lambda t, x, u, z: ((1 - u) / rate)[None],
        terminal_cost=lambda x: x[0],
    )
    with pytest.warns(malgpro.MalgproWarning, match="too rare"):
        assert malgpro.solve(insured).status == "noise"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::malgpro.MalgproWarning")
def test_the_floor_on_rates_does_not_pass_for_the_model():
    """The count is Poisson with the mean m = exp(−u), so the cost is 0.8 u + 1000 m², least at u = log(2500) / 2."""
    failing = problem(
        drift=still,
        diffusion=still,
        running_cost=lambda t, x, u: 0.8 * u[0],
        jump_rate=lambda t, x, u: torch.exp(-u),
        jump=lambda t, x, u, z: tensor([[1.0]]),
        terminal_cost=lambda x: 1000 * x[0] * (x[0] - 1),
    )
    result, best = malgpro.solve(failing, control_dt=1.0), math.log(2500) / 2
    u = float(result.control(0.5))
    assert not result.converged or 0.8 * u + 1000 * math.exp(-2 * u) - (0.8 * best + 0.4) < result.errors.total < 0.2


def test_a_chance_constraint_that_was_slack_at_the_first_plan_binds_in_a_later_one():
    def above_one(start):
        return steered(x0=[start], terminal_constraints=lambda x: (x < 1).double() - 0.05)

    planner = malgpro.RecedingHorizon(above_one(10.0))
    assert abs(float(planner(0.0, tensor([10.0])))) < 0.01
    assert float(planner(0.1, tensor([0.0]))) == pytest.approx(1 + 0.5 * 1.644854, rel=0.05)


def test_runge_kutta_is_extrapolated_when_the_diffusion_changes_with_time():
    growing = compose(x0=[0.0], diffusion=lambda t, x, u: 2 * t + 0 * x, running_cost=lambda t, x, u: u @ u)
    type(growing).terminal_cost = staticmethod(lambda x: x @ x)
    result = malgpro.solve(growing, scheme="rk4", dt=0.05)
    assert result.objective == pytest.approx(4 / 3, abs=result.errors.total) and result.errors.total < 0.01


def spending_an_amount(**parts):
    """Consumption is not a share of wealth, so it can take wealth below zero."""
    return problem(
        x0=[1.0],
        control_dim=2,
        constraint=malgpro.Box([1e-3, 0.0], [2.0, 1.0]),
        drift=lambda t, x, u: x * (0.02 + 0.04 * u[1]) - u[0],
        diffusion=lambda t, x, u: 0.2 * u[1] * x,
        **parts,
    )


@pytest.mark.parametrize("seed", [0, 2])
def test_wealth_that_crosses_a_pole_of_the_utility_is_not_converged(seed):
    saver = spending_an_amount(
        horizon=40.0,
        running_cost=lambda t, x, u: torch.exp(-0.03 * t) * u[0] ** -2 / 2,
        terminal_cost=lambda x: 0.3 * x[0] ** -2 / 2,
    )
    with pytest.warns(malgpro.MalgproWarning, match="did not converge"):
        malgpro.solve(saver, seed=seed)


def test_a_faint_noise_beside_a_large_constant_is_still_noise():
    investor = problem(
        x0=[1e-3],
        sense="max",
        risk=malgpro.MeanVariance(2e3),
        drift=lambda t, x, u: 0.1 * u,
        diffusion=lambda t, x, u: 0.2 * u,
        terminal_cost=lambda x: x[0] - 1e-3 + 1e3,
    )
    result = malgpro.solve(investor)
    assert result.converged and result.objective - 1e3 == pytest.approx(1e-3 / 32, rel=0.01)


def test_wealth_that_falls_below_zero_is_named_as_the_cause():
    saver = spending_an_amount(
        horizon=10.0,
        running_cost=lambda t, x, u: -2 * u[0].sqrt(),
        terminal_cost=lambda x: -2 * x[0].sqrt(),
    )
    with pytest.raises(malgpro.NumericalError, match=r"x=\(-.*domain"):
        malgpro.solve(saver, control=lambda t: tensor([0.2, 0.5]))
