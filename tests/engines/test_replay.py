"""The replayed step against plain PyTorch."""

import pytest
import torch

import malgpro
from malgpro import problems
from malgpro.engines import replay
from malgpro.engines.traced import TracedEngine
from tests.engines.terms import OTHERS, composed
from tests.harness import Rig, assert_same_sums
from tests.problems import ConstrainedEverything, Everything, Kink, Portfolio

BUILT_IN = [getattr(problems, name)() for name in problems.__all__ if name not in ("HJB", "Pricing")]


def assert_replayed(rig, paths=21, tolerance=1e-10):
    engine = rig.engine("torch")
    assert isinstance(engine, TracedEngine)
    assert_same_sums(rig.sums(engine, paths), rig.sums("plain", paths), tolerance)


@pytest.mark.parametrize(
    "problem", [*BUILT_IN, problems.LQR(dim=40), Portfolio(), Kink(), ConstrainedEverything()], ids=type
)
def test_a_schedule(problem):
    assert_replayed(Rig(problem))


@pytest.mark.parametrize("risk", [malgpro.MeanVariance(0.5), malgpro.CVaR(0.75)], ids=repr)
def test_a_risk_measure_with_a_random_start(risk):
    assert_replayed(Rig(Everything(risk=risk, x0=torch.distributions.Normal(torch.zeros(3), 0.2))), 32)


def test_linear_feedback():
    problem = Everything(constraint=malgpro.Box(0, 0.5))
    assert_replayed(Rig(problem, policy=malgpro.LinearFeedback(problem)))


def test_float32():
    assert_replayed(Rig(Everything(), dtype=torch.float32), tolerance=1e-5)


@pytest.mark.parametrize("problem", [ConstrainedEverything(), problems.LQR(dim=5)], ids=type)
def test_blocks_of_steps_with_a_short_last_one(problem, monkeypatch):
    rig = Rig(problem, steps=13)
    monkeypatch.setattr(replay, "_BLOCK_NUMBERS", 24 * 5 * rig.engine("torch").rendering.widest)
    assert_replayed(rig)


@pytest.mark.parametrize("name", ["sort", "solve", "determinant", "lgamma", "argmax"])
def test_an_operation_without_a_rule(name):
    assert_replayed(Rig(composed([(OTHERS[name], "drift", "all")]), malgpro.AdSGD(), steps=3))
