import pytest
import torch

import malgpro
from tests.real_models import dividend, steered


def obeyed(states, controls):
    return bool(((controls >= 0) & (controls <= states)).all())


def test_every_control_is_clipped_on_every_path():
    found = malgpro.Trainer(dt=0.3).evaluate(dividend(), [[1.0]], 64)
    assert obeyed(found.states[:, :-1], found.controls)
    assert found.controls.max() == 1 > found.controls.min()


def test_the_gradient_passes_through_a_bound():
    trainer, u = malgpro.Trainer(dt=0.3, engine="fused", batch_size=2**17), torch.ones(10, 1)
    low, high = (trainer.evaluate(dividend(), u * level, 2**17).objective for level in (0.69, 0.71))
    assert 3 * float(trainer.gradient(dividend(), 0.7 * u).mean()) == pytest.approx((high - low) / 0.02, rel=0.02)


@pytest.mark.filterwarnings("ignore:Halving the time step")
def test_a_schedule_comes_back_from_beyond_its_bound(tmp_path):
    """The first step pays out everything, where a clipped control has no gradient."""
    problem = dividend(diffusion=lambda t, x, u: 0 * x)
    result = malgpro.solve(problem, dt=0.1)
    assert result.objective == pytest.approx(2.240845, rel=0.005)
    x = torch.linspace(0, 3, 7, dtype=torch.float64)[:, None]
    assert obeyed(x, result.control(2.5, x))

    result.save(tmp_path)
    assert malgpro.load(tmp_path, constraint=problem).control(2.5, x).equal(result.control(2.5, x))
    with pytest.raises(malgpro.InputError, match="problem=problem"):
        malgpro.load(tmp_path).control(2.5, x)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"control_bounds": lambda t, x: (0 * x, x + 0.1)}, r"gave low=\(0\) above high=\(-.*at t="),
        ({"control_bounds": lambda t, x: (x + 5, None), "constraint": malgpro.Box(0, 1)}, "within Box"),
        ({"control_bounds": lambda t, x: (x, None), "constraint": malgpro.Ball(1)}, "cannot be combined"),
        ({"control_bounds": lambda t, x: (None, (x > 0).double())}, "control_bounds has a discontinuity"),
    ],
)
def test_errors(parts, message):
    with pytest.raises(malgpro.InputError, match=message):
        malgpro.solve(steered(**parts), dt=0.1)
