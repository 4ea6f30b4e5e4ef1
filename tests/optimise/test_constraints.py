import numpy as np
import pytest
import torch
from scipy import optimize

import malgpro
from malgpro import MalgproWarning, solve
from tests.engineering import Obstacle, Slew
from tests.problems import MeanTarget, compose


def test_a_terminal_inequality_gives_its_control_objective_and_multiplier():
    result = solve(MeanTarget())
    assert result.converged and result.control_error < 1e-6 and result.violation < 1e-3
    assert result.objective == pytest.approx(0.719018, rel=1e-3)
    assert float(result.multipliers.terminal_constraints) == pytest.approx(1.313035, rel=1e-3)


def test_a_slack_constraint_changes_nothing():
    result = solve(compose(terminal_constraints=lambda x: x - 5), dt=0.1)
    assert result.converged and result.violation == 0 and float(result.multipliers.terminal_constraints) == 0
    assert torch.allclose(result.control.values, solve(compose(), dt=0.1).control.values, atol=1e-4)


@pytest.mark.parametrize(("cost", "units"), [(1.0, 1.0), (1e6, 1e-4), (1e-6, 1e4)])
def test_an_equality_in_any_units(cost, units):
    problem = compose(
        x0=[0.0], running_cost=lambda t, x, u: cost * u @ u, terminal_equalities=lambda x: units * (x - 1)
    )
    result = solve(problem, dt=0.1)
    assert result.converged
    assert float(result.control(0.3)) == pytest.approx(1, rel=1e-3)
    assert float(result.multipliers.terminal_equalities) == pytest.approx(-2 * cost / units, rel=1e-3)


def test_a_constraint_along_the_path_agrees_with_scipy():
    problem = compose(
        x0=[0.0],
        running_cost=lambda t, x, u: (x[0] - 2 * torch.sin(3 * t)) ** 2 + 0.1 * u @ u,
        path_constraints=lambda t, x, u: x - 0.8,
    )
    result = solve(problem, dt=0.05, extrapolate=False)

    def cost(u):
        errors = (np.cumsum([0, *u]) * 0.05 - 2 * np.sin(3 * np.linspace(0, 1, 21))) ** 2
        return 0.05 * ((errors[1:] + errors[:-1]).sum() / 2 + 0.1 * u @ u)

    bound = {"type": "ineq", "fun": lambda u: 0.8 - 0.05 * np.cumsum(u)}
    expected = optimize.minimize(cost, np.zeros(20), constraints=bound, tol=1e-12).x
    assert result.converged
    assert result.control.values.flatten().tolist() == pytest.approx(expected, abs=5e-3)
    # Where the state rests on its bound, the multiplier balances the cost's pull.
    assert float(result.multipliers.path_constraints[9]) == pytest.approx(2 * (2 * np.sin(1.5) - 0.8), rel=0.02)


@pytest.mark.parametrize(
    ("problem", "violation"),
    [(MeanTarget(malgpro.Box(-0.5, 0.5)), 0.5), (compose(terminal_constraints=lambda x: x * x), 0.09)],
)
def test_an_infeasible_problem_is_reported(problem, violation):
    with pytest.warns(MalgproWarning, match="infeasible"):
        result = solve(problem, dt=0.1)
    assert (result.converged, result.status) == (False, "infeasible")
    assert result.violation == pytest.approx(violation, rel=0.02)


def test_a_start_at_a_saddle_of_the_constraint():
    problem = compose(x0=[0.0], running_cost=lambda t, x, u: u @ u, terminal_equalities=lambda x: x * x - 1)
    result = solve(problem, dt=0.25)
    assert abs(result.objective - (1 - 0.09)) < result.errors.total < 0.01


def markowitz():
    return compose(
        x0=[1.0],
        drift=lambda t, x, u: 0.06 * u,
        diffusion=lambda t, x, u: 0.3 * u,
        running_cost=None,
        terminal_cost=lambda x: (x[0] - 1.1) ** 2,
        terminal_equalities=lambda x: x - 1.1,
    )


def test_markowitz_with_feedback():
    problem = markowitz()
    result = solve(problem, control=malgpro.LinearFeedback(problem), dt=0.05)
    assert result.converged
    assert result.objective == pytest.approx(0.01 / np.expm1(0.04), rel=0.01)


def test_a_policy_holds_the_mean_and_beats_the_schedule():
    problem = MeanTarget()
    result = solve(problem, control=malgpro.LinearFeedback(problem))
    assert result.converged and result.violation < 2e-3
    assert result.objective == pytest.approx(0.5 / np.tanh(1) + np.log(np.cosh(1)) / 8, rel=0.005)
    assert float(result.multipliers.terminal_constraints) == pytest.approx(1.313035, rel=0.02)


def test_a_policy_under_a_constraint_does_not_follow_a_noisy_gradient_uphill():
    problem = markowitz()
    result = solve(problem, control=malgpro.LinearFeedback(problem), seed=11)
    assert result.converged and max(record.objective for record in result.history) < 0.5
    assert result.objective == pytest.approx(0.01 / np.expm1(0.04), rel=0.01)


def test_a_path_goes_round_an_obstacle_from_the_saddle_through_it():
    result, radius = solve(Obstacle()), np.sqrt(0.25)
    length = 2 * np.sqrt(1 - radius**2) + 2 * radius * np.arcsin(radius)
    assert result.converged and result.violation < 1e-3
    assert result.objective == pytest.approx(length**2 / 2, rel=2e-3)


def test_a_rate_limited_actuator():
    result = solve(Slew(), dt=0.05)
    assert result.converged and result.violation < 1e-3
    assert result.control(torch.tensor([0.3, 0.9])).flatten().tolist() == pytest.approx([2, 0], abs=0.02)


def test_another_start_leaves_a_poor_local_minimum():
    # The violation has a local minimum at the start, and is zero only beyond |x| = 1.1.
    problem = compose(
        x0=[0.0],
        drift=lambda t, x, u: u,
        diffusion=lambda t, x, u: 0 * x,
        running_cost=lambda t, x, u: u @ u,
        terminal_constraints=lambda x: 0.5 + x**2 - x**4,
    )
    result = solve(problem, dt=0.1)
    assert result.converged and result.objective == pytest.approx((1 + np.sqrt(3)) / 2, rel=2e-3)


def test_a_stiff_penalty_does_not_pass_for_convergence():
    problem = compose(
        x0=[0.0],
        drift=lambda t, x, u: u,
        constraint=malgpro.Box(-10, 10),
        running_cost=lambda t, x, u: u @ u / 2 + 10 * (x[0] - 1) ** 2,
        path_constraints=lambda t, x, u: x - 0.4,
        terminal_equalities=lambda x: x - 0.3,
    )
    result = solve(problem)
    assert result.converged and float(result.multipliers.path_constraints[50]) == pytest.approx(12, rel=0.02)
