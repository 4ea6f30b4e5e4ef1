"""Files of format version 1 must keep opening. If a change breaks these tests, migrate the files on loading."""

import json

import pytest

import malgpro
from malgpro.storage import archive
from tests.fixtures import make_version1 as version1

EXPECTED = json.loads((version1.FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", version1.RESULTS)
def test_a_stored_result_opens(name):
    own = {"control": version1.Gain(), "constraint": version1.Floor()} if name == "own_module_and_set" else {}
    result = malgpro.load(version1.FOLDER / "results" / name, **own)
    assert [result.objective, *version1.values(result.control)] == pytest.approx(EXPECTED["results"][name], rel=1e-12)
    assert len(result.history) == result.iterations == version1.STORED_ITERATIONS
    assert result.accuracy is None and not any(record.probe for record in result.history)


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


def assert_reaches_the_stored_answer(name, folder):
    answer = json.loads((version1.FOLDER / "halfway" / name / "answer.json").read_text())
    stored, result = archive.unpack(folder / "checkpoint.pt", "checkpoint"), version1.finish(name, resume=folder)
    kept = stored["state"]["iterations"]
    assert kept and [record.objective for record in result.history[:kept]] == stored["history"]["objective"][:kept]
    assert result.status == answer["status"]
    assert result.objective == pytest.approx(answer["objective"], rel=0.01)
    if "feedback" not in name:
        assert version1.values(result.control) == pytest.approx(answer["values"], abs=0.01)
    if answer["multipliers"]:
        assert result.multipliers.terminal_constraints.tolist() == pytest.approx(answer["multipliers"], rel=0.03)


@pytest.mark.parametrize("name", version1.HALFWAY)
def test_a_stored_checkpoint_leads_to_the_same_answer(name):
    assert_reaches_the_stored_answer(name, version1.FOLDER / "halfway" / name)


@pytest.mark.parametrize("name", ["fixed_step", "linear_feedback", "mean_constraint"])
def test_a_memory_that_does_not_fit_the_optimiser_is_rebuilt(name, tmp_path):
    content = archive.unpack(version1.FOLDER / "halfway" / name / "checkpoint.pt", "checkpoint")
    content["state"]["memory"] = {}
    del content["format_version"]
    (tmp_path / "checkpoint.pt").write_bytes(archive.pack("checkpoint", content))
    assert_reaches_the_stored_answer(name, tmp_path)
