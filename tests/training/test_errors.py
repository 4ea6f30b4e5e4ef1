"""The stated errors beside the true ones, over many seeds."""

import math
import statistics

import pytest
import torch

import malgpro
from malgpro.problems.boundaries import Absorbing
from tests.problems import MeanTarget, Portfolio, tensor
from tests.real_models import chance, deadline, problem, queue, steered

SCHEDULE, POLICY = 1e-3, 2e-3  # The default tolerances.


def regulator():
    return steered(x0=[1.0], running_cost=lambda t, x, u: (x @ x + u @ u) / 2)


def ruin():
    return steered(x0=[0.5], boundary=Absorbing(0), exit_cost=lambda t, x: 1 + 0 * x[0])


def crash():
    return problem(
        x0=[1.0],
        constraint=malgpro.Box(0, 1),
        sense="max",
        drift=lambda t, x, u: 0.12 * u * x,
        diffusion=lambda t, x, u: 0.2 * u * x,
        jump_rate=lambda t, x, u: tensor([0.5]),
        jump=lambda t, x, u, z: (u * x * torch.expm1(0.1 * z - 0.2))[None],
        terminal_cost=lambda x: x[0].log(),
    )


# The problem, its kind of control, its optimum, the tolerance, and the number of seeds.
CASES = {
    "schedule": (Portfolio, None, 0.02, SCHEDULE, 20),
    "mean target": (MeanTarget, None, 0.719018, SCHEDULE, 20),
    "probability": (deadline, None, 0.696650, SCHEDULE, 20),
    "chance constraint": (chance, None, 2.745512, SCHEDULE, 20),
    "jumps": (crash, None, 0.008116, SCHEDULE, 10),
    "policy": (regulator, malgpro.LinearFeedback, math.tanh(1) / 2 + math.log(math.cosh(1)) / 8, POLICY, 20),
    "reflecting wall": (queue, malgpro.NeuralFeedback, 0.713068, POLICY, 10),
    "absorbing wall": (ruin, malgpro.NeuralFeedback, 0.093310, POLICY, 10),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_stated_total_holds_the_truth_and_is_not_idly_wide(name):
    make, policy, best, tolerance, seeds = CASES[name]
    results = [malgpro.solve(make(), control=policy and policy(make()), seed=seed) for seed in range(seeds)]
    pairs = [(abs(result.objective - best), result.errors.total) for result in results]
    assert all(result.converged for result in results)
    assert sum(true <= stated for true, stated in pairs) >= 0.9 * seeds, pairs
    assert statistics.median(stated / max(true, tolerance * abs(best)) for true, stated in pairs) <= 5, pairs


def test_the_message_quotes_the_objective_with_the_total():
    result = malgpro.solve(deadline())
    assert all(error > 0 for error in (result.errors.sampling, result.errors.smoothing))
    assert result.errors.total == pytest.approx(sum(result.errors))
    assert f"local optimum is {result.objective:.3f}"[:-1] in result.message


def test_a_fit_that_was_stopped_states_no_total():
    result = malgpro.solve(deadline(), callbacks=[lambda run: run.stop()])
    assert result.errors.optimisation is None and result.errors.total is None and result.errors.sampling > 0
