import math

import pytest
import torch
from scipy import stats

import malgpro
from malgpro import InputError, MalgproWarning, Trainer
from tests.problems import MeanTarget, compose

ZERO = torch.zeros(10, 1)


def gaussian(**given):
    """The cost is x_T, which is normal with mean 0.5 + ∫u dt and deviation 0.3."""
    return compose(running_cost=None, terminal_cost=lambda x: x[0], **given)


@pytest.mark.parametrize("sampling", ["iid", "antithetic", "sobol"])
@pytest.mark.slow
def test_the_95_percent_interval_covers_the_true_value(sampling):
    problem, covered = compose(), 0
    for seed in range(100):
        trainer = Trainer(dt=0.2, sampling=sampling, extrapolate=False, seed=seed, engine="torch")
        evaluation = trainer.evaluate(problem, torch.zeros(5, 1), 1024)
        covered += abs(evaluation.objective - (0.25 + 0.09 / 2)) <= 1.96 * evaluation.objective_stderr
    assert 88 <= covered < 100


@pytest.mark.parametrize(
    ("risk", "sense", "expected"),
    [
        (malgpro.MeanVariance(2.0), "min", 0.5 + 2 * 0.09),
        (malgpro.Entropic(2.0), "min", 0.5 + 0.09),
        (malgpro.CVaR(0.9), "min", 0.5 + 0.3 * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1),
        (malgpro.Entropic(2.0), "max", 0.5 - 0.09),
    ],
)
def test_a_risk_measure_matches_its_gaussian_closed_form(risk, sense, expected):
    evaluation = Trainer(dt=0.1, sampling="iid").evaluate(gaussian(risk=risk, sense=sense), ZERO)
    assert evaluation.objective == pytest.approx(expected, abs=4 * evaluation.objective_stderr)
    assert evaluation.objective_stderr < 0.01


@pytest.mark.parametrize(
    ("risk", "expected"),
    [
        (malgpro.MeanVariance(1.0), 1 / 3),
        (malgpro.Entropic(1.0), 1 / 2),
        (malgpro.CVaR(0.5), 1 - math.sqrt(2 / math.pi)),
    ],
)
def test_the_optimum_under_each_risk_measure(risk, expected):
    # The cost ∫½(u − 1)² dt + ∫u dw is normal, with deviation u.
    problem = compose(
        drift=lambda t, x, u: 0.5 * (u - 1) ** 2,
        diffusion=lambda t, x, u: u,
        running_cost=None,
        terminal_cost=lambda x: x[0],
        risk=risk,
    )
    result = malgpro.solve(problem, dt=0.25, tolerance=3e-3, control=torch.full((4, 1), 0.5))
    assert result.converged
    assert float(result.control(0.5)) == pytest.approx(expected, rel=0.01)


def test_an_entropic_risk_that_rests_on_a_few_paths_is_not_trusted():
    problem = compose(running_cost=lambda t, x, u: u @ u, terminal_cost=lambda x: x[0], risk=malgpro.Entropic(20.0))
    with pytest.warns(MalgproWarning, match="rests on about"):
        assert malgpro.solve(problem, dt=0.25, max_batch_size=256).status == "noise"


def test_costs_quantiles_and_paths():
    evaluation = Trainer(dt=0.1, sampling="iid").evaluate(gaussian(), ZERO, 5003)
    assert evaluation.costs.shape == (5003,) and evaluation.states.shape == (1000, 11, 1)
    assert torch.allclose(evaluation.states[:, -1, 0], evaluation.costs[:1000])
    assert evaluation.quantiles[0.95] == pytest.approx(stats.norm.ppf(0.95, 0.5, 0.3), abs=0.03)


def test_common_noise_makes_a_difference_exact():
    trainer, problem = Trainer(dt=0.1, sampling="iid"), gaussian()
    first, second = trainer.evaluate(problem, lambda t: 0.25, 100), trainer.evaluate(problem, lambda t, x: 0 * x, 100)
    assert first.difference(second) == pytest.approx((0.25, 0), abs=1e-12)
    with pytest.raises(InputError, match="different noise"):
        first.difference(trainer.evaluate(problem, ZERO, 200))


def test_a_control_is_evaluated_as_it_is_even_if_it_breaks_a_constraint():
    with pytest.warns(MalgproWarning, match="outside Box"):
        evaluation = Trainer(dt=0.1).evaluate(MeanTarget(malgpro.Box(0, 0.1)), ZERO + 0.25, 128)
    assert evaluation.violation == pytest.approx(0.75)


@pytest.mark.parametrize(("tolerance", "least", "most"), [(None, 1.5, 2.5), (1e-5, 0.0, 1.25)])
def test_a_fit_is_assessed_on_as_many_paths_as_its_precision_needs(tolerance, least, most):
    # The cost falls from about 100 to 50, and a path's deviates by 0.3, so a quarter of the paths will do by default.
    problem = compose(running_cost=lambda t, x, u: 50 * (u[0] - 1) ** 2 + 50, terminal_cost=lambda x: x[0])
    result = malgpro.solve(problem, dt=0.25, sampling="iid", tolerance=tolerance)
    assert least < result.objective_stderr / (0.3 / math.sqrt(16384)) < most
