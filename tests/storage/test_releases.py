"""What the releases wrote must open whole, and resume to the answer of a fresh fit."""

import functools
import json
import math

import pytest

import malgpro
from tests.fixtures import make_version1_stages as version1
from tests.fixtures import make_version2 as version2
from tests.fixtures import stages

RELEASES = {
    "version1": (version1.FOLDER, version1.CHECKPOINTS),
    "version2": (version2.FOLDER / "checkpoints", version2.CHECKPOINTS),
}
QUICK = {("version1", "bounded_linear", "midway"), ("version2", "design", "midway"), ("version2", "open_loop", "late")}


def expected(folder):
    return json.loads((folder / "expected.json").read_text())


CASES = [(release, *key.split("/")) for release, (folder, _) in RELEASES.items() for key in expected(folder)]
CHECKPOINTS = [pytest.param(*case, marks=[] if case in QUICK else [pytest.mark.slow]) for case in CASES]


@functools.cache
def fresh_fit(release, name):
    """The sample is capped, since beside a soft bound it can grow for minutes on the torch engine."""
    return stages.fit(RELEASES[release][1][name], max_batch_size=2**16)


@pytest.mark.parametrize("name", version2.RESULTS)
def test_a_result_of_version_2_opens_whole(name):
    folder, case = version2.FOLDER / "results", version2.RESULTS[name]
    own = {"control": version2.Gain()} if "own_module" in name else {}
    result, known = malgpro.load(folder / name, problem=case["problem"], **own), expected(folder)[name]
    assert stages.values(result.control) == pytest.approx(known["values"], rel=1e-12)

    summary = json.loads((folder / name / "result.json").read_text())
    for field in ("objective", "status", "iterations", "dt", "steps", "scheme"):
        assert getattr(result, field) == summary[field]
    assert len(result.history) == result.iterations
    assert (result.versions, result.problem_settings, result.state_names) == ({}, {}, None)
    assert {key: value.tolist() for key, value in result.design.items()} == summary["design"]
    control = result.control
    assert (control.design, control.scheme, control.control_dt) == (
        result.design,
        result.scheme,
        case.get("control_dt"),
    )
    if name == "multipliers":
        assert result.multipliers.terminal_constraints.tolist() == summary["multipliers"]["terminal_constraints"]

    # The control brings its designs and its scheme. The noise may differ between releases, so this is a loose check.
    found = malgpro.Trainer(dt=result.dt).evaluate(case["problem"], result.control, 1024)
    assert found.objective == pytest.approx(result.objective, abs=4 * found.objective_stderr, rel=0.02)


@pytest.mark.parametrize(("release", "name", "stage"), CHECKPOINTS)
def test_a_checkpoint_resumes_to_the_answer_of_a_fresh_fit(release, name, stage):
    folder, cases = RELEASES[release]
    known, start = expected(folder)[f"{name}/{stage}"], stages.Start()
    result = stages.fit(cases[name], resume=folder / name / stage, callbacks=[start])

    assert start.values == pytest.approx(known["values"], rel=1e-9, abs=1e-12)
    assert len(start.history) == known["iterations"] and result.history[: len(start.history)] == start.history
    assert not start.history or start.history[-1].objective == known["last_objective"]

    fresh = fresh_fit(release, name)
    share = 0.02 if "control" in cases[name] else 0.01
    noise = 3 * math.hypot(result.objective_stderr, fresh.objective_stderr)
    assert result.objective == pytest.approx(fresh.objective, abs=share * abs(fresh.objective) + noise)
    assert result.converged or not fresh.converged


def test_a_control_that_its_release_could_not_call_opens_and_resumes():
    folder = version2.FOLDER / "listed"
    control = malgpro.load(folder, problem=version2.Listed()).control
    assert control(0.3, [2.0]).item() >= -0.6 - 1e-12
    assert stages.fit(version2.LISTED, resume=folder, callbacks=[lambda run: run.stop()]).status == "stopped"
