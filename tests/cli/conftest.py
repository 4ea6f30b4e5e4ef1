import json
import logging
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from malgpro.cli.app import main

ROOT = Path(__file__).parents[2]


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def result(self, folder="run"):
        assert self.status == 0, self.err
        return json.loads(Path(folder, "result.json").read_text())


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MALGPRO_TRACEBACK", raising=False)


@pytest.fixture
def command(capsys, monkeypatch):
    """Run a command line in this process. Rendering would take half of a job's time, so only `process` does it."""
    monkeypatch.setattr("malgpro.reporting.drawing.summary_png", lambda _: b"")
    monkeypatch.setattr("malgpro.reporting.drawing.control_pixels", lambda _: np.zeros((1, 1, 3), np.uint8))
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level

    def run(line, *more):
        status = 0
        try:
            main([*line.split(), *more])
        except SystemExit as stop:
            status = stop.code
        finally:
            root.handlers[:] = handlers  # Hydra's own would outlive the captured stream.
            root.setLevel(level)
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def process():
    """Run train.py in a new interpreter, after the given interpreter arguments."""

    def run(line, before=""):
        arguments = [sys.executable, *before.split(), str(ROOT / "train.py"), *line.split()]
        environment = {**os.environ, "OMP_NUM_THREADS": "1"}
        if sys.platform == "linux":
            environment["GLOO_SOCKET_IFNAME"] = "lo"
        done = subprocess.run(arguments, env=environment, capture_output=True, text=True, timeout=300)
        return Outcome(done.returncode, done.stdout, done.stderr)

    return run


@pytest.fixture
def snapshot():
    def take(folder):
        return {
            path: (path.stat().st_mtime_ns, path.read_bytes()) for path in Path(folder).rglob("*") if path.is_file()
        }

    return take


@pytest.fixture
def own_module():
    """plant.py in the working folder. Its optimal control is −price/2, at the cost −price²/4."""
    Path("plant.py").write_text(
        """
import torch
import malgpro


class Plant(malgpro.Problem):
    def __init__(self, price, sigma=0.1, constraint=None):
        super().__init__(x0=[0.0], horizon=1.0, control_dim=1, noise="diagonal", constraint=constraint)
        self.price, self.sigma = price, sigma

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x, u):
        return torch.full_like(x, self.sigma)

    def running_cost(self, t, x, u):
        return u[0] ** 2

    def terminal_cost(self, x):
        return self.price * x[0]

    def optimal_control(self, t):
        return t.new_full((1,), -self.price / 2)


class Delivery(Plant):
    def terminal_equalities(self, x):
        return x - 1


class Sized(Plant):
    def __init__(self, price):
        super().__init__(price)
        self.size = malgpro.Design(1.0, low=0)

    def terminal_cost(self, x):
        return self.price * x[0] + (self.size - 3) ** 2


class Policy(torch.nn.Module):
    def __init__(self, problem):
        super().__init__()
        self.layer = torch.nn.Linear(1, problem.control_dim)

    def forward(self, t, x):
        return self.layer(x)


class Misspelt(Plant):
    def __init__(self):
        super().__init__(prize)


class WrongShape(Plant):
    def drift(self, t, x, u):
        return torch.cat([u, u])
"""
    )
    yield
    sys.modules.pop("plant", None)
