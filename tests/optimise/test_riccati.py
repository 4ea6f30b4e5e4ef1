"""The stagewise model of SQP, beside the dense Hessian that it stands for."""

import numpy as np
import pytest
import torch

from malgpro.optimise.sqp.linearisation import Stages
from malgpro.optimise.sqp.spaces import Stagewise

STEPS, STATES, CONTROLS = 5, 3, 2


def random_space(sign=1):
    generator, size = torch.Generator().manual_seed(0), STATES + CONTROLS

    def draw(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    roots, last = draw(STEPS, size, size), draw(STATES, STATES)
    flows, no_rows = draw(STEPS, STATES, size) / 2, draw(STEPS, 0, size)
    return Stagewise(Stages(flows, sign * roots @ roots.mT, no_rows, last @ last.T, draw(0, STATES), False), 0)


def test_the_recursion_inverts_the_hessian_of_the_controls_alone():
    space, ridge = random_space(), np.linspace(0.1, 1, STEPS * CONTROLS)
    basis = np.eye(STEPS * CONTROLS)
    dense = [[(space.bend(a + b) - space.bend(a - b)) / 4 for a in basis] for b in basis] + np.diag(ridge)
    np.testing.assert_allclose(space.hessian(ridge, None, np.zeros(0)).solve(dense), basis, atol=1e-9)


def test_a_model_that_is_not_convex_is_noticed():
    with pytest.raises(np.linalg.LinAlgError):
        random_space(-1).hessian(np.zeros(STEPS * CONTROLS), None, np.zeros(0))
