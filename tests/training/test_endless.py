import math

import pytest
import torch

import malgpro
from malgpro.problems import LostSales, Reservoir
from tests.real_models import steered
from tests.stages import cake, drift_control, hydro, investment, late_tariff, regulator, riccati, staged


def test_a_discount_weighs_every_cost():
    unit = {"running_cost": lambda t, x, u: 1 + 0 * u[0], "terminal_cost": lambda x: 2 + 0 * x[0], "discount_rate": 0.7}
    found = malgpro.Trainer().evaluate(steered(**unit), [[0.0]], paths=64).objective
    assert found == pytest.approx(-math.expm1(-0.7) / 0.7 + 2 * math.exp(-0.7), rel=1e-4)
    wall = {"x0": [1.0], "boundary": malgpro.Absorbing(0), "exit_cost": lambda t, x: 1 + 0 * t, "discount_rate": 0.5}
    leaving = steered(1.0, horizon=math.inf, **wall)
    assert malgpro.Trainer().evaluate(leaving, [[0.0]]).objective == pytest.approx(math.exp(-1), rel=0.04)


def test_an_attribute_that_a_program_applies_itself_is_not_applied_again():
    own = steered(running_cost=lambda t, x, u: 1 + 0 * u[0])
    own.discount_rate = 0.7
    assert malgpro.Trainer().evaluate(own, [[0.0]], paths=64).objective == pytest.approx(1)


@pytest.mark.parametrize(
    ("factor", "best"), [(1.0, (1 + 5**0.5) / 8), (0.5, riccati(99, 0.5)), (0.999, riccati(30000, 0.999))]
)
def test_stages_without_end(factor, best):
    problem = staged(horizon=math.inf, discount_factor=factor)
    result = malgpro.solve(problem, control=malgpro.LinearFeedback(problem))
    assert result.converged and result.objective == pytest.approx(best, abs=result.errors.total + 1e-3 * best)


def test_the_regulator_ignores_time_and_survives_a_file(tmp_path):
    problem = regulator(discount_rate=0.5)
    result = malgpro.solve(problem, control=malgpro.LinearFeedback(problem))
    assert result.objective == pytest.approx(0.195194, rel=0.02) and "cut off" in result.message
    result.save(tmp_path)
    control = malgpro.load(tmp_path).control
    assert control(0.0, [1.0]).equal(control(1e6, [1.0])) and float(control(0.0, [1.0])) == pytest.approx(
        -0.78, rel=0.08
    )
    assert malgpro.Trainer().evaluate(problem, control).objective == pytest.approx(0.195194, rel=0.02)
    slope = malgpro.sensitivities(problem, result, "discount_rate")["discount_rate"].value
    assert slope == pytest.approx(-0.485, rel=0.05) and malgpro.plot(problem, result).axes


def test_a_policy_under_which_the_state_drifts_away_has_no_average():
    with pytest.warns(malgpro.MalgproWarning, match="drift away"):
        malgpro.Trainer().evaluate(staged(horizon=math.inf), [[0.0]], paths=256)


@pytest.mark.slow
def test_nor_has_a_problem_whose_state_no_control_can_hold():
    loose = staged(horizon=math.inf, transition=lambda t, x, u, w: x + w)
    with pytest.warns(malgpro.MalgproWarning, match="did not converge.*drift away"):
        malgpro.solve(loose, control=malgpro.LinearFeedback(loose))


@pytest.mark.slow
def test_a_control_that_pays_off_only_after_the_first_span_is_found():
    patient = staged(
        x0=[0.0],
        horizon=math.inf,
        disturbance=None,
        constraint=malgpro.Box(0, 1),
        transition=lambda t, x, u, w: 0.99 * x + u,
        stage_cost=lambda t, x, u, w: u[0] - 0.015 * x[0],
    )
    assert malgpro.solve(patient, control=malgpro.LinearFeedback(patient)).objective == pytest.approx(-0.5, rel=0.02)


def in_other_units(time):
    return regulator(
        sigma=0.5 / time**0.5, drift=lambda t, x, u: u / time, running_cost=lambda t, x, u: (x @ x + u @ u) / 2
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "best"),
    [
        (Reservoir, 58.607),
        (LostSales, 4.395),
        (lambda: LostSales(9.0, 4), 6.836),
        (lambda: hydro(0.0), 95.795),
        (lambda: hydro(10.0), 154.455),
        (investment, 8 / 45),
        (regulator, 0.125),
        (lambda: in_other_units(3600.0), 0.125),
        (lambda: in_other_units(0.01), 0.125),
        (drift_control, 1.5),
        (lambda: drift_control(10), 15.0),
    ],
)
def test_a_network_comes_within_two_percent(make, best):
    problem = make()
    result = malgpro.solve(problem, control=malgpro.NeuralFeedback(problem))
    assert result.converged and result.objective == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: malgpro.solve(regulator(terminal_cost=lambda x: x[0])), "never be reached"),
        (lambda: malgpro.solve(regulator(drift=lambda t, x, u: u + (t > 500))), "drift depends on t"),
        (lambda: malgpro.solve(staged(horizon=math.inf, stage_cost=lambda t, x, u, w: t.sin() * u[0])), "depends on t"),
        (lambda: malgpro.Trainer().evaluate(regulator(), lambda t, x: -t * x), "policy depends on t"),
        (lambda: malgpro.solve(regulator(), control=torch.zeros(10, 1)), "a policy that ignores t"),
        (lambda: malgpro.solve(regulator(risk=malgpro.CVaR(0.9))), "a risk measure"),
        (lambda: malgpro.solve(regulator(path_constraints=lambda t, x, u: x)), "path_constraints"),
        (lambda: malgpro.solve(regulator(), control_dt=0.1), "control_dt"),
        (lambda: malgpro.solve(regulator(x0=[1.0], boundary=malgpro.Absorbing(0))), "discount_rate"),
        (lambda: malgpro.RecedingHorizon(regulator()), "window"),
        (lambda: regulator(discount_rate=-0.1), "negative"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(malgpro.InputError, match=message):
        make()


def test_a_cost_that_only_begins_late_is_not_missed():
    found = malgpro.Trainer().evaluate(late_tariff(), [[0.0]], paths=64).objective
    assert found == pytest.approx(200 * 0.995**183, rel=0.005)


@pytest.mark.parametrize("utility", [torch.sqrt, lambda u: u.clamp(min=1e-12).sqrt()], ids=["pole", "flat"])
def test_a_policy_leaves_a_start_where_the_utility_has_no_slope(utility):
    problem = cake(utility)
    assert malgpro.solve(problem, control=malgpro.NeuralFeedback(problem)).objective == pytest.approx(2.9897, rel=0.01)


@pytest.mark.slow
def test_without_end_a_policy_reads_a_state_that_no_noise_moves():
    assert malgpro.solve(cake(lambda u: (u + 1e-9).sqrt(), horizon=math.inf)).objective == pytest.approx(
        3.2026, rel=0.005
    )
