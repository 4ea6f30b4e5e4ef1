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
    assert version1.figures(result) == pytest.approx(EXPECTED["results"][name], rel=1e-12)
    assert len(result.history) == result.iterations == version1.STORED_ITERATIONS


@pytest.mark.parametrize("name", version1.CHECKPOINTS)
def test_a_stored_checkpoint_resumes_to_the_uninterrupted_result(name):
    new = []
    folder = version1.FOLDER / "checkpoints" / name
    result = version1.fit(version1.CHECKPOINTS[name], version1.FINAL_ITERATIONS, resume=folder, callbacks=[new.append])
    assert len(new) == version1.FINAL_ITERATIONS - version1.STORED_ITERATIONS
    # Sobol noise passes through float32, which another processor may round differently.
    assert version1.figures(result) == pytest.approx(EXPECTED["checkpoints"][name], rel=1e-4, abs=1e-6)
