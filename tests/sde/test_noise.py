import platform

import numpy as np
import pytest
import torch
from scipy import stats

import malgpro
from malgpro.sde import generator
from malgpro.sde.noise import SAMPLINGS
from tests.harness import Rig
from tests.problems import compose, tensor


def brownian(scale=(1.0, 1.0), steps=4, x0=(0.0, 0.0), **options):
    problem = compose(x0, drift=lambda t, x, u: 0 * x, diffusion=lambda t, x, u: tensor(scale), **options)
    return Rig(problem, steps=steps)


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ([0] * 4, 0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([2**32 - 1] * 4, 2**64 - 1, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    ],
)
def test_philox_gives_its_known_answers(counter, key, expected):
    assert [int(word[0]) for word in generator.philox([np.array([word]) for word in counter], key)] == expected


def test_xoshiro_gives_its_known_answers():
    words = generator.xoshiro(*np.arange(1, 5, dtype=np.uint32)[:, None])
    assert [int(next(words)[0]) for _ in range(5)] == [5, 12295, 25178119, 27286542, 39879690]


def test_the_polynomials_are_as_accurate_as_float32():
    edges = np.array([0, 1, 2, 2**30, 2**31 - 1, 2**31, 3 * 2**30, 2**32 - 1], np.uint32)
    radial, angular = np.random.default_rng(0).integers(2**32, size=(2, 100_000), dtype=np.uint32)
    radial, angular = np.append(radial, edges.repeat(8)), np.append(angular, np.tile(edges, 8))
    radius = np.sqrt(-2 * np.log(((radial >> 1).astype(np.float32) + 0.5).astype(float) / 2**31))
    angle = np.pi * ((angular << 1).view(np.int32) / 2**32 + (angular >> 31))
    first, second = generator.box_muller(radial, angular)
    assert (np.abs(first + 1j * second - radius * np.exp(1j * angle)) <= 5e-7 * radius).all()


@pytest.mark.parametrize("draws", [1, 101, 512, 1025])
def test_the_compiled_generator_agrees_with_numpy_bit_for_bit(draws):
    arguments = 2**40 + 5, 2**33 + 1, 3, 50, draws
    assert generator.compiled() is not None
    np.testing.assert_array_equal(generator.normals(*arguments), generator.portable_normals(*arguments))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="The flag is for x86-64.")
def test_sobol_noise_in_several_dimensions_is_the_same_without_a_compiler(monkeypatch):
    rig = Rig(malgpro.problems.LQR(dim=2))
    expected = rig.paths(32, "sobol").increments
    monkeypatch.setattr(generator, "compiled", lambda: None)
    torch.testing.assert_close(rig.paths(32, "sobol").increments, expected, rtol=0, atol=1e-5)


def test_the_generator_for_other_processors_agrees_too(monkeypatch):
    monkeypatch.setenv("CC", "cc -mno-avx")
    other = generator.compiled.__wrapped__()
    assert other is not None
    monkeypatch.setattr(generator, "compiled", lambda: other)
    np.testing.assert_array_equal(generator.normals(5, 1, 3, 9, 515), generator.portable_normals(5, 1, 3, 9, 515))


@pytest.mark.parametrize("power", [1, 2])
def test_the_draws_of_a_path_are_uncorrelated_within_and_across_blocks(power):
    draws = generator.normals(0, 0, 0, 500, 1100).swapaxes(1, 2).reshape(4000, -1).astype(float) ** power
    correlations = np.corrcoef(draws.T)
    lags = np.array([np.diagonal(correlations, lag).sum() * (4000 / (1100 - lag)) ** 0.5 for lag in range(1, 1100)])
    assert np.abs(lags).max() < 4.5
    assert stats.kstest(lags, "norm").pvalue > 1e-3


def test_draws_are_standard_normal_into_the_tails():
    draws = generator.normals(0, 0, 0, 500, 500).ravel()
    assert stats.kstest(draws[:200_000], "norm").pvalue > 1e-3
    assert stats.binomtest(int((np.abs(draws) > 3.5).sum()), draws.size, 2 * stats.norm.sf(3.5)).pvalue > 1e-3


