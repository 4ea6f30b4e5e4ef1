import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as laws

import malgpro
from tests.stages import hidden_drift, riccati, staged


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_a_fee_is_charged_in_full():
    trade = staged(
        x0=[0.0],
        horizon=1,
        disturbance=None,
        transition=lambda t, x, u, w: u,
        stage_cost=lambda t, x, u, w: (u - x).abs()[0],
    )
    assert malgpro.Trainer().evaluate(trade, [[1.0]], paths=8).objective == 1


@pytest.mark.parametrize(("seed", "handling"), [(0, 0.0), (5, 0.0), (0, 0.01)])
def test_lanes_that_agree_on_a_kink_do_not_prove_its_place(seed, handling):
    newsvendor = staged(
        horizon=1,
        sense="max",
        disturbance=laws.Uniform(0.0, 100.0),
        stage_cost=lambda t, x, u, w: (
            4 * torch.minimum(u[0], w[0]) - u[0] * (1 + handling * ((w[0] / 100) ** 2 - 1 / 3))
        ),
    )
    assert float(malgpro.solve(newsvendor, seed=seed).control(0)) == pytest.approx(75, rel=0.002)


@pytest.mark.parametrize("factor", [1.0, 0.7])
def test_a_linear_policy_finds_the_riccati_cost_on_the_compiled_engine(factor):
    problem = staged(discount_factor=factor)
    result = malgpro.solve(problem, control=malgpro.LinearFeedback(problem))
    assert result.converged and result.engine == "fused" and result.errors.grid == 0
    assert result.objective == pytest.approx(riccati(5, factor), abs=result.errors.total + 1e-3)


def test_the_terminal_cost_is_discounted_and_t_is_exactly_whole():
    table = torch.arange(49.0, dtype=torch.float64)
    counting = staged(
        horizon=49,
        discount_factor=0.9,
        disturbance=None,
        stage_cost=lambda t, x, u, w: table[t.long()] * (u[0] == t),
        terminal_cost=lambda x: 1000 + 0 * x[0],
    )
    expected = sum(0.9**t * t for t in range(49)) + 1000 * 0.9**49
    for control in (lambda t: t, lambda t, x: t[None]):
        assert malgpro.Trainer().evaluate(counting, control, paths=8).objective == pytest.approx(expected, rel=1e-12)


