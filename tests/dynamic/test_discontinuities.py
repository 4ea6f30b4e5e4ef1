"""Where a problem jumps, the stated error must hold or be unknown."""

import pytest
import torch
from torch.distributions import Normal, Uniform

import malgpro
from tests.dynamic.cases import certain, lot_sizing, solve
from tests.stages import staged

slow = pytest.mark.slow


def tiers(unit):
    price = lambda t, x, u, w: u[0] / unit * torch.where(u[0] <= 6 * unit, 10.0, 0.5)  # noqa: E731
    return certain(horizon=3, sense="max", constraint=malgpro.Box(0, 100 * unit), stage_cost=price)


def bonus(deviation=0.0, whole=False):
    """12.7 with no noise: a stock of 37.3 at the end earns 50, and a unit costs 1."""
    return certain(
        horizon=3,
        sense="max",
        constraint=malgpro.Box(0, 100, integer=whole),
        disturbance=Normal(0.0, deviation) if deviation else None,
        transition=lambda t, x, u, w: x + u + w,
        stage_cost=lambda t, x, u, w: -u[0],
        terminal_cost=lambda x: 50.0 * (x[0] >= 37.3),
    )


@pytest.mark.parametrize(
    ("make", "best"),
    [
        (lambda: tiers(1000), 180),
        (bonus, 12.7),
        pytest.param(lambda: bonus(1e-4), 12.7, marks=slow),
        pytest.param(lambda: lot_sizing(malgpro.Box(0)), 322.5, marks=slow),
    ],
)
def test_a_jump_leaves_no_claim_to_be_the_best(make, best):
    result = solve(make())
    assert result.objective == pytest.approx(best, rel=0.02) and "a better policy may lie between" in result.message
    assert result.converged and result.errors.optimisation is None and result.accuracy is None


@slow
@pytest.mark.parametrize("rain", [0.0, 1.0])
def test_an_edge_is_seen_from_an_empty_start_and_after_a_noisy_season(rain):
    store = staged(
        x0=[0.0],
        horizon=5,
        sense="max",
        disturbance=Uniform(0.0, 1.0),
        control_bounds=lambda t, x: (0 * x, x),
        transition=lambda t, x, u, w: x - u + 1 + rain * (t < 3) * w,
        stage_cost=lambda t, x, u, w: u[0],
        terminal_cost=lambda x: 5.0 * (x[0] >= 2.3),
    )
    assert solve(store).errors.optimisation is None


def test_a_jump_between_whole_numbers_is_no_edge():
    result = solve(bonus(whole=True))
    assert result.objective == pytest.approx(12) and result.errors.total == pytest.approx(0)


@slow
def test_a_jump_that_noise_blurs_is_no_edge():
    assert solve(bonus(5.0)).errors.optimisation is not None


def filling(level, rain):
    """Buying the `level` earns 50 less that, whatever it rains."""
    return staged(
        x0=[0.0],
        horizon=1,
        sense="max",
        constraint=malgpro.Box(0, 100),
        disturbance=Uniform(0.0, rain),
        transition=lambda t, x, u, w: x + u + w,
        stage_cost=lambda t, x, u, w: -u[0],
        terminal_cost=lambda x: 50.0 * (x[0] >= level),
    )


@slow
def test_a_far_reward_is_found_and_two_rounds_that_agree_by_chance_do_not_end_the_fit():
    result = solve(filling(37.3, 8.0))
    assert abs(result.objective - 12.7) <= result.errors.total < 0.2


@slow
def test_a_jump_that_two_states_must_cross_together_is_an_edge():
    both = certain(
        x0=[0.0, 0.0],
        horizon=1,
        sense="max",
        constraint=malgpro.Box(0, 100),
        transition=lambda t, x, u, w: x + u,
        stage_cost=lambda t, x, u, w: -0.1 * u[0],
        terminal_cost=lambda x: 50.0 * (x >= 97.3).all(),
    )
    assert solve(both).errors.total is None


def test_a_jump_where_the_grid_is_coarse_is_an_edge():
    assert solve(filling(49.0, 8.0)).errors.total is None
