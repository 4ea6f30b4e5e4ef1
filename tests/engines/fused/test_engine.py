import numpy as np
import pytest
import torch
from torch import nn

import malgpro
from malgpro import problems
from malgpro.controls.policies import ModulePolicy
from malgpro.engines import operations
from malgpro.engines.base import Job
from malgpro.engines.runner import run
from malgpro.sde.grid import TimeGrid
from tests.harness import Rig, assert_engines_agree, assert_same_sums
from tests.problems import ConstrainedEverything, Everything, Kink, Portfolio, compose

BUILT_IN = [name for name in problems.__all__ if name != "HJB"]


@pytest.mark.parametrize("name", BUILT_IN)
def test_engines_agree_on_the_built_in_problems(name):
    assert_engines_agree(Rig(getattr(problems, name)(), steps=20), paths=24)


@pytest.mark.parametrize(
    "problem", [problems.HJB(dim=5), problems.LQR(dim=16), Portfolio(), Kink(), ConstrainedEverything()], ids=type
)
def test_engines_agree_on_other_problems(problem):
    assert_engines_agree(Rig(problem))


@pytest.mark.parametrize("sampling", ["antithetic", "sobol"])
def test_engines_agree_under_each_sampling_with_a_random_start(sampling):
    assert_engines_agree(Rig(Everything(x0=torch.distributions.Normal(torch.zeros(3), 0.2))), 48, sampling)


@pytest.mark.parametrize("risk", [malgpro.MeanVariance(0.5), malgpro.Entropic(0.5), malgpro.CVaR(0.75)], ids=repr)
def test_engines_agree_under_a_risk_measure(risk):
    assert_engines_agree(Rig(Everything(risk=risk)), paths=32)


@pytest.mark.parametrize("engine", ["fused", "torch", "plain"])
def test_a_risk_measure_without_weights_gives_the_gradient_of_the_mean(engine):
    rig = Rig(Everything(risk=malgpro.MeanVariance(0.5)))
    (sums,) = run(rig.engine(engine), rig.sample(21), [rig.job()], keep_costs=True)
    assert_same_sums(sums, Rig(Everything()).sums("plain", 21))


@pytest.mark.parametrize("constraint", [None, malgpro.Box(0, 0.5), malgpro.Ball(0.5)], ids=repr)
def test_engines_agree_under_linear_feedback(constraint):
    problem = Everything(constraint=constraint)
    assert_engines_agree(Rig(problem, policy=malgpro.LinearFeedback(problem)))


@pytest.mark.parametrize("solver", [malgpro.MalGPro(), malgpro.AdSGD()], ids=type)
@pytest.mark.parametrize("paths", [21, 75])
def test_engines_agree_to_float32_under_a_network(solver, paths):
    problem = ConstrainedEverything()
    policy = malgpro.NeuralFeedback(problem, hidden=(13, 9))
    policy.readout.data += torch.arange(18.0).sin().reshape(2, 9) / 3
    rig = Rig(problem, solver, policy)
    assert rig.engine("fused").rendering.precision == torch.float32
    assert_engines_agree(rig, paths, tolerance=5e-6)


def test_engines_agree_on_long_operands():
    """Thirty states make loops of what is otherwise unrolled, and nine make a product of H and the flow."""
    for n in (9, 30):
        problem = compose(
            x0=torch.arange(n).cos(),
            drift=lambda t, x, u: (x * x.sum()).sin() + u,
            diffusion=lambda t, x, u: u + x.cos() / 9,
        )
        assert_engines_agree(Rig(problem, malgpro.MalGPro() if n == 9 else malgpro.AdSGD(), steps=3))
    problem = problems.HJB(dim=30)
    assert_engines_agree(Rig(problem, policy=malgpro.LinearFeedback(problem), steps=3))


def test_engines_agree_under_a_fixed_policy():
    assert_engines_agree(Rig(Everything(), policy=ModulePolicy(lambda t, x: -t * x[:2].tanh(), None)))


def test_engines_agree_when_a_coarse_grid_sums_fine_noise():
    rig = Rig(Everything())
    job = Job(TimeGrid(1.0, 4), rig.coefficients[:4], True)
    fused, replayed, plain = (run(rig.engine(name), rig.sample(21), [job])[0] for name in ("fused", "torch", "plain"))
    assert_same_sums(fused, plain)
    assert_same_sums(replayed, plain)


def test_small_layers_are_fused():
    class Learnt(Everything):
        def __init__(self):
            super().__init__()
            with torch.random.fork_rng():
                torch.manual_seed(0)
                self.network = nn.Sequential(nn.Linear(5, 6), nn.Tanh(), nn.Linear(6, 3, bias=False))  # float32

        def drift(self, t, x, u):
            return self.network(torch.cat([x, u]))

    assert_engines_agree(Rig(Learnt()))


@pytest.mark.parametrize("interpolation", ["linear", "previous"])
def test_a_time_series_is_tabulated(tmp_path, interpolation):
    (tmp_path / "price.csv").write_text("t,price\n0,1\n0.25,3\n0.6,-1\n1,2\n")
    price = malgpro.TimeSeries(tmp_path / "price.csv", interpolation=interpolation)
    problem = compose(
        drift=lambda t, x, u: price(t) - x + u,
        diffusion=lambda t, x, u: price(t / 2) * u,
        running_cost=lambda t, x, u: price(t) * (x @ u),
        terminal_cost=lambda x: price(1.0) * (x @ x),
    )
    assert_engines_agree(Rig(problem))


def test_problems_that_differ_in_a_number_share_a_kernel_but_not_a_result():
    rigs = [Rig(Portfolio(premium=premium)) for premium in (0.08, 0.11)]
    first, second = (rig.engine("fused") for rig in rigs)
    assert first.rendering is second.rendering
    assert not np.allclose(rigs[0].sums(first, 8).gradient, rigs[1].sums(second, 8).gradient)
    assert_engines_agree(rigs[1])


def test_a_mistraced_kernel_is_never_used(monkeypatch):
    monkeypatch.setitem(operations.POINTWISE, "sin", operations.POINTWISE["tanh"])
    with pytest.raises(malgpro.InputError, match="does not agree with PyTorch"):
        Rig(compose(drift=lambda t, x, u: x.sin().sin().sin() + u)).engine("fused")


@pytest.mark.parametrize("function", [torch.relu, torch.abs, torch.sigmoid, lambda x: x.clamp(0, 1), torch.amax])
def test_a_nan_reaches_the_cost_on_both_engines(function):
    rig = Rig(compose(terminal_cost=lambda x: function(x.log()).sum()), steps=2, rows=torch.full((2, 1), -0.5).double())
    fused, replayed, plain = (np.isnan(rig.sums(name, 32).costs) for name in ("fused", "torch", "plain"))
    assert 0 < plain.sum() < 32
    assert (fused == plain).all()
    assert (replayed == plain).all()


def test_a_switch_at_a_grid_time_falls_on_the_same_side_on_both_engines():
    """0.3 / 0.1 is below 3 but 0.3 · (1 / 0.1) is not, and a fused multiply-add makes 0.7 · 10 − 7 negative."""
    prices = torch.arange(11.0) % 3

    def running_cost(t, x, u):
        return (x @ x) * ((t / 0.1).floor() + (t * 10 - 7 >= 0) + prices[(t * 10).long()[None]][0])

    assert_engines_agree(Rig(compose(running_cost=running_cost), steps=100))
