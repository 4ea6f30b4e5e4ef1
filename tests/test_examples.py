import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.stats import norm

import malgpro

FOLDER = Path(__file__).parents[1] / "examples" / "heating"


def test_the_heating_plan_is_the_optimum_of_the_mean_dynamics():
    """With linear dynamics and a quadratic cost, noise does not move the best schedule. So SciPy can find it.

    Both take Euler steps of an hour and the trapezoid rule. The manual's tests run the script itself.
    """
    price = np.loadtxt(FOLDER / "prices.csv", delimiter=",", skiprows=2, usecols=1)
    outside, sun = np.loadtxt(FOLDER / "weather.csv", delimiter=",", skiprows=2, usecols=(1, 2)).T

    def temperatures(u):
        states = [(20.5, 20.5)]
        for hour in range(24):
            air, walls = states[-1]
            heat = (3 + 0.07 * outside[hour]) * u[hour] + 0.005 * sun[hour] - 0.25 * (air - outside[hour])
            states.append((air + (heat - 1.5 * (air - walls)) / 3, walls + 1.5 * (air - walls) / 15))
        return np.array(states) - 20.5

    def cost(u):
        discomfort = 0.05 * temperatures(u)[:, 0] ** 2
        paid = (price + np.append(price[1:], price[-1])) / 2
        return paid @ u + 0.01 * u @ u + (discomfort[1:] + discomfort[:-1]).sum() / 2

    warm = {"type": "ineq", "fun": lambda u: temperatures(u)[-1]}
    best = minimize(cost, np.ones(24), bounds=[(0, 4)] * 24, constraints=warm, tol=1e-12)

    problem = runpy.run_path(str(FOLDER / "plan.py"))["Heating"]()
    result = malgpro.solve(problem, dt=1.0, extrapolate=False, scheme="euler")
    assert result.converged
    assert np.linalg.norm(result.control.values.flatten().numpy() - best.x) < 1e-3 * np.linalg.norm(best.x)


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Runs a script's main(), which must not warn, and must leave its picture."""

    def run(name, **keywords):
        monkeypatch.chdir(tmp_path)
        with warnings.catch_warnings():
            warnings.simplefilter("error", malgpro.MalgproWarning)
            outcome = runpy.run_path(str(FOLDER.parent / f"{name}.py"))["main"](**keywords)
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return outcome

    return run


def test_the_learnt_hedge_beats_the_delta_hedge_and_no_hedge_is_free(example):
    runs = example("hedging")
    gain = runs["delta hedge"].difference(runs["learnt hedge"])
    assert gain.value > 10 * gain.stderr
    assert runs["learnt hedge"].costs.mean() > 100 * (2 * norm.cdf(0.05) - 1)  # Black and Scholes's price.


def test_the_reservoir_is_the_optimum_of_its_gaussian_form(example):
    """Under a schedule the level is Gaussian, so the chance constraint is a bound on its mean."""
    times = np.linspace(0, 12, 25)
    middles = times[1:] - 0.25
    inflow, price = 10 + 7 * np.cos(np.pi / 6 * (middles - 5)), 1 + 0.4 * np.cos(np.pi / 6 * (middles - 1))
    floor = np.append(30 + norm.ppf(0.95) * 3 * np.sqrt(times[1:-1]), 50)
    enough = {"type": "ineq", "fun": lambda u: 50 + np.cumsum(inflow - u) / 2 - floor}
    best = minimize(lambda u: -price @ (u - 0.02 * u**2) / 2, inflow, bounds=[(0, 25)] * 24, constraints=enough)
    result, run = example("reservoir")
    assert result.objective == pytest.approx(-best.fun, rel=2e-3)
    assert run.violation < 0.01 and (run.states < 30).double().mean(0).max() > 0.035


@pytest.mark.slow
def test_the_market_maker_is_near_the_best_of_all_policies(example):
    """The exponential of the value solves a linear equation in the inventory."""
    inventory = np.arange(-20.0, 21.0)
    generator = np.diag(-0.5 * inventory**2) + 20 / np.e * (np.eye(41, k=1) + np.eye(41, k=-1))
    assert example("market_making").objective == pytest.approx(np.log(expm(generator)[20].sum()), rel=0.01)


@pytest.mark.slow
def test_the_battery_is_the_optimum_of_the_mean_prices_and_feedback_reacts(example):
    hours = np.arange(49.0)
    hourly = 80 - 20 * np.cos(np.pi / 12 * (hours - 4)) - 30 * np.cos(np.pi / 6 * (hours - 2))
    price = np.interp(np.arange(24) + 0.5, hours, hourly)
    within = {"type": "ineq", "fun": lambda z: np.append(charge := np.cumsum(z[1:]), z[0] - charge)}
    best = minimize(
        lambda z: 45 * z[0] + (price + 8 * z[1:]) @ z[1:],
        np.zeros(25),
        bounds=[(0, None)] + [(-1, 1)] * 24,
        constraints=within,
        tol=1e-10,
    )
    schedule, runs = example("battery", days=2)
    capacity = schedule.design["capacity"].item()
    assert (schedule.objective, capacity) == pytest.approx((-best.fun, best.x[0]), rel=0.02)
    for name, run in runs.items():
        assert run.states[..., 0].min() >= -1e-9 and run.states[..., 0].max() <= capacity + 1e-9
        assert run.controls[0].equal(run.controls[1]) == (name == "Schedule")
