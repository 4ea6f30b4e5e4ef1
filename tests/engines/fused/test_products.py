import re

import pytest
import torch

import malgpro
from malgpro.problems import LQR
from tests.harness import Rig, assert_engines_agree
from tests.problems import compose


def matrix(rows, columns, seed=0):
    return torch.randn(rows, columns, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)) / columns


def assert_looped(rig):
    assert re.search(r"v_product\d+\(v", rig.engine("fused").source.code)
    assert_engines_agree(rig)


@pytest.mark.parametrize(("n", "kind"), [(9, "INLINE"), (31, "CALLED")])
def test_dense_weights_with_a_size_that_is_no_multiple_of_the_block(n, kind):
    rig = Rig(LQR(A=matrix(n, n), B=matrix(n, 13, 1), Q=matrix(n, n, 2), Sigma=matrix(n, 9, 3)))
    assert f"PRODUCTS({kind}" in rig.engine("fused").source.code
    assert_looped(rig)


def test_products_between_nonlinear_terms():
    inner, outer = matrix(30, 6), matrix(6, 30, 1)
    problem = compose(
        x0=[0.3] * 6, drift=lambda t, x, u: outer @ (inner @ x + u).tanh(), diffusion=lambda t, x, u: u * x.cos()
    )
    assert_looped(Rig(problem, malgpro.AdSGD()))


def test_a_product_that_feeds_a_tabulated_operation():
    first, second = matrix(16, 16), matrix(16, 16, 1)
    problem = compose(
        x0=[0.3] * 16,
        control_dim=16,
        drift=lambda t, x, u: second @ x + u,
        running_cost=lambda t, x, u: x @ torch.lgamma(3 + first @ u),
    )
    rig = Rig(problem)
    assert rig.engine("fused").tabulated
    assert_looped(rig)
