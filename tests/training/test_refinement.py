"""The grid looks after itself. SciPy's integrator confirms what a fit reports."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate

import malgpro
from malgpro import InputError, MalgproWarning, NumericalError, solve
from malgpro.problems import LQR, CartPole, Execution
from malgpro.problems.design import Design
from tests.engineering import Arrival, Car, Consumption, Integrator, Pendulum
from tests.problems import compose


def simulate(problem, result):
    """The cost and the final state without noise, piece by piece."""

    def rates(t, y, u):
        t, x = torch.tensor(t, dtype=torch.float64), torch.tensor(y[:-1])
        return np.append(problem.drift(t, x, u), problem.running_cost(t, x, u))

    assert isinstance(result.control, malgpro.PiecewiseConstant)
    y, times = np.append(problem.x0, 0.0), np.linspace(0, problem.horizon, len(result.control.values) + 1)
    for start, end, u in zip(times, times[1:], result.control.values, strict=False):
        y = integrate.solve_ivp(
            rates, (start, end), y, args=(u,), rtol=1e-8, atol=1e-10, first_step=(end - start) / 2
        ).y[:, -1]
    x = torch.tensor(y[:-1])
    return y[-1] + float(problem.terminal_cost(x)), x


@pytest.mark.parametrize(
    ("problem", "answer"), [(Pendulum(0.0), 0.410), (Car(), 119.51), (CartPole(), 58.83), (Consumption(), -4.907670)]
)
@pytest.mark.slow
def test_an_engineers_problem_is_right_by_default(problem, answer):
    result = solve(problem)
    cost, final = simulate(problem, result)
    assert result.converged and math.copysign(result.objective, answer) < answer + 1e-3 * abs(answer)
    assert cost == pytest.approx(result.objective, rel=5e-3)
    if result.violation is not None:
        assert result.violation < 2e-3 and problem.terminal_equalities(final).abs().max() < 5e-3
        assert malgpro.Trainer().evaluate(problem, result.control, 64).violation < 2e-3


def layer():
    """Its best control decays within about three of the default grid's steps."""
    return LQR(A=[[0.0]], B=[[1.0]], R=1e-3)


def test_a_thin_layer_gets_a_finer_grid_unless_one_is_given():
    result, size = solve(layer()), math.sqrt(1e3) / 2
    assert result.steps > 100 and result.scheme == "euler" and result.control_error < 0.01**2 * size
    given = solve(layer(), dt=0.01)
    assert given.steps == 100 and given.control_error > 0.01**2 * size and "Halving" in given.message


@pytest.mark.slow
def test_the_level_ends_under_a_budget_are_resolved():
    assert solve(Execution()).control_error < 0.01**2 * 5e5**2 * 0.24 / 2


def test_an_accurate_grid_is_kept():
    result = solve(LQR())
    assert (result.steps, result.scheme) == (100, "euler")


@pytest.mark.parametrize("later", [0, 1])
@pytest.mark.parametrize(
    ("problem", "options"), [(layer(), {}), (Consumption(), {}), (Arrival(0.2), {"dt": 0.05, "tolerance": 0.01})]
)
def test_a_fit_resumes_bit_for_bit_after_a_change_of_grid(problem, options, later, tmp_path):
    grids = []
    whole = solve(problem, callbacks=[lambda run: grids.append((run.steps, run.scheme))], **options)
    changed = next(iteration for iteration, grid in enumerate(grids, 1) if grid != grids[0])

    def stop(run):
        if len(run.history) == changed + later:
            run.stop()

    solve(problem, callbacks=[malgpro.Checkpoint(tmp_path), stop], **options)
    resumed = solve(problem, resume=tmp_path, **options)
    assert resumed.control.values.equal(whole.control.values) and resumed.message == whole.message


def test_a_policy_gets_a_better_scheme_too():
    problem = LQR(A=[[0, 12], [-12, 0]], B=[[0], [1]], R=10.0, horizon=2.0)
    result = solve(problem, control=malgpro.LinearFeedback(problem), tolerance=0.03)
    assert result.converged and result.scheme == "rk4" and result.discretisation_error < 0.01 * result.objective


def test_stiffness_is_met_with_the_implicit_scheme_or_named():
    problem = compose(drift=lambda t, x, u: 1e4 * (u - x), running_cost=lambda t, x, u: (x[0] - 1) ** 2 + u @ u)
    result = solve(problem)
    assert result.converged and result.scheme == "implicit" and float(result.control(0.5)) == pytest.approx(0.5, 1e-3)
    with pytest.raises(NumericalError, match="stiff"):
        solve(problem, scheme="euler")


def test_a_given_step_is_kept_when_a_free_horizon_grows():
    assert 0.045 < solve(Arrival(0.2), dt=0.05, tolerance=0.01).dt <= 0.05


def test_a_held_control_is_the_best_of_its_kind():
    problem = compose(x0=[1.0], drift=lambda t, x, u: u, running_cost=lambda t, x, u: x @ x + u @ u)
    result = solve(problem, control_dt=0.25)
    reach = np.clip((np.arange(4000)[:, None] + 0.5) / 4000 - np.arange(4) / 4, 0, 0.25)
    best = np.linalg.solve(reach.T @ reach / 4000 + np.eye(4) / 4, -reach.mean(0))
    assert result.steps == 100 and result.control.values.flatten().tolist() == pytest.approx(best, abs=1e-3)
    assert solve(problem, control_dt=1 / 3, dt=0.25).steps == 6


def test_control_dt_is_refused_where_it_cannot_hold():
    problem = Integrator()
    with pytest.raises(InputError, match=r"control_dt=0\.333"):
        solve(problem, control_dt=0.3)
    with pytest.raises(InputError, match="fixed horizon"):
        solve(Integrator(horizon=Design(1.0)), control_dt=0.25)


def test_an_interrupt_keeps_the_work(monkeypatch):
    def interrupt(run):
        if len(run.history) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(LQR(2), dt=0.1, callbacks=[interrupt])
    monkeypatch.setattr("sys.ps1", ">>> ", raising=False)
    with pytest.warns(MalgproWarning, match="interrupted"):
        result = solve(LQR(2), dt=0.1, callbacks=[interrupt])
    assert result.status == "stopped" and result.objective < result.history[0].objective
    assert result.control.values.equal(caught.value.control.values)
