import hashlib
import json
import platform
import re
from pathlib import Path

import numpy as np
import torch

import malgpro
from malgpro.storage.provenance import provenance


class Unreadable:
    def __array__(self, *_, **__):
        raise RuntimeError


class Plant(malgpro.DiscreteProblem):
    def __init__(self, price, weeks=2):
        noise = torch.distributions.Normal(0.0, 2.0)
        super().__init__(x0=[1.0], horizon=weeks, control_dim=1, disturbance=noise, constraint=malgpro.Box(low=0))
        self.price, self.table, self.size = price, np.arange(200.0), malgpro.Design(1.0, low=0)

    def transition(self, t, x, u, w):
        return x

    def stage_cost(self, t, x, u, w):
        return (u[0] - self.price) ** 2 + (self.size - 3) ** 2 + 1


def test_a_saved_result_says_what_it_came_from(tmp_path):
    problem = Plant(0.5)
    problem.price = 0.75
    result = malgpro.solve(problem, engine="torch")
    result.save(tmp_path)
    summary = json.loads((tmp_path / "result.json").read_text())
    versions = {"malgpro": malgpro.__version__, "torch": torch.__version__, "python": platform.python_version()}
    assert summary["versions"] == versions
    settings = summary["problem_settings"]
    assert settings == malgpro.load(tmp_path).problem_settings == result.problem_settings
    assert settings["class"].endswith(".Plant") and settings["arguments"] == {"price": 0.5, "weeks": 2}
    found = settings["attributes"]
    assert (found["price"], found["x0"], found["size"]["start"], found["disturbance"]["scale"]) == (0.75, [1], 1, 2)
    assert (found["constraint"]["low"], found["constraint"]["high"]) == (0, "inf")
    assert found["table"] == {"shape": [200], "sha256": hashlib.sha256(np.arange(200.0).tobytes()).hexdigest()}


def test_any_attribute_gives_a_short_record():
    problem = Plant(0.5)
    problem.odd, problem.loop, problem.words = Unreadable(), [], ["word"] * 10_000
    problem.loop.append(problem.loop)
    text = json.dumps(provenance(problem), allow_nan=False)
    assert "Unreadable" in text and len(text) < 3000


def test_the_version_is_the_same_everywhere():
    for name in ("pyproject.toml", "CITATION.cff"):
        text = (Path(__file__).parents[2] / name).read_text(encoding="utf-8")
        assert re.search(r'^version\W+([^"\n]+)', text, re.MULTILINE)[1] == malgpro.__version__