def test_seeds_and_streams_are_uncorrelated():
    draws = [
        generator.normals(seed, stream, 0, 100, 100).ravel() for seed, stream in [(0, 0), (0, 1), (1, 0), (0, 2**32)]
    ]
    np.testing.assert_allclose(np.corrcoef(draws), np.eye(4), atol=4 / 80_000**0.5)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_increments_have_the_law_of_brownian_motion(sampling):
    """40 steps are more than the modes that Sobol points fill."""
    increments = brownian(steps=40).paths(20_000, sampling).increments.flatten(1).numpy() * 40**0.5
    np.testing.assert_allclose(increments.T @ increments / 20_000, np.eye(80), atol=5 * (2 / 10_000) ** 0.5)
    assert stats.kstest(increments[::16].ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_the_spread_of_the_lanes_is_a_valid_standard_error(sampling):
    rig = brownian(steps=16, terminal_cost=lambda x: (x[0] + x[1] / 2).cos(), running_cost=None)
    engine = rig.engine("auto")
    lanes = np.stack([rig.sums(engine, 256, sampling, stream).costs.mean(0) for stream in range(200)])
    t = (lanes.mean(1) - np.exp(-1.25 / 2)) / stats.sem(lanes, 1)
    assert stats.binomtest(int((np.abs(t) > stats.t.ppf(0.975, 7)).sum()), 200, 0.05).pvalue > 1e-3


def test_each_kind_of_sampling_lowers_the_variance():
    rig = brownian(steps=16, x0=[3.0, 3.0])
    engine = rig.engine("auto")
    iid, antithetic, sobol = (
        np.var([rig.sums(engine, 2048, sampling, stream).costs.mean(0) for stream in range(8)])
        for sampling in SAMPLINGS
    )
    assert iid > 5 * antithetic > 50 * sobol


def test_diagonal_noise_with_as_many_paths_as_components():
    rig = brownian(scale=(1.0, 0.5), steps=1)
    pair = rig.paths(2)
    torch.testing.assert_close(pair.states[:, -1], pair.increments[:, 0] * tensor([1.0, 0.5]))
    np.testing.assert_allclose(rig.paths(40_000).states[:, -1].T.cov(), np.diag([1, 0.25]), atol=4 * 2**0.5 / 200)


@pytest.mark.parametrize("correlation", [-0.7, 1.0])
def test_correlated_noise(correlation):
    ends = brownian(correlation=[[1, correlation], [correlation, 1]]).paths(40_000).states[:, -1].T
    assert ends.corrcoef()[0, 1] == pytest.approx(correlation, abs=4 * (1 - correlation**2) / 200 + 1e-12)
    assert ends.var(1).tolist() == pytest.approx([1, 1], abs=4 * 2**0.5 / 200)


def test_a_random_start_follows_its_distribution_and_ignores_the_noise():
    start = torch.distributions.MultivariateNormal(tensor([1.0, -1.0]), tensor([[1.0, 0.5], [0.5, 1.0]]))
    paths = brownian(x0=start, steps=1).paths(10_000)
    both = torch.cat([paths.states[:, 0], paths.increments[:, 0]], 1)
    np.testing.assert_allclose(both.mean(0), [1, -1, 0, 0], atol=4 / 100)
    np.testing.assert_allclose(both.T.cov(), torch.block_diag(start.covariance_matrix, torch.eye(2)), atol=6 / 100)


@pytest.mark.parametrize("solver", [malgpro.MalGPro(), malgpro.AdGPro(refit_steps=2)], ids=type)
def test_global_random_states_neither_matter_nor_change(solver):
    problem, results = compose(x0=torch.distributions.Uniform(torch.zeros(1), 1)), []
    for seed in (1, 2):
        torch.manual_seed(seed)
        np.random.seed(seed)
        before = torch.get_rng_state()
        results.append(Rig(problem, solver).sums("auto", 64, "sobol").gradient)
        assert torch.get_rng_state().equal(before)
        assert np.random.random() == np.random.RandomState(seed).random()
    np.testing.assert_array_equal(*results)
