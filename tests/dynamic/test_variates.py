import math

import numpy as np
import pytest

from malgpro.dynamic.variates import Curved
from malgpro.sde.generator import LANES


@pytest.mark.parametrize("steps", [1, 2])
def test_the_surprise_is_all_the_noise_of_a_cubic_and_has_a_mean_of_zero_for_a_jump(steps):
    own = np.random.default_rng(0).normal(size=(2000, steps, 2, LANES)).astype(np.float32)
    own[1::2] = -own[::2]
    z = Curved().noises(own)[:, :, 0].sum(1).reshape(-1, len(own) * LANES) / math.sqrt(steps)
    cubic = z + 2 * z**2 + z**3
    np.testing.assert_allclose(cubic[0] - Curved().surprise(cubic, own), 2, atol=1e-4)
    pairs = Curved().surprise(1.0 * (z > 1), own).reshape(-1, 2, LANES).mean(1)
    assert abs(pairs.mean()) < 3 * pairs.std() / math.sqrt(pairs.size)
