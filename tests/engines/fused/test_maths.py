"""The C code's own functions, and its versions for other processors and compilers."""

import math
import platform
import shutil

import numpy as np
import pytest
import torch

from malgpro.engines.base import Job
from malgpro.problems import LQR
from malgpro.sde.noise import Chunk
from tests.harness import Rig, assert_engines_agree
from tests.problems import ConstrainedEverything, compose


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sine_and_cosine_are_within_two_ulp(name):
    random = np.random.default_rng(0)
    x = random.normal(size=40_000) * 10 ** random.uniform(-3, 8, 40_000)
    edges = [0, 1e-300, 1e6, -1e6, 1e22, 1e300, math.inf, math.nan]
    x = np.concatenate([x, edges, np.arange(-400, 400) * math.pi / 4])
    still = {"drift": lambda t, x, u: 0 * x, "diffusion": lambda t, x, u: 0 * x, "running_cost": None}
    rig = Rig(compose(**still, terminal_cost=lambda x: getattr(torch, name)(x[0])), steps=1)
    chunk = Chunk(np.zeros((len(x) // 8, 1, 1, 8), np.float32), x.reshape(-1, 1, 8), len(x), 0)
    ours = rig.engine("fused").prepare(Job(rig.grid, rig.rows))(chunk, None, 1).costs.ravel()
    finite = np.isfinite(x)
    assert np.isnan(ours[~finite]).all()
    assert np.abs(ours[finite]).max() <= 1
    np.testing.assert_array_max_ulp(ours[finite], [getattr(math, name)(value) for value in x[finite]], 2)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="The flags are for x86-64.")
@pytest.mark.parametrize("compiler", ["cc -mno-avx", "cc -mno-avx512f", "clang"])
def test_other_vector_widths_and_compilers(compiler, monkeypatch):
    if not shutil.which(compiler.split()[0]):
        pytest.skip(f"{compiler} is not installed.")
    monkeypatch.setenv("CC", compiler)
    for problem in (ConstrainedEverything(), LQR()):
        assert_engines_agree(Rig(problem), 75)
