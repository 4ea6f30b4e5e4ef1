import runpy
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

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
    result = malgpro.solve(problem, dt=1.0, extrapolate=False)
    assert result.converged
    assert np.linalg.norm(result.control.values.flatten().numpy() - best.x) < 1e-3 * np.linalg.norm(best.x)
