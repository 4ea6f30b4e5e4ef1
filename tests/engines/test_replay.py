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


COUPLING = torch.arange(36.0, dtype=torch.float64).sin().reshape(6, 6) / 3
# What is added to a product with a matrix can be written into the stored states, unless something else reads it.
DRIFTS = {
    "linear": lambda t, x, u: COUPLING @ x + u[0],
    "uncontrolled": lambda t, x, u: COUPLING @ x,
    "nonlinear": lambda t, x, u: COUPLING @ x.sin() + t * u[0],
    "two products": lambda t, x, u: COUPLING @ x + COUPLING.T @ (u[0] * x),
}
DIFFUSIONS = {"none": lambda t, x, u: 0 * x, "controlled": lambda t, x, u: u[0] + 0 * x, "state": lambda t, x, u: x / 3}
# The part of a running cost that reads only the state is shared by the two ends of a step.
COSTS = {
    "shared": lambda t, x, u: (COUPLING @ x).cos().sum() + x[0] * x[1] + u @ u,
    "partly shared": lambda t, x, u: (
        (x.exp() * t).sum() + x.exp().prod() * u[0] + torch.stack([x[0], t]).square().sum()
    ),
}


@pytest.mark.parametrize("drift", DRIFTS)
@pytest.mark.parametrize("diffusion", DIFFUSIONS)
@pytest.mark.parametrize("cost", COSTS)
def test_work_that_is_done_in_place_or_shared_between_steps(drift, diffusion, cost, monkeypatch):
    monkeypatch.setattr(replay, "verify", lambda *_: None)
    monkeypatch.setattr(replay, "_BLOCK_NUMBERS", 1)
    methods = {"drift": DRIFTS[drift], "diffusion": DIFFUSIONS[diffusion], "running_cost": COSTS[cost]}
    problem = compose(x0=COUPLING[0], control_dim=1, path_constraints=lambda t, x, u: x.exp()[:2], **methods)
    assert_replayed(Rig(problem, malgpro.AdSGD(), steps=9))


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
