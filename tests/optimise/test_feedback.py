import math

import pytest
import torch

import malgpro
from malgpro import InputError, LinearFeedback, NeuralFeedback, Trainer, solve
from malgpro.problems import HJB, LQR, VanDerPol
from tests.problems import compose

# The default composed problem under its Riccati law u = −tanh(1 − t) x. Its best schedule costs 0.006 more.
RICCATI = 0.25 * math.tanh(1) + 0.09 * math.log(math.cosh(1))


class Gain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.coefficients = torch.nn.Parameter(torch.zeros(3))

    def forward(self, t, x):
        return self.coefficients @ torch.stack([t**0, t, t**2]) * x


def test_linear_feedback_reaches_the_riccati_cost():
    problem = LQR()
    result = solve(problem, control=LinearFeedback(problem))
    assert result.converged and result.control_error is None
    assert result.objective == pytest.approx(0.419209, rel=0.005)


@pytest.mark.parametrize("make", [LinearFeedback, lambda problem: NeuralFeedback(problem, [8]), lambda problem: Gain()])
def test_each_kind_of_policy_learns_the_riccati_law(make):
    problem = compose()
    start = make(problem)
    before = [parameter.clone() for parameter in start.parameters()]
    result = solve(problem, control=start, dt=0.05)
    assert result.converged
    assert result.objective == pytest.approx(RICCATI, abs=8e-4)
    assert float(result.control(0.5, [0.5]).detach()) == pytest.approx(-0.5 * math.tanh(0.5), abs=0.03)
    assert all(old.equal(new) for old, new in zip(before, start.parameters(), strict=True))


def test_a_random_start_with_ad_sgd():
    problem = compose(x0=torch.distributions.Normal(torch.zeros(1), torch.ones(1)))
    result = solve(problem, control=LinearFeedback(problem), solver=malgpro.AdSGD(), dt=0.02)
    assert float(result.control.gain[0].detach()) == pytest.approx(-math.tanh(1), abs=0.03)


def test_feedback_beats_doing_nothing_where_no_schedule_can():
    problem, trainer = HJB(dim=3), Trainer(dt=0.1)
    control = trainer.fit(problem, LinearFeedback(problem)).control
    gain = trainer.evaluate(problem, control, 4096).difference(trainer.evaluate(problem, torch.zeros(10, 3), 4096))
    assert gain.value < -0.1 and gain.stderr < 0.01


def test_a_policy_that_starts_beyond_its_bounds_comes_back():
    problem = compose(constraint=malgpro.Box(-0.8, 0.8))
    start = LinearFeedback(problem)
    start.offset.data.fill_(5.0)
    result = solve(problem, control=start, dt=0.05)
    assert result.objective == pytest.approx(RICCATI, abs=1e-3)
    assert float(result.control(0.1, [100.0]).detach()) == -0.8


def test_a_bang_bang_policy_finds_its_switch():
    problem = compose(
        x0=[1.0],
        diffusion=lambda t, x, u: torch.full_like(x, 0.5),
        running_cost=None,
        terminal_cost=lambda x: x @ x,
        constraint=malgpro.Box(-1, 1),
    )
    trainer = Trainer()
    found = trainer.evaluate(problem, trainer.fit(problem, LinearFeedback(problem)).control, 2048)
    assert found.difference(trainer.evaluate(problem, lambda t, x: (-50 * x).clamp(-1, 1), 2048)).value < 1e-3


def test_a_users_module_with_a_state_far_from_zero():
    class Affine(torch.nn.Linear):
        def forward(self, t, x):
            return super().forward(x)

    # With this terminal cost the Riccati solution is constant, and J = 1 + σ² T.
    problem = compose(
        x0=[294.0], running_cost=lambda t, x, u: (x[0] - 293) ** 2 + u @ u, terminal_cost=lambda x: (x[0] - 293) ** 2
    )
    start = Affine(1, 1)
    torch.nn.init.zeros_(start.weight), torch.nn.init.zeros_(start.bias)
    assert solve(problem, control=start, dt=0.05).objective == pytest.approx(1.09, abs=3e-3)


def test_with_no_noise_the_gain_stays_at_zero():
    problem = VanDerPol(sigma=0.0)
    result = solve(problem, control=LinearFeedback(problem))
    assert result.objective == pytest.approx(1.047808, abs=1e-3) and not result.control.gain.any()


def test_a_policy_for_another_problem_is_refused():
    with pytest.raises(InputError, match=r"needs \(k, n\) = \(1, 1\)"):
        solve(compose(), control=LinearFeedback(LQR()))
    with pytest.raises(InputError, match="cannot keep a Budget"):
        solve(compose(constraint=malgpro.Budget(1.0)), control=Gain())