LAWS = {
    "a large mean": laws.Normal(vector(1e9), 1.0),
    "lognormal": laws.LogNormal(0.0, 0.5),
    "uniform": laws.Uniform(vector(0, 2), vector(1, 5)),
    "weibull": laws.Weibull(2.0, 3.0),
    "gamma": laws.Gamma(2.0, 3.0),
    "dirichlet": laws.Dirichlet(vector(1, 2, 3)),
    "correlated": laws.MultivariateNormal(vector(1, 2), torch.tensor([[1.0, 0.8], [0.8, 4.0]]).double()),
    "poisson": laws.Independent(laws.Poisson(vector(0.3, 40)), 1),
    "bernoulli": laws.Bernoulli(0.2),
    "binomial": laws.Binomial(7, 0.4),
    "unequal binomials": laws.Binomial(vector(3, 9), 0.4),
    "geometric": laws.Geometric(0.3),
    "negative binomial": laws.NegativeBinomial(3.0, 0.6),
    "mixture": laws.MixtureSameFamily(laws.Categorical(vector(0.3, 0.7)), laws.Normal(vector(-2, 1), vector(1, 0.1))),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_disturbance_has_its_law(name):
    law, before = LAWS[name], torch.get_rng_state()
    problem = staged(horizon=8, disturbance=law, transition=lambda t, x, u, w: x)
    drawn = malgpro.Trainer().evaluate(problem, [[0.0]], paths=1000).paths.increments.flatten(0, 1)
    assert drawn.mean(0) == pytest.approx(law.mean.reshape(-1), abs=0.05 * float(law.stddev.max()))
    assert drawn.std(0) == pytest.approx(law.stddev.reshape(-1), rel=0.06)
    assert torch.get_rng_state().equal(before)


def test_the_engines_agree():
    problem = staged(
        disturbance=laws.Categorical(vector(1, 2, 3)), stage_cost=lambda t, x, u, w: (x[0] * w[0] - t).sin() + u @ u
    )
    fused, plain = (malgpro.Trainer(engine=name).gradient(problem, torch.ones(5, 1)) for name in ("fused", "torch"))
    torch.testing.assert_close(fused, plain)


def newsvendor(**parts):
    """The best order is the 75% quantile of the demand."""
    sales = {"stage_cost": lambda t, x, u, w: 4 * u[0].minimum(w[0]) - u[0], "transition": lambda t, x, u, w: x}
    return staged(**{"horizon": 1, "sense": "max", "disturbance": laws.Normal(100.0, 10.0)} | sales | parts)


def test_a_schedule_and_the_sensitivity_to_its_distribution():
    problem = newsvendor()
    result = malgpro.solve(problem)
    assert float(result.control(0)) == pytest.approx(stats.norm.ppf(0.75, 100, 10), rel=0.003)
    found = malgpro.sensitivities(problem, result, ["disturbance.loc", "disturbance.scale"])
    assert float(found["disturbance.loc"].value) == pytest.approx(3, rel=0.02)
    assert float(found["disturbance.scale"].value) == pytest.approx(-4 * stats.norm.pdf(stats.norm.ppf(0.75)), rel=0.02)


def test_a_risk_measure_with_a_design():
    problem = staged(
        horizon=2,
        risk=malgpro.MeanVariance(0.5),
        disturbance=laws.Normal(1.0, 2.0),
        transition=lambda t, x, u, w: x,
        stage_cost=lambda t, x, u, w: -u[0] * w[0],
    )
    problem.size = malgpro.Design(0.0)
    type(problem).terminal_cost = lambda self, x: (self.size - 3) ** 2
    result = malgpro.solve(problem)
    assert result.control.values == pytest.approx(torch.full((2, 1), 0.25), rel=0.02)
    assert float(result.design["size"]) == pytest.approx(3, rel=1e-3)


def test_constraints_on_means_and_a_held_control():
    spending = {"stage_cost": lambda t, x, u, w: u @ u, "x0": [0.0], "horizon": 4}
    result = malgpro.solve(staged(**spending, terminal_constraints=lambda x: 2 - x), control_dt=2)
    assert result.control.values == pytest.approx(torch.full((2, 1), 0.5), rel=1e-3)
    chance = staged(**spending, terminal_constraints=lambda x: (x < 0).double() - 0.1)
    assert malgpro.solve(chance).objective == pytest.approx(stats.norm.ppf(0.9) ** 2 / 4, rel=0.03)


def test_a_state_that_no_control_reaches_may_jump():
    prices = vector(1, 3)
    regimes = staged(
        x0=[0.0],
        disturbance=laws.Uniform(0.0, 1.0),
        transition=lambda t, x, u, w: torch.where(w < 0.3, 1 - x, x).round(),
        stage_cost=lambda t, x, u, w: u[0] ** 2 / 2 - prices[x[0].long()] * u[0],
    )
    result = malgpro.solve(regimes, control=malgpro.LinearFeedback(regimes))
    assert result.converged and result.control(2, [[0.0], [1.0]])[:, 0] == pytest.approx(prices, rel=0.03)


def test_a_receding_horizon_discounts_from_the_present():
    controller = malgpro.RecedingHorizon(staged(horizon=30, discount_factor=0.5, risk=malgpro.MeanVariance(0.2)))
    first = controller(0, [1.0])
    assert controller(5000, [1.0]) == pytest.approx(first, rel=0.01) and -1 < first < -0.4


def test_resuming_saving_and_plotting(tmp_path):
    problem = staged(control_bounds=lambda t, x: (-0.5 + 0 * x, None))
    policy = malgpro.LinearFeedback(problem)
    stop = [malgpro.Checkpoint(tmp_path), lambda run: len(run.history) == 40 and run.stop()]
    malgpro.solve(problem, control=policy, callbacks=stop)
    resumed = malgpro.solve(problem, control=policy, resume=tmp_path)
    assert resumed.objective == malgpro.solve(problem, control=policy).objective
    resumed.save(tmp_path)
    loaded = malgpro.load(tmp_path, problem=problem)
    assert loaded.control(1, [2.0]).equal(resumed.control(1, [2.0]))
    assert malgpro.plot(problem, loaded).axes


def test_a_policy_cannot_read_a_hidden_state(tmp_path):
    problem = hidden_drift()
    blind, seeing = (
        malgpro.solve(problem, control=malgpro.LinearFeedback(problem, observed=seen), dt=0.1) for seen in ([0], None)
    )
    blind.save(tmp_path)
    for control in (blind.control, malgpro.load(tmp_path).control):
        assert len(control(0.5, [[1.0, 0.0], [1.0, 3.0], [1.0, math.nan]]).unique()) == 1
    assert blind.engine == "fused" and blind.objective > 1.04 * seeing.objective


def test_a_network_reads_a_state_that_only_tells_of_a_hidden_one():
    guess = staged(
        x0=[laws.Normal(0.0, 1.0), 0.0],
        horizon=2,
        transition=lambda t, x, u, w: torch.stack([x[0], x[0] + w[0]]),
        stage_cost=lambda t, x, u, w: t * (u[0] - x[0]) ** 2,
    )
    result = malgpro.solve(guess, control=malgpro.NeuralFeedback(guess, observed=[1]))
    assert result.objective == pytest.approx(0.2, rel=0.04)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: staged(discount_factor=1.1), "at most 1"),
        (lambda: staged(horizon=2.5), "counts stages"),
        (lambda: staged(disturbance=np.zeros((9, 5))), "Scenarios"),
        (lambda: staged(disturbance=laws.Normal(malgpro.Design(0.0), 1.0)), "depends on a Design"),
        (lambda: staged(x0=[0.0, laws.Normal(malgpro.Design(0.0), 1.0)]), "depends on a Design"),
        (lambda: malgpro.solve(staged(), dt=1.0), "has no dt"),
        (lambda: malgpro.solve(staged(), scheme="euler"), "has no scheme"),
        (lambda: malgpro.solve(staged(), solver=malgpro.AdGPro()), "does not support a DiscreteProblem"),
        (lambda: malgpro.solve(staged(transition=None)), r"transition\(self, t, x, u, w\)"),
        (lambda: malgpro.solve(staged(stage_cost=None, running_cost=lambda t, x, u: t)), "Name it stage_cost"),
        (lambda: malgpro.solve(staged(jump=lambda t, x, u, z: x)), "jump would be ignored"),
        (lambda: malgpro.solve(staged(transition=lambda t, x, u, w: torch.cat([x, u]))), r"expected \(1,\)"),
        (lambda: malgpro.solve(staged(transition=lambda t, x, u, w: (x + u + w).round())), "discontinuity"),
        (lambda: malgpro.LinearFeedback(staged(), observed=[1]), "observed"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(malgpro.InputError, match=message):
        make()
