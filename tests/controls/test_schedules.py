import numpy as np
import pytest
import torch

import malgpro
from tests.problems import tensor


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("horizon", "steps"), [(14.614643, 100), (0.07, 7), (0.3, 3), (1, 1000)])
def test_each_grid_time_starts_its_own_step_and_the_horizon_ends_the_last(horizon, steps, dtype):
    control = malgpro.PiecewiseConstant(torch.arange(steps)[:, None], horizon).to(dtype)
    times = (torch.arange(steps + 1, dtype=torch.float64) * (horizon / steps)).to(dtype)
    assert control(times)[:, 0].tolist() == [*range(steps), steps - 1]
    assert [float(control(t)) for t in times.tolist()[-1:]] == [steps - 1]


def test_the_line_agrees_with_numpy_inside_and_outside_its_range():
    times, values, at = [0, 0.2, 1], [1.0, -1.0, 3.0], np.linspace(-0.5, 1.5, 21)
    control = malgpro.PiecewiseLinear(times, tensor(values)[:, None])
    np.testing.assert_allclose(control(torch.from_numpy(at))[:, 0], np.interp(at, times, values), atol=1e-15)


@pytest.mark.parametrize(
    "control", [malgpro.PiecewiseConstant([[1, 2], [3, 4]], 1), malgpro.PiecewiseLinear([0, 1], [[1, 2], [3, 4]])]
)
def test_shapes(control):
    assert control(0.3).shape == control(tensor(0.3), tensor([5.0])).shape == (2,)
    assert control(torch.rand(4, 5)).shape == (4, 5, 2)
    assert control(-1).tolist() + control(9).tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: malgpro.PiecewiseConstant([1, 2], 1), r"expected \(steps, control_dim\)"),
        (lambda: malgpro.PiecewiseConstant([[float("nan")]], 1), "not finite"),
        (lambda: malgpro.PiecewiseLinear([0, 0], [[1], [2]]), "increasing times"),
    ],
)
def test_faulty_values_are_refused(build, message):
    with pytest.raises(malgpro.InputError, match=message):
        build()
