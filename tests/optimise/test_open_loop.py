import math

import pytest
import torch

import malgpro
from experiments.reproduce.controlled import ControlledDiffusion
from malgpro import MalgproWarning, NumericalError, solve
from malgpro.messages import percent
from malgpro.problems import Execution, Merton, ScalarNonlinear, VanDerPol
from tests.problems import Kink, compose, tensor
from tests.real_models import deadline

TIMES = torch.linspace(0, 1, 21, dtype=torch.float64)
OPTIMUM = -0.5 * torch.sinh(1 - TIMES)[:, None] / math.cosh(1)  # Of the default composed problem.


@pytest.mark.parametrize(("cost", "offset"), [(1e6, 0.0), (1e-6, 0.0), (1.0, 1e9)])
def test_the_scale_and_offset_of_the_cost_do_not_matter(cost, offset):
    result = solve(compose(running_cost=lambda t, x, u: cost * (x @ x + u @ u) + offset))
    assert result.converged
    assert torch.allclose(result.control(TIMES), OPTIMUM, atol=1e-4)


def test_the_units_of_each_component_do_not_matter():
    units = tensor([1e6, 1e-6])
    problem = compose(
        x0=[0.5, 0.5],
        control_dim=2,
        drift=lambda t, x, u: u / units,
        running_cost=lambda t, x, u: x @ x + (u / units).square().sum(),
    )
    result = solve(problem)
    assert result.converged and result.iterations < 30
    assert torch.allclose(result.control(TIMES) / units, OPTIMUM, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The time step moves")  # Its optimal cost is zero.
def test_heavily_discounted_times_are_solved_too():
    problem = compose(horizon=40.0, running_cost=lambda t, x, u: torch.exp(-t) * (u[0] - torch.sin(t / 9)) ** 2)
    result = solve(problem, dt=0.1)
    assert result.converged
    assert float(result.control(38.0)) == pytest.approx(math.sin(38 / 9), abs=1e-3)


def test_it_backs_off_from_a_step_that_is_not_finite():
    # The first Newton step from 10 lands at −80.
    result = solve(compose(running_cost=lambda t, x, u: u[0] - u[0].log()), control=torch.full((100, 1), 10.0))
    assert result.converged
    assert torch.allclose(result.control(TIMES), tensor(1.0), atol=1e-4)
    assert all(math.isfinite(record.objective) for record in result.history)


def test_it_leaves_a_saddle():
    result = solve(compose(running_cost=lambda t, x, u: (u @ u - 1) ** 2))
    assert result.converged and result.objective < 1e-8


@pytest.mark.parametrize("sampling", [pytest.param("iid", marks=pytest.mark.slow), "sobol"])
def test_an_optimum_at_zero_converges(sampling):
    result = solve(compose(x0=[0.0]), sampling=sampling, dt=0.1)
    assert result.converged and result.control(TIMES).abs().max() < 3e-3


def test_a_linear_cost_gives_a_bang_bang_control():
    problem = compose(running_cost=lambda t, x, u: x[0] - 0.5 * u[0], constraint=malgpro.Box(-1, 1))
    result = solve(problem, interpolation="constant")
    assert result.converged
    assert result.control.values.flatten().tolist() == [-1] * 50 + [1] * 50


@pytest.mark.parametrize(
    "given",
    [
        {"running_cost": lambda t, x, u: x[0]},
        {"sense": "max"},
        {"running_cost": lambda t, x, u: -torch.log(1 + u[0]), "constraint": malgpro.Box(0)},
    ],
)
def test_a_problem_with_no_optimum_is_an_error(given):
    with pytest.raises(NumericalError, match="no optimum"):
        solve(compose(**given), dt=0.25)


@pytest.mark.slow
def test_the_sample_grows_until_the_error_is_as_small_as_claimed():
    problem = ScalarNonlinear()
    size = float(torch.stack([problem.optimal_control(t) for t in TIMES]).square().mean())
    for seed in range(5):
        result = solve(problem, sampling="iid", tolerance=0.01, dt=0.1, seed=seed)
        assert result.converged and result.history[-1].batch_size > 1000
        assert math.sqrt(result.control_error / size) < 3 * 0.01


def test_noise_that_cannot_be_reduced_is_reported():
    with pytest.warns(MalgproWarning, match="max_batch_size"):
        result = solve(ScalarNonlinear(), sampling="iid", tolerance=1e-3, max_batch_size=256)
    assert (result.converged, result.status) == (False, "noise")


def test_a_kink_in_the_state():
    result = solve(Kink(), dt=0.2, tolerance=3e-3)
    assert result.converged
    assert torch.allclose(result.control(TIMES), tensor(Kink.optimum), atol=2e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_kinks_of_a_small_sample_do_not_pass_for_convergence(seed):
    hedge = compose(
        x0=[0.0],
        noise="general",
        drift=lambda t, x, u: 0 * x,
        diffusion=lambda t, x, u: torch.stack([0.3 * (1 - u), 0.1 + 0 * u], 1),
        running_cost=None,
        terminal_cost=lambda x: x[0].abs(),
    )
    with pytest.warns(MalgproWarning, match="Noise leaves"):
        result = solve(hedge, seed=seed, max_batch_size=2048)
    assert result.objective == pytest.approx(0.1 * math.sqrt(2 / math.pi), abs=result.errors.total)


def test_the_default_start_avoids_a_pole():
    result = solve(compose(running_cost=lambda t, x, u: u[0] - u[0].sqrt(), constraint=malgpro.Box(0)), dt=0.25)
    assert float(result.control(0.5)) == pytest.approx(0.25, rel=1e-3)


@pytest.mark.parametrize("constraint", [None, malgpro.Box(-0.4, 1)])
def test_a_proportional_cost_leaves_the_control_at_zero_where_it_does_not_pay(constraint):
    def cost(t, x, u):
        return 0.5 * (u[0] - torch.cos(6 * t)) ** 2 + 0.3 * u[0].abs()

    result = solve(compose(running_cost=cost, constraint=constraint), control=torch.ones(100, 1))
    expected = torch.nn.functional.softshrink(torch.cos(6 * result.control.times[1:-1, None]), 0.3)
    assert result.converged and result.projected_gradient < 1e-4
    assert torch.allclose(
        result.control.values[1:-1], constraint.project(expected) if constraint else expected, atol=1e-3
    )


def test_too_coarse_a_grid_cannot_be_exploited():
    pendulum = compose(
        x0=[0.0, 0.0],
        horizon=5.0,
        drift=lambda t, x, u: torch.stack([x[1], u[0] - 4 * x[0].sin()]),
        diffusion=lambda t, x, u: 0 * x,
        running_cost=lambda t, x, u: 0.01 * u @ u,
        terminal_cost=lambda x: 10 * ((x[0] - math.pi) ** 2 + x[1] ** 2),
    )
    with pytest.warns(MalgproWarning, match="too coarse"):
        result = solve(pendulum, dt=0.05, scheme="euler")
    assert result.objective > 0 and "too coarse" in result.message


def test_merton_with_exponential_utility():
    result = solve(Merton("exponential"))
    assert torch.allclose(result.control(TIMES)[:, 0], 2.4 * torch.exp(-0.05 * (1 - TIMES)), rtol=1e-3)
    assert result.objective == pytest.approx(0.291921, abs=4 * result.objective_stderr)


def test_merton_with_three_correlated_assets():
    premium, volatility = tensor([0.08, 0.1, 0.02]), tensor([0.3, 0.4, 0.2])
    correlation = tensor([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]])
    result = solve(Merton(premium=premium, volatility=volatility, correlation=correlation))
    expected = torch.linalg.solve(volatility[:, None] * correlation * volatility, premium)
    assert result.converged
    assert (result.control(TIMES) - expected).norm(dim=1).max() < 3e-3 * expected.norm()


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [(malgpro.Simplex(), [0.7, 0.3, 0.0]), (malgpro.Ball(0.5), [value / (2 * 1.61**0.5) for value in (1, 0.6, -0.5)])],
)
def test_a_set_that_ties_components_together(constraint, expected):
    target = tensor([1.0, 0.6, -0.5])
    problem = compose(control_dim=3, running_cost=lambda t, x, u: (u - target).square().sum(), constraint=constraint)
    assert solve(problem, dt=0.1).control(0.3).tolist() == pytest.approx(expected, abs=1e-5)


