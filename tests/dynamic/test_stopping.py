"""Optimal stopping."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Uniform

import malgpro
from malgpro.problems import MaxCall, Put
from tests.dynamic.cases import solve
from tests.stages import american, staged

slow = pytest.mark.slow


def test_the_value_at_the_last_date_is_the_payoff():
    walk = staged(
        x0=[36.0],
        control_dim=0,
        sense="max",
        transition=lambda t, x, u, w: x + w,
        stage_cost=None,
        stopping_cost=lambda t, x: (40 - x[0]).relu(),
    )
    assert float(malgpro.value_function(walk, solve(walk))(5, [30.0])) == pytest.approx(10)


def test_a_put_on_an_sde_stops_only_on_its_dates():
    problem = american()
    result = malgpro.solve(problem, control_dt=0.5, dt=0.05)
    z, weights = np.polynomial.hermite_e.hermegauss(150)
    growth, weights = np.exp(0.02 + 0.2 * 0.5**0.5 * z), math.exp(-0.03) * weights / weights.sum()
    later = np.maximum(40 - 36 * np.outer(growth, growth), 0) @ weights
    assert result.objective == pytest.approx(np.maximum(40 - 36 * growth, later) @ weights, rel=0.005)
    assert result.control.stops(0.5, [[30.0], [39.0], [60.0]]).tolist() == [True, False, False]
    evaluation = malgpro.Trainer(dt=0.05).evaluate(problem, result.control)
    assert evaluation.objective == pytest.approx(result.objective, abs=4 * evaluation.objective_stderr)


def test_a_path_may_stop_at_once_and_a_users_own_rule_may_stop_too():
    assert malgpro.solve(Put(x0=20.0, dates=3)).objective == pytest.approx(20)

    class Early(torch.nn.Module):
        def forward(self, t, x):
            return x[:0]

        def stops(self, t, x):
            return x[0] < 40

    assert malgpro.Trainer().evaluate(Put(), Early(), paths=64).objective == pytest.approx(4)


@pytest.mark.slow
def test_job_search_without_end():
    """The wage w* that is just accepted solves w* = ½ (1 − γ) + γ (1 + w*²) / 2."""
    search = staged(
        x0=Uniform(0.0, 1.0),
        horizon=math.inf,
        control_dim=0,
        discount_factor=0.9,
        sense="max",
        disturbance=Uniform(0.0, 1.0),
        transition=lambda t, x, u, w: w,
        stage_cost=lambda t, x, u, w: 0.5 + 0 * t,
        stopping_cost=lambda t, x: 10 * x[0],
    )
    result, wage = malgpro.solve(search), (1 - (1 - 0.9) ** 0.5) / 0.9
    assert result.objective == pytest.approx(5 * (1 + wage**2), rel=0.005)
    assert result.control.stops(0, [[wage - 0.02], [wage + 0.02]]).tolist() == [False, True]


@slow
@pytest.mark.parametrize(("dim", "low", "high"), [(2, 13.902, 13.902), (5, 26.14, 26.17), (50, 69.56, 69.95)])
def test_the_dual_bound_covers_the_published_price(dim, low, high):
    result = malgpro.solve(problem := MaxCall(dim))
    gap = malgpro.optimality_gap(problem, result)
    assert 0.99 * low < result.objective < 1.01 * high and gap.method == "bound" and gap.value < 0.02 * low
    assert result.objective + gap.value > low - 2 * math.hypot(result.objective_stderr, gap.stderr)
