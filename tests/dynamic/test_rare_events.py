"""What chance alone would not show to the grid or to the mean over the noise."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Uniform

import malgpro
from malgpro.dynamic.quadrature import quadrature
from malgpro.dynamic.trials import Trials
from tests.dynamic.cases import certain, solve
from tests.stages import american, staged

slow = pytest.mark.slow


@pytest.mark.parametrize(("unit", "origin"), [(1.0, 0.0), (0.5, 0.25)])
def test_a_reward_that_needs_a_long_run_of_right_choices(unit, origin):
    def count(t, x, u, w):
        run = (x - origin) / unit
        return origin + unit * torch.where(u == 1 + run % 2, run + 1, 0 * run).clamp(max=14)

    streak = certain(
        x0=[origin],
        horizon=40,
        sense="max",
        constraint=malgpro.Box(0, 2, integer=True),
        transition=count,
        stage_cost=lambda t, x, u, w: 5.0 * (x[0] >= origin + 14 * unit) - 0.1 * (u[0] > 0),
    )
    assert solve(streak).objective == pytest.approx(26 * 5 - 0.1 * 39)


def test_a_disturbance_that_matters_at_one_stage_alone():
    """Each stage has a bill of 1 with a chance of 0.1. One offers a project that costs 30 and returns 100 w."""
    project = certain(
        horizon=20,
        sense="max",
        disturbance=Uniform(0.0, 1.0),
        constraint=malgpro.Box(0, 1, integer=True),
        stage_cost=lambda t, x, u, w: u[0] * torch.where(t == 7, 100 * w[0] - 30, -1.0) - 1.0 * (w[0] < 0.1),
    )
    result = solve(project)
    assert result.converged and abs(result.objective - 18) <= 1.5 * result.errors.total < 0.2


@slow
def test_a_step_keeps_a_noise_that_acts_at_one_time_alone():
    """Waiting costs 0.1 a step, and the shock of t = 0.35 adds 1 to the mean of x²."""
    shocked = american(
        x0=[0.0],
        discount_rate=0.0,
        drift=lambda t, x, u: 0 * x,
        diffusion=lambda t, x, u: 20**0.5 * ((t - 0.35).abs() < 0.01) + 0 * x,
        stopping_cost=lambda t, x: x[0] ** 2 + 3 - 2 * t,
    )
    with pytest.warns(malgpro.MalgproWarning, match="max_iterations=1"):
        assert not solve(shocked, dt=0.05, max_iterations=1).control.stops(0.3, [0.0])


def machine(whole):
    """Upkeep u costs 3 u, and cuts the chance of a failure to 0.004 (1 − u)². The best is u = 7/12, or else 1."""
    return staged(
        x0=[0.0],
        horizon=math.inf,
        discount_factor=0.9,
        disturbance=Uniform(0.0, 1.0),
        constraint=malgpro.Box(0, 1, integer=whole),
        transition=lambda t, x, u, w: (w < 0.004 * (1 - u) ** 2).double(),
        stage_cost=lambda t, x, u, w: 3 * u[0] + 1000 * x[0],
    )


@slow
@pytest.mark.parametrize(("whole", "best"), [(True, 30), (False, 23.75)])
def test_a_rare_failure_is_worth_preventing(whole, best):
    u = float(solve(machine(whole)).control(0, [0.0]))
    assert 30 * u + 36 * (1 - u) ** 2 == pytest.approx(best, rel=0.005)


@slow
def test_an_endless_table_that_misses_a_rare_failure_is_found_out(monkeypatch):
    monkeypatch.setattr(
        Trials, "rule", lambda trials, level: quadrature(trials.model, 1, 0)._replace(weights=np.eye(9)[4])
    )
    with pytest.warns(malgpro.MalgproWarning, match="max_iterations=3"):
        result = solve(machine(True), max_iterations=3)
    assert not result.converged and result.errors.optimisation > 36 - 30