def test_execution_in_its_natural_units():
    result = solve(Execution(), dt=0.2)
    midpoints = (torch.arange(300, dtype=torch.float64) + 0.5) * 0.2
    rates, expected = (
        result.control(midpoints)[:, 0],
        5e5 * 0.24 * torch.cosh(0.24 * (60 - midpoints)) / math.sinh(14.4),
    )
    assert result.converged
    assert result.objective == pytest.approx(150_000, rel=0.01)
    assert (rates - expected).norm() < 0.01 * expected.norm()
    assert float(0.2 * rates.sum()) == pytest.approx(5e5, rel=1e-13)


def test_zero_noise_is_an_ordinary_input():
    result = solve(VanDerPol(sigma=0.0))
    assert result.converged and result.objective_stderr < 1e-14
    assert result.objective == pytest.approx(1.047808, abs=1e-3)


def test_a_loosened_tolerance_is_stated():
    result = solve(ScalarNonlinear(), sampling="iid", dt=0.1, max_batch_size=8192)
    assert result.converged and 1e-3 < result.accuracy <= 0.05
    assert percent(result.accuracy) in result.message and "set tolerance" in result.message


def test_probes_are_marked_and_leave_the_control_still():
    history = solve(deadline(), dt=0.25).history
    probes = [index for index, record in enumerate(history) if record.probe]
    assert probes and all(history[index].objective == history[index - 1].objective for index in probes)


