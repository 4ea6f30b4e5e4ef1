import pytest
import torch

import malgpro
from tests.real_models import problem, steered


def stirred_tank():
    """Luus's reactor, whose optima are 0.133094 and 0.24425."""

    def drift(t, x, u):
        reaction = (x[1] + 0.5) * torch.exp(25 * x[0] / (x[0] + 2))
        return torch.stack([reaction - (2 + u[0]) * (x[0] + 0.25), 0.5 - x[1] - reaction])

    return problem(
        x0=[0.09, 0.09],
        horizon=0.78,
        drift=drift,
        diffusion=lambda t, x, u: 0 * x,
        running_cost=lambda t, x, u: x @ x + 0.1 * u @ u,
    )


def two_wells(sigma=0.05):
    """The start lies above the shallow well, at x = 1."""
    return steered(sigma, x0=[0.3], terminal_cost=lambda x: 5 * (x[0] ** 2 - 1) ** 2 + x[0])


@pytest.mark.slow
def test_starts_find_the_better_optimum_and_count_both():
    assert malgpro.solve(stirred_tank()).objective == pytest.approx(0.24425, rel=5e-3)
    result = malgpro.solve(stirred_tank(), starts=8)
    assert result.converged and result.objective == pytest.approx(0.133094, rel=1e-3)
    assert "Of 8 starts" in result.message and "2 different local optima" in result.message


def test_starts_agree_on_a_convex_problem():
    result = malgpro.solve(steered(terminal_cost=lambda x: (x[0] - 1) ** 2), starts=3, dt=0.1)
    assert "3 converged and found 1 local optimum" in result.message


def test_a_fit_from_several_starts_resumes_bit_for_bit(tmp_path):
    whole = malgpro.solve(two_wells(), starts=6, dt=0.1)
    assert whole.objective < 0

    def stop(run):
        if len(run.history) == whole.iterations // 2:
            run.stop()

    checkpoint = malgpro.Checkpoint(tmp_path)
    malgpro.solve(two_wells(), starts=6, dt=0.1, callbacks=[checkpoint, stop])
    resumed = malgpro.solve(two_wells(), starts=6, dt=0.1, resume=tmp_path)
    assert (resumed.objective, resumed.iterations) == (whole.objective, whole.iterations)


@pytest.mark.slow
def test_a_policy_takes_several_starts():
    wells = two_wells(0.2)
    result = malgpro.solve(wells, control=malgpro.LinearFeedback(wells), starts=4, dt=0.05)
    assert result.converged and result.objective < 0


def test_a_stop_in_a_later_start_returns_the_best_that_has_ended():
    first = malgpro.solve(two_wells(), dt=0.1)
    stop = [lambda run: len(run.history) > first.iterations and run.stop()]
    result = malgpro.solve(two_wells(), starts=4, dt=0.1, callbacks=stop)
    assert result.status == "stopped" and result.control.values.equal(first.control.values)
