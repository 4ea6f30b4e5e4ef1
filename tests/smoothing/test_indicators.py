import numpy as np
import pytest
import torch
from scipy.stats import norm

import malgpro
from tests.real_models import chance, deadline, steered

# Each is 1 where 0.2 < x < 0.9, and 0 elsewhere.
WINDOWS = {
    "and": lambda x: ((x > 0.2) & (x < 0.9)).float().sum(),
    "not or": lambda x: torch.where(~((x[0] <= 0.2) | (x[0] >= 0.9)), 1.0, 0.0),
    "all": lambda x: (torch.cat([x, -x]) > x.new_tensor([0.2, -0.9])).all().double(),
    "the method where": lambda x: (0 * x[0] + 1).where(x[0] > 0.2, 0.0).where(condition=x[0] < 0.9, other=0.0),
    "in place": lambda x: torch.ones_like(x).masked_fill_(x <= 0.2, 0).masked_fill(mask=x >= 0.9, value=0)[0],
    "integers": lambda x: (torch.gt(input=x, other=0.2)[0].to(torch.int64) * (x < 0.9).any(0, keepdim=True).int())[0],
    "np.where": lambda x: np.where(x[0] > 0.2, np.where(x[0] < 0.9, 1.0, 0.0), 0.0),
    "a sum of truths is their or": lambda x: (~((x <= 0.2) + (x >= 0.9) + (x > 2))).double()[0],
    "~ of an integer": lambda x: (~(x <= 0.2).long() + 2)[0] * (x < 0.9)[0].double(),
    "& of integers": lambda x: ((x > 0.2).long()[0] & (x < 0.9).long()[0]).double(),
    "sign": lambda x: ((x - 0.2).sign() - (x - 0.9).sign()).sum() / 2,
}


@pytest.mark.parametrize("name", WINDOWS)
def test_the_gradient_of_an_indicator(name):
    window = steered(1.0, running_cost=lambda t, x, u: 0 * t, terminal_cost=WINDOWS[name])
    gradient = malgpro.Trainer(batch_size=2**14, extrapolate=False).gradient(window, torch.full((4, 1), -1.0))
    assert float(gradient.mean()) == pytest.approx(norm.pdf(1.2) - norm.pdf(1.9), rel=0.01)


def test_a_deadline():
    result = malgpro.solve(deadline(), dt=0.1)
    assert result.converged
    assert result.control.values.numpy() == pytest.approx(1.312554, rel=0.005)
    assert result.objective == pytest.approx(0.696650, abs=4 * result.objective_stderr)


def test_a_chance_constraint_holds_for_the_true_indicator():
    result = malgpro.solve(chance(), dt=0.1, tolerance=0.01)
    assert result.objective == pytest.approx(2.745512, rel=0.01)
    assert result.violation < 0.003


def test_an_indicator_that_no_noise_reaches_is_narrowed():
    result = malgpro.solve(deadline(sigma=0.0), dt=0.1)
    assert result.converged
    assert 0.25 <= result.objective < 0.2525  # The least effort that arrives, and no penalty.


def test_a_comparison_of_a_discrete_state_stays_exact():
    regimes = steered(
        x0=[0.0, 0.0],
        drift=lambda t, x, u: torch.stack([torch.where(x[1] > 0.5, 3.0, 1.0) * u[0], 0 * t]),
        diffusion=lambda t, x, u: x.new_tensor([0.5, 0.0]),
        jump_rate=lambda t, x, u: (x[1:] < 0.5).double(),
        jump=lambda t, x, u, z: x.new_tensor([[0.0], [1.0]]),
        terminal_cost=lambda x: -x[0],
    )
    result = malgpro.solve(regimes, dt=0.1, tolerance=0.02)
    assert float(result.control(0.5)) == pytest.approx(3 - 2 * torch.e**-0.5, rel=0.02)


def test_logic_that_a_probability_cannot_follow_is_refused():
    with pytest.raises(malgpro.InputError, match="terminal_cost has an indicator that cannot be smoothed"):
        malgpro.solve(deadline(terminal_cost=lambda x: ((x[0] < 1).long() << 1).double()), dt=0.25)


def test_a_target_box_is_smoothed_though_few_paths_come_near_it():
    box = steered(x0=[0.0, 0.0], control_dim=2, terminal_cost=lambda x: -20 * (x > 1.4).all().double())
    result = malgpro.solve(box, dt=0.25)
    assert result.objective == pytest.approx(
        min(u**2 - 20 * norm.cdf(2 * u - 2.8) ** 2 for u in np.linspace(0, 4, 400)), rel=0.01
    )


def aliased(x):
    inside = other_name = x > 0.2
    inside &= x < 0.9
    return other_name.double()[0]


@pytest.mark.parametrize(
    "cost",
    [
        aliased,
        lambda x: (x[0] < 0).double() - 20 * ((x > x.new_tensor([1.4, 1.5])).sum() == 2),
        lambda x: ((x > x.new_tensor([0.9, 1.0])).double().sum() == 2).double(),
        lambda x: (x > x.new_tensor([0.2, 8.0, -0.1])).sum().bool().double(),
        lambda x: x.sign().bool()[0] * (x[0] > 0).double(),
    ],
)
def test_logic_on_a_count_or_under_another_name_is_refused(cost):
    with pytest.raises(malgpro.InputError, match="cannot be smoothed"):
        malgpro.solve(steered(1.0, terminal_cost=cost))


def test_a_fit_resumes_in_a_later_stage(tmp_path):
    def halt(run):
        if run._loop.tightenings and run._loop.steps > 1:
            run.stop()

    whole = malgpro.solve(deadline(), dt=0.25)
    malgpro.solve(deadline(), dt=0.25, callbacks=[halt, malgpro.Checkpoint(tmp_path)])
    assert malgpro.solve(deadline(), dt=0.25, resume=tmp_path).control.values.equal(whole.control.values)
