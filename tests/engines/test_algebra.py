"""Rearranging a step may change its rounding, but nothing that rounding decides."""

import pytest
import torch

from malgpro.engines.runner import run
from tests.harness import Rig, assert_same_sums
from tests.problems import compose

ENGINES = ["fused", "torch"]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_difference_that_is_zero_stays_zero(engine):
    """Multiplied out, it would be a rounding error of either sign, and its root would be NaN."""
    problem = compose(x0=[0.7], running_cost=lambda t, x, u: (0.3 * (x[0] - 0.7) ** 2).sqrt() + u @ u)
    rig = Rig(problem, steps=2)
    job = rig.job()._replace(gradient=False)
    assert_same_sums(*(run(rig.engine(name), rig.sample(21), [job], keep_costs=True)[0] for name in (engine, "plain")))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_large_offset_does_not_cancel(engine):
    problem = compose(x0=[1e8], running_cost=lambda t, x, u: (x[0] - 1e8) ** 2 + u @ u)
    rig = Rig(problem)
    assert_same_sums(rig.sums(engine, 21), rig.sums("plain", 21), 1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_comparison_sees_its_argument_as_written(engine):
    """At the start x · 0.1 · 3 is above 0.3 · x, but x · (0.1 · 3) − 0.3 · x need not be."""

    def drift(t, x, u):
        return torch.where(x * 0.1 * 3 > x * 0.3, u, 2 * u)

    rig = Rig(compose(x0=[0.7], drift=drift, diffusion=lambda t, x, u: 0 * x), steps=1)
    assert_same_sums(rig.sums(engine, 8), rig.sums("plain", 8))
