"""Mal-GPro against backpropagation on the same paths. They differ by noise whose mean must be zero."""

import math

import pytest
import torch
from torch import nn

import malgpro
from malgpro.controls.policies import ModulePolicy
from malgpro.engines.base import Job
from malgpro.engines.runner import run
from malgpro.problems import LQR, ScalarNonlinear, VectorNonlinear
from malgpro.sde.schemes import Scheme
from malgpro.solvers.malgpro import Malliavin
from tests.harness import Rig, assert_engines_agree
from tests.problems import ConstrainedEverything, Everything, Kink, Portfolio, compose, tensor

BATCHES = 24
LIMIT = 5  # Student's t with 23 degrees of freedom passes it with a probability of 5e-5.


def largest_t_statistic(rig, engine="auto", paths=4000):
    engine = rig.engine(engine)
    differences = torch.stack(
        [
            rig.gradient(engine, paths, stream) - rig.autograd(rig.paths(paths, stream=stream).increments)
            for stream in range(BATCHES)
        ]
    )
    assert differences.abs().max() > 1e-6, "The pathwise term was used, so nothing was compared."
    return float((differences.mean(0) / (differences.std(0) / math.sqrt(BATCHES) + 1e-12)).abs().max())


class SmallPolicy(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(tensor([[0.5, -0.8, 0.2], [-0.6, 0.1, 0.4]]))

    def forward(self, t, x):
        return torch.sin(self.weight @ x + t) / 2


def neural_feedback(problem):
    policy = malgpro.NeuralFeedback(problem, hidden=(3,))
    policy.readout.data += tensor([[0.4, -0.3, 0.2], [-0.2, 0.3, 0.4]])
    return policy


def test_gradient_agrees_with_autograd():
    assert largest_t_statistic(Rig(Everything(), steps=4)) < LIMIT


def test_the_published_formula_is_told_apart():
    with pytest.warns(malgpro.MalgproWarning, match="biased"):
        rig = Rig(Everything(), malgpro.MalGPro("published"), steps=4)
    assert largest_t_statistic(rig, paths=1000) > 2 * LIMIT


class Heun(Scheme):
    """A predictor and a corrector. Unlike Euler's step it is not linear in the increment."""

    def step(self, sde, t, dt, x, u, increment):
        def change(t, x):
            return sde.drift(t, x, u) * dt + sde.shock(t, dt, x, u, increment)

        return x + (change(t, x) + change(t + dt, x + change(t, x))) / 2


def test_the_gradient_under_another_scheme_matches_finite_differences():
    rig, paths, width = Rig(Everything(), steps=4, scheme=Heun()), 4000, 1e-5
    assert_engines_agree(rig)
    engine, centre = rig.engine("fused"), rig.coefficients
    assert isinstance(rig.estimator, Malliavin)

    def differences(stream):
        def cost(change):
            (sums,) = run(engine, rig.sample(paths, stream=stream), [Job(rig.grid, centre + change.view(4, 2))])
            return sums.costs[0].sum() / paths

        slopes = [
            (cost(change) - cost(-change)) / (2 * width * rig.grid.dt) for change in width * torch.eye(8).double()
        ]
        return rig.gradient(engine, paths, stream) - tensor(slopes)

    errors = torch.stack([differences(stream) for stream in range(BATCHES)])
    stderr = errors.std(0) / math.sqrt(BATCHES)
    assert (errors.mean(0).abs() < LIMIT * stderr).all()
    euler = Rig(Everything(), steps=4).gradient("auto", 10 * paths)
    assert ((euler - rig.gradient(engine, 10 * paths)).abs() > 3 * LIMIT * stderr).any()


@pytest.mark.parametrize(
    "build", [malgpro.LinearFeedback, neural_feedback, lambda problem: ModulePolicy(SmallPolicy(), None)]
)
def test_feedback_gradient_agrees_with_autograd(build):
    problem = Everything()
    assert largest_t_statistic(Rig(problem, policy=build(problem), steps=4), paths=1000) < LIMIT


@pytest.mark.parametrize(
    "options",
    [
        {"risk": malgpro.MeanVariance(0.5)},
        {"risk": malgpro.Entropic(0.3)},
        {"risk": malgpro.Entropic(1), "sense": "max"},
    ],
    ids=repr,
)
def test_gradient_of_a_smooth_risk_agrees_with_autograd(options):
    assert largest_t_statistic(Rig(Everything(**options), steps=4)) < LIMIT


def test_gradient_with_multipliers_agrees_with_autograd():
    assert largest_t_statistic(Rig(ConstrainedEverything(), steps=4)) < LIMIT


def test_gradient_with_feedback_risk_and_multipliers_agrees_with_autograd():
    problem = ConstrainedEverything(risk=malgpro.MeanVariance(0.1))
    assert largest_t_statistic(Rig(problem, policy=malgpro.LinearFeedback(problem), steps=3)) < LIMIT


@pytest.mark.parametrize(
    ("problem", "note"),
    [
        (LQR(dim=2), None),
        (ScalarNonlinear(), None),
        (compose(terminal_cost=lambda x: x[0].abs()), None),
        (Kink(), "Kink.terminal_cost has a kink"),
        (Everything(risk=malgpro.CVaR(0.75)), "CVaR has a kink"),
    ],
)
def test_the_pathwise_term_serves_kinks_and_uncontrolled_noise(problem, note):
    rig = Rig(problem)
    assert rig.estimator.note is None if note is None else note in rig.estimator.note
    torch.testing.assert_close(rig.gradient("auto", 32), rig.autograd(rig.paths(32).increments))


def test_the_gradient_of_the_kink_example_vanishes_at_its_optimum_only_with_the_pathwise_term():
    rig, paths = Rig(Kink(), rows=torch.full((8, 1), Kink.optimum, dtype=torch.float64)), 100_000
    stderr = math.sqrt((1 - 2 / math.pi) / paths)  # The mean over time is |w_1| − √(2/π).
    assert rig.gradient("auto", paths).mean().abs() < 4 * stderr
    rig.estimator = Malliavin(rig.system)
    assert rig.gradient("auto", 64).mean() == pytest.approx(Kink.optimum - 1)


def test_the_portfolio_gradient_vanishes_at_its_optimum():
    rig = Rig(Portfolio(), steps=100, rows=torch.full((100, 1), 0.5, dtype=torch.float64))
    assert rig.gradient("auto", 1000).abs().max() < 1e-3


def test_variance_stays_bounded_as_that_of_backpropagation_grows():
    def variance(solver, steps):
        rig = Rig(VectorNonlinear(), solver, steps=steps, rows=tensor([[0.2, 0.1]]).expand(steps, 2))
        engine = rig.engine("auto")
        return torch.stack([rig.gradient(engine, 64, stream) for stream in range(100)]).var(0).mean()

    assert variance(malgpro.MalGPro(), 160) < 1.5 * variance(malgpro.MalGPro(), 40)
    assert variance(malgpro.AdSGD(), 160) > 3 * variance(malgpro.AdSGD(), 40) > 100 * variance(malgpro.MalGPro(), 40)