def test_a_fit_with_nothing_left_to_gain_still_ends_at_its_limit():
    with pytest.warns(MalgproWarning, match="max_iterations"):
        assert solve(compose(constraint=malgpro.Box(0, 1)), dt=0.25, tolerance=0, max_iterations=6).iterations == 6


def test_an_optimum_at_zero_is_not_chased_through_the_decades():
    result = solve(malgpro.problems.HJB(dim=3), dt=0.1)
    assert result.converged and result.iterations < 20 and result.control(TIMES).abs().max() < 1e-3


def test_a_sketch_of_the_stages_gives_the_same_optimum(monkeypatch):
    problem = malgpro.problems.LQR(dim=12)
    whole = solve(problem, dt=0.02, scheme="euler")
    monkeypatch.setattr("malgpro.optimise.sqp.linearisation._COSTLY", 0)
    sketched = solve(problem, dt=0.02, scheme="euler")
    assert sketched.converged and whole.iterations < sketched.iterations < 60
    assert torch.allclose(sketched.control(TIMES), whole.control(TIMES), atol=2e-3)


def test_a_sketch_sees_a_cheap_spell_of_one_control_among_many(monkeypatch):
    def cost(t, x, u):
        own = torch.where((t - 0.52).abs() < 0.025, 1e-5 * (u[0] - 30) ** 2, (u[0] - 1) ** 2)
        return 100 + own + ((u[1:] - 1) ** 2).sum()

    monkeypatch.setattr("malgpro.optimise.sqp.linearisation._COSTLY", 0)
    result = solve(compose(control_dim=20, drift=lambda t, x, u: -x, running_cost=cost), dt=0.01)
    assert result.converged and result.control(0.515)[0] == pytest.approx(30, rel=0.01)


def test_a_controlled_diffusion_of_many_states_takes_few_steps():
    result = solve(ControlledDiffusion(12))
    assert result.converged and result.iterations <= 12


@pytest.mark.parametrize("window", [1.0, 1e-3])
def test_a_sketch_sees_a_shallow_valley_and_a_short_cheap_spell(monkeypatch, window):
    def cost(t, x, u):
        return torch.where((t - 0.52).abs() < 0.025, window, 1.0) * (
            (u[0] + u[1] - 2) ** 2 + 1e-4 * (u[0] - u[1] - 2) ** 2
        )

    monkeypatch.setattr("malgpro.optimise.sqp.linearisation._COSTLY", 0)
    result = solve(compose(control_dim=2, drift=lambda t, x, u: -x, running_cost=cost), dt=0.01)
    assert result.converged and result.control(0.515).tolist() == pytest.approx([2, 0], abs=0.01)
