import math

import pytest
import torch

import malgpro
from malgpro.mpc.receding import RecedingHorizon
from tests.real_models import steered

OFFSET = 0.0


class Regulate(malgpro.Problem):
    """dx = u dt + 0.5 dw, L = ½(x² + u²). Over a window of 1 the best first control is −x tanh 1."""

    def __init__(self, horizon=1.0, **keywords):
        super().__init__(**{"x0": [1.0]} | keywords, horizon=horizon, control_dim=1, noise="diagonal")

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x, u):
        return torch.full_like(x, 0.5)

    def running_cost(self, t, x, u):
        return 0.5 * ((x[0] - OFFSET) ** 2 + u[0] ** 2)


class Follow(Regulate):
    """The best control is the forecast itself."""

    def __init__(self, values, times):
        super().__init__()
        self.forecast = malgpro.TimeSeries(values, times=times)

    def running_cost(self, t, x, u):
        return (u[0] - self.forecast(t)) ** 2


class Fenced(Regulate):
    def path_constraints(self, t, x, u):
        return 0.8 - x


def forbid_tracing(monkeypatch):
    for name in ("engines.selection.trace", "native.load"):
        monkeypatch.setattr(f"malgpro.{name}", lambda *_: pytest.exit("It traced or compiled again."))


@pytest.mark.parametrize("x0", [[1.0], torch.distributions.Normal(0.0, 1.0)])
def test_the_law_of_a_linear_problem_in_a_few_steps(x0):
    controller = RecedingHorizon(Regulate(x0=x0))
    for t, x in [(0.0, 1.0), (0.01, 0.95), (0.02, -3.0), (7.0, 0.2), (0.0, 0.0), (0.1, 1.0)]:
        u = controller(t, [x])
        assert u.shape == (1,) and u.item() == pytest.approx(-x * math.tanh(1), rel=3e-3, abs=1e-4)
        assert controller.converged and (t == 0 or controller.iterations <= 4)
    assert controller.plan(0.5).item() == pytest.approx(-math.sinh(0.5) / math.cosh(1), rel=0.02)


def test_a_plant_without_noise():
    controller = RecedingHorizon(malgpro.problems.LQR(A=[[0.0]], B=[[1.0]], R=1.0, Sigma=0.0), dt=0.05)
    for x in (1.0, -2.0, 0.5):
        assert controller(0.0, [x]).item() == pytest.approx(-x * math.tanh(1), rel=5e-3)


def test_it_reads_the_true_time_and_takes_a_new_forecast(monkeypatch):
    problem = Follow([5.0, 10.0], [5, 10])
    controller = RecedingHorizon(problem, dt=0.1)
    assert controller(5.0, [0.0]).item() == pytest.approx(5.0, rel=2e-3)
    forbid_tracing(monkeypatch)
    assert controller(7.5, [0.0]).item() == pytest.approx(7.5, rel=2e-3)
    with pytest.raises(malgpro.InputError, match="covers t = 5 to 10"):
        controller(9.5, [0.0])
    problem.forecast = malgpro.TimeSeries([1.0, 3.0], times=[9, 13])
    assert controller(11.0, [0.0]).item() == pytest.approx(2.0, rel=2e-3)
    problem.forecast.values.mul_(2)
    assert controller(11.0, [0.0]).item() == pytest.approx(4.0, rel=2e-3)


def test_any_other_change_is_noticed_too(monkeypatch):
    controller = RecedingHorizon(Regulate(), dt=0.02)
    controller(0.0, [1.0])
    monkeypatch.setitem(globals(), "OFFSET", 3.0)
    assert controller(0.0, [1.0]).item() == pytest.approx(2 * math.tanh(1), rel=3e-3)
    controller.problem.horizon = 0.5
    assert controller(0.0, [1.0]).item() == pytest.approx(2 * math.tanh(0.5), rel=3e-3)
    controller.problem = Regulate(constraint=malgpro.Box(-1, 0.3))
    assert controller(0.0, [1.0]).item() == 0.3


