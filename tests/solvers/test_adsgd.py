import pytest
import torch

import malgpro
from malgpro.problems import HJB, LQR
from tests.harness import Rig
from tests.problems import ConstrainedEverything, Everything, Portfolio


def assert_equals_autograd(rig, engine):
    expected = rig.autograd(rig.paths(24).increments)
    torch.testing.assert_close(rig.gradient(engine, 24), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("engine", ["fused", "torch"])
@pytest.mark.parametrize(
    "problem", [ConstrainedEverything(), Everything(risk=malgpro.Entropic(0.5)), Portfolio(), LQR(dim=5)], ids=type
)
def test_it_equals_autograd_on_the_same_noise(problem, engine):
    assert_equals_autograd(Rig(problem, malgpro.AdSGD()), engine)


@pytest.mark.parametrize("kind", [malgpro.LinearFeedback, malgpro.NeuralFeedback])
@pytest.mark.parametrize(
    "problem",
    [ConstrainedEverything(risk=malgpro.CVaR(0.5)), Everything(constraint=malgpro.Simplex()), HJB()],
    ids=type,
)
def test_it_equals_autograd_under_feedback(problem, kind):
    policy = kind(problem)
    for parameter in policy.shared():
        parameter.data += 0.01
    assert_equals_autograd(Rig(problem, malgpro.AdSGD(), policy, steps=3), "torch")
