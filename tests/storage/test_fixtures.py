"""Files of format version 1 must keep opening. If a change breaks these tests, migrate the files on loading."""

import json

import pytest

import malgpro
from tests.fixtures import make_version1 as version1

EXPECTED = json.loads((version1.FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", version1.RESULTS)
def test_a_stored_result_opens(name):
    own = {"control": version1.Gain(), "constraint": version1.Floor()} if name == "own_module_and_set" else {}
    result = malgpro.load(version1.FOLDER / "results" / name, **own)
    assert [result.objective, *version1.values(result.control)] == pytest.approx(EXPECTED["results"][name], rel=1e-12)
    assert len(result.history) == result.iterations == version1.STORED_ITERATIONS


@pytest.mark.parametrize("name", version1.CHECKPOINTS)
def test_a_stored_checkpoint_continues_where_it_stopped(name):
    """The later steps are not pinned, so that the step rule may still improve."""

    class Start(malgpro.Callback):
        def on_start(self, run):
            self.history, self.values = list(run.history), version1.values(run.control)

    start, folder, iterations = Start(), version1.FOLDER / "checkpoints" / name, version1.STORED_ITERATIONS + 4
    result = version1.fit(version1.CHECKPOINTS[name], iterations, resume=folder, callbacks=[start])
    assert len(start.history) > 1
    assert start.values == pytest.approx(EXPECTED["checkpoints"][name][len(start.history) - 1], rel=1e-12)
    assert result.history[: len(start.history)] == start.history
    assert result.iterations == iterations
    assert version1.values(result.control) != start.values