def test_a_limit_gives_the_best_feasible_plan_and_later_calls_finish_it():
    problem = malgpro.problems.VanDerPol()
    problem.constraint = malgpro.Box(-0.2, 0.4)
    controller, full = RecedingHorizon(problem, dt=0.1, max_iterations=1), RecedingHorizon(problem, dt=0.1)
    with pytest.warns(malgpro.MalgproWarning, match="max_iterations=1.*best feasible"):
        for _ in range(12):
            u = controller(0.0, [1.0, 0.0])
            assert -0.2 <= u <= 0.4 and controller.iterations <= 1
    assert controller.converged and u.item() == pytest.approx(full(0.0, [1.0, 0.0]).item(), abs=2e-3)


def test_a_constraint_on_the_mean_holds_and_an_infeasible_state_does_no_lasting_harm():
    controller, x = RecedingHorizon(Fenced(constraint=malgpro.Box(-1, 1)), dt=0.1, extrapolate=False), 1.0
    controller(0.0, [x])
    with pytest.warns(malgpro.MalgproWarning, match="violates them least"):
        assert controller(0.0, [0.5]).item() == pytest.approx(1.0)
    for step in range(9):
        x += 0.1 * controller(0.1 * step, [x]).item()
        assert x > 0.799 and controller.converged
    assert x < 0.801


@pytest.mark.parametrize("state", [[math.nan], [1.0, 2.0], [[1.0]], "one"])
def test_a_bad_state_leaves_it_usable(state):
    controller = RecedingHorizon(Regulate(), dt=0.05)
    for x in (1.0, 2.0):
        with pytest.raises(malgpro.InputError, match="state x"):
            controller(0.0, state)
        assert controller(0.0, [x]).item() == pytest.approx(-x * math.tanh(1), rel=5e-3)


def test_evaluate_runs_it_in_closed_loop():
    problem, trainer = Regulate(), malgpro.Trainer(dt=0.25, extrapolate=False, sampling="iid")
    controller = RecedingHorizon(problem, dt=0.05)
    found = trainer.evaluate(problem, controller, paths=12)
    law = trainer.evaluate(problem, lambda t, x: -math.tanh(1) * x, paths=12)
    assert abs(found.difference(law).value) < 1e-3 * law.objective
    torch.testing.assert_close(found.states, law.states, rtol=0, atol=5e-3)


@pytest.mark.parametrize(("keywords", "message"), [({"lr": 0.1}, "Leave out lr"), ({"dtt": 1}, "Did you mean dt")])
def test_bad_keywords(keywords, message):
    with pytest.raises(malgpro.InputError, match=message):
        RecedingHorizon(Regulate(), **keywords)


def test_an_indicator_that_only_a_later_window_holds_is_smoothed_then():
    late = steered(running_cost=lambda t, x, u: 0.5 * u @ u + 2 * ((t > 2) & (x[0] < 0.5)).double())
    running, fresh = (malgpro.RecedingHorizon(late, dt=0.1) for _ in range(2))
    assert running(0.0, [0.0]) == pytest.approx(0.0, abs=1e-6)
    assert float(running(3.0, [0.0])) == pytest.approx(float(fresh(3.0, [0.0])), rel=0.02) != 0


def test_a_plant_that_has_become_stiff_gets_another_scheme():
    plant = steered(x0=[1.0], terminal_cost=lambda x: (x[0] - 1) ** 2)
    plant.rate, type(plant).drift = 1.0, lambda self, t, x, u: u - self.rate * x
    running, trainer = malgpro.RecedingHorizon(plant, dt=0.1), malgpro.Trainer()
    running(0.0, [1.0]), trainer.gradient(plant, torch.zeros(10, 1))
    plant.rate = 30.0
    assert running(0.0, [1.0]) == pytest.approx(malgpro.RecedingHorizon(plant, dt=0.1)(0.0, [1.0]), abs=1e-3)
    assert trainer.gradient(plant, torch.zeros(10, 1)).abs().max() < 1
