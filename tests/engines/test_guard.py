"""Each link of the translation is broken on purpose, and the answer is still right or else refused."""

import logging

import numpy as np
import pytest
import torch

import malgpro
from malgpro.engines import operations, selection
from malgpro.engines.signature import Signature
from malgpro.frontend.arrays import Operand
from malgpro.smoothing import indicators
from tests.problems import compose

SETTINGS = {"dt": 0.25, "extrapolate": False}


@pytest.fixture(autouse=True)
def own_products(monkeypatch):
    """What is broken here must not stay in the cache."""
    kept = {}
    monkeypatch.setattr(selection, "products", lambda *shape: kept.setdefault(shape, {}))


def steered(**methods):
    return compose(x0=[0.0], **{"diffusion": lambda t, x, u: 0 * x, "running_cost": lambda t, x, u: u @ u} | methods)


def reaching(power):
    """u² + (x − 3)ᵖ has its least value at 1.5 for p = 2, and at 2 for p = 4."""
    return steered(terminal_cost=lambda x: (x[0] - 3) ** power)


def test_a_stale_kernel_is_replaced(monkeypatch, caplog):
    monkeypatch.setattr(Signature, "digest", b"")
    trainer = malgpro.Trainer(**SETTINGS)
    assert trainer.fit(reaching(2)).engine == "fused"
    with caplog.at_level(logging.WARNING):
        result = trainer.fit(reaching(4))
    assert (result.engine, result.objective) == ("torch", pytest.approx(5, rel=1e-4))
    assert "does not agree with PyTorch" in caplog.text


@pytest.mark.parametrize("use", ["evaluate", "gradient", "controller"])
def test_a_stale_kernel_is_replaced_outside_a_fit(use, monkeypatch):
    monkeypatch.setattr(Signature, "digest", b"")
    power, trainer = [2], malgpro.Trainer(**SETTINGS)
    problem = steered(terminal_cost=lambda x: (x[0] - 3) ** power[0])
    controller = malgpro.RecedingHorizon(problem, **SETTINGS)
    call, expected = {
        "evaluate": (lambda: trainer.evaluate(problem, [[0.0]]).objective, (9, 81)),
        "gradient": (lambda: float(trainer.gradient(problem, torch.zeros(4, 1))[0]), (-6, -108)),
        "controller": (lambda: float(controller(0.0, [0.0])), (1.5, 2)),
    }[use]
    before = call(), call()
    power[0] = 4
    assert (before[1], call()) == pytest.approx(expected, rel=0.01)


def test_a_stale_derivative_shows_where_the_values_agree(monkeypatch):
    monkeypatch.setattr(Signature, "digest", b"")
    for power, slope in ((2, 0), (1, 1)):
        problem = steered(terminal_cost=lambda x, power=power: x[0] ** power)
        assert malgpro.Trainer().gradient(problem, torch.zeros(4, 1))[0] == slope


def test_a_rule_that_is_wrong_only_where_the_fit_ends(monkeypatch):
    monkeypatch.setitem(operations.POINTWISE, "asinh", lambda x: operations.minimum(x, x.lift(0.5)).call("asinh"))
    problem = steered(terminal_cost=lambda x: (x[0] - 3) ** 2 + 1e-3 * x[0].asinh())
    with pytest.raises(malgpro.InputError, match="does not agree with PyTorch on Composed at the fitted control"):
        malgpro.solve(problem, **SETTINGS)
    assert malgpro.solve(problem, **SETTINGS).objective == pytest.approx(4.5 + 1e-3 * np.arcsinh(1.5), rel=1e-5)


@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_help_that_changes_the_meaning_is_refused(monkeypatch):
    monkeypatch.setattr(Operand, "_tensor", lambda self, value, numbers: torch.as_tensor(value).bool())
    problem = steered(drift=lambda t, x, u: u + np.where(t < 0.5, np.array([2.0]), np.array([3.0])))
    with pytest.raises(malgpro.InputError, match=r"Composed.drift gives 2 as it is written, but 1 when"):
        malgpro.solve(problem, **SETTINGS)


def test_smoothing_that_changes_the_meaning_is_refused(monkeypatch):
    monkeypatch.setattr("malgpro.inspection.widths._AGREEMENT", 0)
    monkeypatch.setattr(indicators, "_blend", lambda chance, yes, no: chance * no + (1 - chance) * yes)
    with pytest.raises(malgpro.InputError, match="terminal_cost has an indicator that cannot be smoothed"):
        malgpro.solve(compose(terminal_cost=lambda x: torch.where(x[0] < 1, x[0], 5.0)), **SETTINGS)


@pytest.mark.parametrize("method", ["drift", "running_cost"])
@pytest.mark.parametrize("use", ["fit", "evaluate"])
def test_code_that_reads_the_mode_of_autograd_is_refused(method, use):
    def function(t, x, u):
        return (u * (2 if torch.is_grad_enabled() else 1)).sum()

    problem = compose(terminal_cost=lambda x: x[0] ** 2, **{method: lambda t, x, u: function(t, x, u) + u @ u})
    with pytest.raises(malgpro.InputError, match=rf"Composed.{method} gives another result when torch.is_grad_enabled"):
        getattr(malgpro.Trainer(**SETTINGS), use)(problem, [[0.0 if use == "fit" else 1.0]])


def test_a_reading_of_the_mode_that_matters_only_where_the_fit_ends_is_refused():
    problem = steered(terminal_cost=lambda x: (x[0] - 9) ** 2 + (x[0] - 2).relu() * (1 + torch.is_grad_enabled()))
    with pytest.raises(malgpro.InputError, match="terminal_cost gives another result"):
        malgpro.solve(problem, **SETTINGS)


def test_terms_that_cancel_are_no_mismatch(caplog):
    weight = torch.tensor([0.1])
    problem = steered(
        drift=lambda t, x, u: (x + 3) / 10 - 0.3 + (u - 2),
        running_cost=lambda t, x, u: ((u[0] - 2) * weight).square()[0],
    )
    assert malgpro.solve(problem, **SETTINGS).engine == "fused"
    assert not caplog.messages
