"""The replayed step against plain PyTorch."""

import pytest
import torch

import malgpro
from malgpro import problems
from malgpro.engines.eager import TorchEngine
from malgpro.engines.replay import engine as replay
from malgpro.engines.replay import tensors
from malgpro.engines.runner import run
from tests.engines.terms import FUSED, composed
from tests.harness import Rig, assert_same_sums
from tests.problems import ConstrainedEverything, Everything, Kink, Portfolio, compose

BUILT_IN = [getattr(problems, name)() for name in problems.__all__ if name != "HJB"]
WRITES_THROUGH_A_VIEW = ("assignment", "assignment to a matrix", "in place", "views of a written matrix")


def assert_replayed(rig, paths=21, tolerance=1e-10):
    engine = rig.engine("torch")
    assert isinstance(engine, replay.ReplayEngine)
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
@pytest.mark.parametrize("by_lane", [False, True])
def test_blocks_of_steps_with_a_short_last_one(problem, by_lane, monkeypatch):
    monkeypatch.setattr(replay, "_BLOCK_NUMBERS", 1)
    rig = Rig(problem, steps=13)
    job = rig.job()._replace(by_lane=by_lane)
    assert_same_sums(*(run(rig.engine(name), rig.sample(21), [job])[0] for name in ("torch", "plain")))


@pytest.mark.parametrize("group", range(10))
def test_the_idioms_that_users_write_are_right_whether_replayed_or_not(group, monkeypatch):
    """The check before use is off, or it would hide a wrong rule behind the fallback."""
    monkeypatch.setattr(replay, "verify", lambda *_: None)
    replayed = []
    for name in list(FUSED)[group::10]:
        rig = Rig(composed([(FUSED[name], "running_cost", "all")]), malgpro.AdSGD(), steps=3)
        engine = rig.engine("torch")
        if isinstance(engine, replay.ReplayEngine):
            replayed.append(name)
            assert_same_sums(rig.sums(engine, 11), rig.sums("plain", 11))
    assert len(replayed) >= 7


@pytest.mark.parametrize("name", WRITES_THROUGH_A_VIEW)
def test_a_write_through_a_view_is_right(name, monkeypatch):
    monkeypatch.setattr(replay, "verify", lambda *_: None)
    rig = Rig(composed([(FUSED[name], "drift", "all")]), malgpro.AdSGD(), steps=3)
    assert_same_sums(rig.sums("torch", 11), rig.sums("plain", 11))


def test_a_wrongly_recorded_step_is_never_used(monkeypatch):
    rig = Rig(compose(drift=lambda t, x, u: u / (2 + x * x)))
    monkeypatch.setattr(tensors.TensorAlgebra, "build", lambda self, form: next(iter(form)))
    assert type(rig.engine("torch")) is TorchEngine
