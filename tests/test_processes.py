"""Solving in several processes."""

import multiprocessing
import subprocess
import sys
from pathlib import Path

import pytest

# In an interpreter of its own, so that the parent's threads are those of a solve and a hang can be ended.
PROGRAM = """
import multiprocessing
import torch
import malgpro


def objective(engine):
    return malgpro.solve(malgpro.problems.LQR(dim=3), dt=0.1, engine=engine).objective


torch.set_num_threads(2)
engines = ["auto", "torch"]
in_parent = list(map(objective, engines))
torch.ones(500, 500).matmul(torch.ones(500, 500)).exp()  # This starts PyTorch's own threads, as a user's code may.
with multiprocessing.get_context("fork").Pool(2) as pool:
    in_children = pool.map_async(objective, engines).get(timeout=120)
assert in_children == in_parent, (in_children, in_parent)
"""


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="This system cannot fork.")
def test_a_forked_child_solves_after_its_parent_has():
    root = Path(__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=root, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_solve_does_not_pay_for_importing_sympy():
    program = """
import sys, torch
before = "sympy" in sys.modules
import malgpro
malgpro.solve(malgpro.problems.Merton(), dt=0.1)
assert before or "sympy" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
