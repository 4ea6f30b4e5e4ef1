import numpy as np
import pytest
import torch

import malgpro
from malgpro.engines import ranks
from malgpro.engines.base import Job
from malgpro.engines.runner import run
from malgpro.problems import LQR
from tests.harness import Rig, assert_same_sums
from tests.problems import ConstrainedEverything, compose


@pytest.mark.parametrize("sampling", ["iid", "antithetic", "sobol"])
@pytest.mark.parametrize("name", ["fused", "torch"])
def test_results_do_not_depend_on_chunks(name, sampling, monkeypatch):
    rig = Rig(ConstrainedEverything(x0=torch.distributions.Normal(torch.zeros(3), 0.2)), steps=4)
    engine = rig.engine(name)
    whole = rig.sums(engine, 83, sampling)
    monkeypatch.setattr(engine, "rows_per_chunk", lambda steps: 3)
    assert_same_sums(rig.sums(engine, 83, sampling), whole, 1e-13)


def test_results_do_not_depend_on_threads(monkeypatch):
    rig, results = Rig(ConstrainedEverything()), []
    engine = rig.engine("fused")
    monkeypatch.setattr(engine, "rows_per_chunk", lambda steps: 2)
    for threads in (1, 5):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(rig.sums(engine, 2001))
    assert_same_sums(*results, tolerance=0)


@pytest.mark.parametrize(("sampling", "paths"), [("iid", 75), ("sobol", 80)])
def test_the_shares_of_three_ranks_add_up_to_the_whole(sampling, paths, monkeypatch):
    """Ten rows make shares of 3, 3 and 4, which part an antithetic pair."""
    rig = Rig(ConstrainedEverything(), steps=4)
    engine, shares = rig.engine("fused"), []
    whole = rig.sums(engine, paths, sampling)
    monkeypatch.setattr(ranks, "size", lambda: 3)
    monkeypatch.setattr(ranks, "add_up", list)
    for rank in range(3):
        monkeypatch.setattr(ranks, "rank", lambda rank=rank: rank)
        shares.append(rig.sums(engine, paths, sampling))
    assert_same_sums(whole._make(map(sum, zip(*shares, strict=True))), whole, 1e-13)


@pytest.mark.parametrize("dim", [2, 5])
@pytest.mark.parametrize("name", ["fused", "torch"])
@pytest.mark.parametrize("paths", [1, 13])
def test_padding_adds_nothing_and_lanes_add_up(name, dim, paths):
    rig = Rig(LQR(dim=dim))
    engine, sample = rig.engine(name), rig.sample(paths)
    (total,) = run(engine, sample, [Job(rig.grid, rig.coefficients, gradient=True)])
    lanes = rig.sums(engine, paths)
    expected = rig.autograd(rig.paths(paths).increments).numpy() * paths * rig.grid.dt
    for sums in (total, lanes):
        np.testing.assert_allclose(sums.gradient.sum(-1).ravel(), expected, rtol=1e-10)
    assert np.count_nonzero(lanes.costs) == paths
    np.testing.assert_allclose(total.costs, [lanes.costs.sum(0), np.square(lanes.costs).sum(0)])


@pytest.mark.parametrize("name", ["fused", "torch"])
def test_twenty_thousand_steps(name):
    """With u = 0 and no noise, x stays at 0.5, so the gradient of ∫x² dt is 2 · 0.5 · (1 − t)."""
    problem = compose(drift=lambda t, x, u: u, diffusion=lambda t, x, u: 0 * x)
    rig = Rig(problem, malgpro.AdSGD(), steps=1)
    rig.grid, rig.coefficients = rig.grid.refined(20_000), torch.zeros(20_000, 1, dtype=torch.float64)
    rig.multipliers = None, None
    torch.testing.assert_close(rig.gradient(name, 2), 1 - rig.grid.midpoints)


@pytest.mark.parametrize("name", ["fused", "torch"])
def test_a_gradient_that_cannot_fit_in_memory_is_refused(name):
    with pytest.raises(malgpro.InputError, match=r"needs about [\d,]+ GB.*larger dt"):
        Rig(LQR()).engine(name).rows_per_chunk(1_000_000)
