"""A default network trains half of its units first."""

import pytest
import torch

import malgpro
from malgpro import NeuralFeedback, solve
from malgpro.training import loop
from tests.optimise.test_stochastic import savings

X = torch.linspace(0.5, 6, 12, dtype=torch.float64)[:, None]


def fit(hidden=None, **options):
    problem = savings()
    return solve(problem, control=NeuralFeedback(problem, hidden), dt=0.4, tolerance=0.02, **options)


def units_read(control):
    return int(control.readout.any(0).any(0).sum())


def test_an_easy_fit_returns_the_whole_network_with_half_of_it_idle():
    result, blank = fit(), NeuralFeedback(savings())
    assert result.converged and units_read(result.control) == 16
    assert result.control.readout.shape == blank.readout.shape
    again = malgpro.Trainer(dt=0.4).evaluate(savings(), result.control, 16384)
    noise = 4 * (again.objective_stderr + result.objective_stderr)
    assert again.objective == pytest.approx(result.objective, abs=noise)


@pytest.mark.filterwarnings("ignore:.*max_iterations")
def test_widths_that_are_given_are_used_in_full():
    assert units_read(fit([32, 32], max_iterations=60).control) == 32


@pytest.mark.slow
def test_growing_keeps_the_policy_and_resumes_bit_for_bit(monkeypatch, tmp_path):
    monkeypatch.setattr(loop, "_NARROW_STEPS", 20)
    seen = []
    whole = fit(callbacks=[lambda run: seen.append((units_read(run.control), run.control(1.0, X)))])
    grown = [units for units, _ in seen].index(32)
    assert whole.converged and units_read(whole.control) == 32
    assert seen[grown][1].numpy() == pytest.approx(seen[grown - 1][1].numpy(), abs=0.2)

    for stop in (grown - 8, grown + 3):
        callbacks = [malgpro.Checkpoint(tmp_path / str(stop)), lambda run, n=stop: len(run.history) == n and run.stop()]
        fit(callbacks=callbacks)
        assert fit(resume=tmp_path / str(stop)).control.readout.equal(whole.control.readout)
