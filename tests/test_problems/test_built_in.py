"""The built-in problems and their reference controls, against independently computed answers."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import malgpro
from malgpro import problems
from malgpro.controls.conversion import tabulate
from malgpro.sde.grid import TimeGrid
from tests.harness import Rig
from tests.problems import tensor

ASSETS = {
    "premium": [0.05, 0.08, 0.03],
    "volatility": [0.3, 0.4, 0.25],
    "correlation": [[1, 0.3, -0.2], [0.3, 1, 0.1], [-0.2, 0.1, 1]],
}


def reference(problem, times):
    return tabulate("optimal_control", problem.optimal_control, torch.as_tensor(times).double(), problem.control_dim)


def objective_and_gradient(problem, steps, share=1.0):
    """At a share of the reference control."""
    rig = Rig(problem, steps=1)
    rig.grid, rig.multipliers = TimeGrid(problem.horizon, steps), (None, None)
    rig.coefficients = share * reference(problem, rig.grid.midpoints)
    sums = rig.sums("auto", 8192, "sobol")
    costs, gradient = torch.from_numpy(sums.costs).flatten(), sums.gradient.sum(-1)
    if isinstance(problem.constraint, malgpro.Budget):
        gradient = gradient - gradient.mean()
    return rig.model.sign * float(problem.risk(costs) if problem.risk else costs.mean()), np.linalg.norm(gradient)


@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (problems.BlackScholes(), 0.500148),
        (problems.BlackScholes(sigma=0.3, x0=0.8, horizon=1.2), None),
        (problems.ScalarNonlinear(), 0.129088),
        (problems.ScalarNonlinear(sigma=0.3, x0=2, horizon=0.7), None),
        (problems.VectorTracking(), 9.1879),
        (problems.VectorTracking(horizon=2), None),
        (problems.LQR(), 0.510908),
        (problems.Merton(), 0.02),
        (problems.Merton("exponential"), 0.291921),
        (problems.Merton(**ASSETS, rate=0.02), None),
        (problems.Merton("exponential", **ASSETS, aversion=2), None),
        (problems.Execution(), 150_000),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, malgpro.Problem) else "",
)
def test_the_reference_is_stationary_and_attains_the_known_objective(problem, optimum):
    """Euler's bias on 1,000 steps is up to 1%."""
    objective, gradient = objective_and_gradient(problem, 1000)
    assert gradient < 0.1 * objective_and_gradient(problem, 1000, share=0.8)[1]
    assert optimum is None or objective == pytest.approx(optimum, rel=0.01)


@pytest.mark.parametrize(
    ("problem", "times", "expected"),
    [
        (problems.BlackScholes(), [0, 0.5, 1], [1, 0.8, 0]),
        (problems.ScalarNonlinear(), [0.25, 0.5, 0.75, 1], [-0.1151, -0.1177, -0.0806, 0]),
        (problems.VectorTracking(), [1], [0]),
        (problems.Merton(), [0, 1], [0.5, 0.5]),
        (problems.Merton("exponential"), [0, 1], [2.4 * math.exp(-0.05), 2.4]),
        (problems.Execution(), [0, 10], [1.2e5 * math.cosh(0.24 * s) / math.sinh(14.4) for s in (60, 50)]),
    ],
)
def test_reference_values(problem, times, expected):
    assert reference(problem, times)[:, 0].tolist() == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize("problem", [problems.LQR(), problems.LQR(B=[[1], [0.5]], R=0.01, horizon=20)])
def test_the_lqr_reference_is_the_riccati_law_on_the_mean_path(problem):
    a, b, q, r, x0 = (value.numpy() for value in (problem.A, problem.B, problem.Q, problem.R, problem.x0))
    gain, end, precise = np.linalg.solve(r, b.T), problem.horizon, {"rtol": 1e-10, "atol": 1e-12, "dense_output": True}

    def riccati(t, flat):
        p = flat.reshape(a.shape)
        return -(a.T @ p + p @ a - p @ b @ gain @ p + q).ravel()

    matrix = solve_ivp(riccati, (end, 0), np.zeros(a.size), **precise).sol

    def law(t, x):
        return -gain @ matrix(t).reshape(a.shape) @ x

    mean = solve_ivp(lambda t, x: a @ x + b @ law(t, x), (0, end), x0, **precise).sol
    times = np.linspace(0, end, 9)
    np.testing.assert_allclose(reference(problem, times), [law(t, mean(t)) for t in times], atol=1e-6)


def test_the_lqr_matrices_come_from_numpys_generator():
    generator, problem = np.random.default_rng(3), problems.LQR(dim=4, matrix_seed=3)
    np.testing.assert_array_equal(problem.A, -0.5 * generator.random((4, 4)))
    np.testing.assert_array_equal(problem.B, generator.random((4, 4)))


def test_doing_nothing_on_hjb():
    rig = Rig(problems.HJB(), steps=1, rows=torch.zeros(1, 100, dtype=torch.float64))
    costs = rig.sums("torch", 40_000).costs
    assert costs.mean() == pytest.approx(4.600226, abs=4 * costs.std() / 200)


def test_the_equations_of_the_problems_that_have_no_reference():
    t, x, u = tensor(0.3), tensor([2.0, 3.0]), tensor([0.5, -0.25])
    nonlinear, oscillator = problems.VectorNonlinear(), problems.VanDerPol()
    assert nonlinear.drift(t, x, u).tolist() == pytest.approx([-2 - 18 - 13.5 + 0.5, -math.cos(3) - 0.25])
    assert nonlinear.diffusion(t, x, u)[:, 0].tolist() == pytest.approx([0.9, -0.3])
    assert nonlinear.running_cost(t, x, u) == 4 + 18 + 0.25 + 0.25
    assert oscillator.drift(t, x, u[:1]).tolist() == [3, -9 - 2 + 0.5]
    assert oscillator.running_cost(t, x, u[:1]) == 6.625


@pytest.mark.parametrize(
    "problem",
    [
        problems.BlackScholes(),
        problems.ScalarNonlinear(),
        problems.VectorTracking(),
        problems.LQR(dim=2),
        problems.Merton(),
        problems.Execution(),
    ],
    ids=type,
)
@pytest.mark.parametrize(
    ("attribute", "value"), [("constraint", malgpro.Box(0, 0.1)), ("risk", malgpro.CVaR(0.9))], ids=["set", "risk"]
)
def test_a_reference_is_withdrawn_when_it_no_longer_holds(problem, attribute, value, monkeypatch):
    monkeypatch.setattr(problem, attribute, value)
    assert problem.optimal_control(tensor(0.5)) is None


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: problems.LQR(dim=3, A=[[1, 0], [0, 1]]), r"A has shape \(2, 2\); expected \(3, 3\)"),
        (lambda: problems.LQR(R=0), "positive definite"),
        (lambda: problems.LQR(dim=10**6), "the limit is 10,000"),
        (lambda: problems.HJB(dim=10**12), "the limit is 10,000"),
        (lambda: problems.BlackScholes(horizon=2), "pole"),
        (lambda: problems.Merton("power"), "'log', 'exponential'"),
        (lambda: problems.Merton(premium=[1, 2], volatility=[1, 2, 3]), "expected 3 numbers"),
    ],
)
def test_parameters_that_make_no_sense_are_refused(build, message):
    with pytest.raises(malgpro.InputError, match=message):
        build()
