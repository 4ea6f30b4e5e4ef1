import pytest
import torch

import malgpro
from malgpro import InputError, MalgproWarning, Trainer
from malgpro.training.preparation import prepare
from tests.problems import Portfolio, compose


def with_series(tmp_path, *days, **options):
    problem = compose(horizon=2.0)
    for index, day in enumerate(days):
        path = tmp_path / f"{index}.csv"
        path.write_text("time,price\n" + "".join(f"2025-01-{day} 0{hour}:00,{hour + 5}\n" for hour in range(3)))
        problem.add_module(f"series{index}", malgpro.TimeSeries(path, **options))
    return problem


def evaluate(problem, dt):
    return Trainer(dt=dt).evaluate(problem, lambda t: 0.0, 16)


@pytest.mark.filterwarnings("error")
def test_series_that_do_not_line_up_are_reported(tmp_path):
    evaluate(with_series(tmp_path, 15, 15, interpolation="previous"), 0.25)
    with pytest.warns(MalgproWarning, match="own first row"):
        evaluate(with_series(tmp_path, 15, 16), 0.25)
    with pytest.warns(MalgproWarning, match="between the grid's times"):
        evaluate(with_series(tmp_path, 15, interpolation="previous"), 0.4)


def test_a_problem_that_ignores_the_control_is_reported():
    with pytest.warns(MalgproWarning, match="No method of Composed uses u"):
        malgpro.solve(compose(drift=lambda t, x, u: -x, running_cost=lambda t, x, u: x @ x), dt=0.05)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"drift": lambda self, x, u, t: u * x}, r"takes \(x, u, t\); it is called with \(t, x, u\)"),
        ({"running_reward": lambda self, t, x, u: x[0]}, "running_reward would be ignored. Name it running_cost"),
        ({"drift": lambda self, t, x, u: x ^ 2}, r"x\*\*2.*test_preparation.py, line"),
        ({"drift": lambda self, t, x, u: torch.exp(0.1) * x}, "math.exp for a plain number"),
        ({"drift": lambda self, t, x, u: self.rate * x}, "drift failed. AttributeError"),
    ],
)
def test_a_slip_is_named_with_its_line(members, message):
    with pytest.raises(InputError, match=message):
        malgpro.solve(type("Slip", (Portfolio,), members)())


def test_a_fitted_policy_gives_plain_numbers_and_can_be_fitted_again():
    problem, trainer = compose(), Trainer(dt=0.25)
    result = trainer.fit(problem, malgpro.LinearFeedback(problem))
    assert result.control(0.5, 0.4).numpy().shape == (1,)
    assert trainer.fit(problem, result.control).objective == pytest.approx(result.objective, rel=1e-3)
    with pytest.raises(InputError, match=r"pass its control"):
        trainer.evaluate(problem, result)
    with pytest.raises(InputError, match=r"x has shape \(2,\)"):
        result.control(0.5, [0.4, 0.5])


@pytest.mark.parametrize(
    ("horizon", "times", "settings", "steps"),
    [
        (24.0, range(24), {}, 120),
        (24.0, range(24), {"control_dt": 4.8}, 120),
        (24.0, [quarter / 4 for quarter in range(96)], {}, 192),
        (23.5, range(24), {}, 141),
        (24.0, [0, 7, 18], {"control_dt": 1.5}, 144),
    ],
)
def test_the_default_grid_has_a_point_on_each_step_of_the_data(horizon, times, settings, steps):
    problem = compose(horizon=horizon)
    problem.price = malgpro.TimeSeries(range(len(times)), times=times, interpolation="previous")
    assert prepare(problem, Trainer(**settings)._settings)[1].steps == steps


@pytest.mark.slow
def test_hourly_prices_are_met_exactly_without_a_dt():
    price = malgpro.TimeSeries([3.0, -1.0, 2.0], times=[0, 1, 2], interpolation="previous")
    problem = compose(horizon=3.0, running_cost=lambda t, x, u: price(t) * u[0] + u[0] ** 2)
    problem.price = price
    assert malgpro.solve(problem).objective == pytest.approx(-(9 + 1 + 4) / 4, rel=1e-6)
