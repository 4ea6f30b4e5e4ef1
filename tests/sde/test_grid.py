import numpy as np
import pytest

import malgpro
from malgpro.sde.grid import TimeGrid


@pytest.mark.parametrize(
    ("horizon", "dt", "steps"),
    [
        (0.3, 0.1, 3),
        (0.07, 0.01, 7),
        (1, 0.1, 10),
        (1, 0.3, 4),
        (1, 1, 1),
        (60, None, 100),
        (float(np.float32(0.3)), 0.1, 3),
        (1, 1e-6, 1_000_000),
    ],
)
def test_equal_steps_end_exactly_at_the_horizon(horizon, dt, steps):
    grid = TimeGrid.from_dt(horizon, dt)
    assert grid.steps == steps
    assert (grid.times[0], grid.times[-1]) == (0, horizon)
    np.testing.assert_allclose(grid.times.diff(), horizon / steps, rtol=1e-9)
    np.testing.assert_allclose(grid.midpoints, (grid.times[1:] + grid.times[:-1]) / 2)


@pytest.mark.parametrize(("dt", "message"), [(1e-12, "limit is 1,000,000 steps"), (5e-324, "limit"), (2, "longer")])
def test_a_step_that_makes_no_sense_is_refused(dt, message):
    with pytest.raises(malgpro.InputError, match=message):
        TimeGrid.from_dt(1, dt)
