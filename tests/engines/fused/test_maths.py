"""The C code's versions for other processors and compilers."""

import platform
import shutil

import pytest

import malgpro
from malgpro.problems import LQR
from tests.harness import Rig, assert_engines_agree
from tests.problems import ConstrainedEverything


@pytest.mark.skipif(platform.machine() != "x86_64", reason="The flags are for x86-64.")
@pytest.mark.parametrize("compiler", ["cc -mno-avx", "cc -mno-avx512f", "clang"])
def test_other_vector_widths_and_compilers(compiler, monkeypatch):
    if not shutil.which(compiler.split()[0]):
        pytest.skip(f"{compiler} is not installed.")
    monkeypatch.setenv("CC", compiler)
    problem = LQR()
    policy = malgpro.NeuralFeedback(problem)
    policy.readout.data += 0.1
    assert_engines_agree(Rig(problem, policy=policy), 75, tolerance=5e-6)
    for problem in (ConstrainedEverything(), LQR()):
        assert_engines_agree(Rig(problem), 75)
