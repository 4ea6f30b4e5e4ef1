import pytest
import torch

import malgpro
from malgpro.problems import LQR
from tests.harness import Rig
from tests.problems import Portfolio, compose


def assert_falls_back(rig, reason, caplog):
    engine = rig.engine("auto")
    (line,) = caplog.messages
    assert engine.name == "torch"
    assert reason in line
    assert "\n" not in line
    with pytest.raises(malgpro.InputError, match=reason):
        rig.engine("fused")
    tolerance = 1e-10 if rig.model.dtype == torch.float64 else 1e-4
    expected = rig.autograd(rig.paths(8).increments.double())
    torch.testing.assert_close(rig.gradient(engine, 8), expected, rtol=tolerance, atol=tolerance)


def test_the_fused_engine_is_taken_silently(caplog):
    assert Rig(Portfolio()).engine("auto").name == "fused"
    assert not caplog.messages


def test_an_unsupported_operation(caplog):
    assert_falls_back(Rig(compose(terminal_cost=lambda x: torch.lgamma(9 + x[0]))), "lgamma", caplog)


def test_a_table_that_is_too_long_to_look_up_by_the_state(caplog):
    table = torch.linspace(0, 1, 500).double()
    assert_falls_back(Rig(compose(drift=lambda t, x, u: table[(10 * x).long()] * u)), "operation index", caplog)


@pytest.mark.parametrize(
    "problem",
    [compose(x0=[0.1] * 1300, drift=lambda t, x, u: (x - x[:, None]).sin().mean(0) + u)],
    ids=type,
)
def test_a_problem_that_is_too_large(problem, caplog):
    assert_falls_back(Rig(problem, steps=3), "too large", caplog)


@pytest.mark.parametrize(("compiler", "reason"), [("no-such-compiler", "no C compiler"), ("false", "compiler failed")])
def test_a_missing_or_broken_compiler(compiler, reason, monkeypatch, caplog):
    rig = Rig(Portfolio(), malgpro.AdSGD())
    monkeypatch.setenv("CC", compiler)
    assert_falls_back(rig, reason, caplog)


def test_float32(caplog):
    assert_falls_back(Rig(LQR(dim=3), dtype=torch.float32), "float64", caplog)
