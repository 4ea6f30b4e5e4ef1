import json

import pytest

from experiments.reproduce import measurements, paper, plan, runner
from experiments.reproduce.__main__ import main
from experiments.reproduce.results import Results


@pytest.mark.slow
def test_quick_mode_writes_every_table_and_figure(tmp_path):
    main(["--quick", "--workers", "1", "--output", str(tmp_path)])
    text = (tmp_path / "results.md").read_text(encoding="utf-8")
    assert all(f"## Control error on {problem}" in text for problem in paper.CONTROL_ERRORS)
    assert "nan" not in text
    figures = {*paper.PROBLEMS, "convergence", "dimension", "diffusion", "estimators"}
    assert {file.stem for file in tmp_path.glob("*.png")} == figures
    results = Results(json.loads((tmp_path / "results.json").read_bytes())["runs"])
    for problem in paper.CONTROL_ERRORS:
        for label in paper.SOLVERS.values():
            reported = results.column("control_error_grid", problem, label)
            assert results.distances(problem, label) == pytest.approx(reported, rel=1e-6)


def test_the_control_error_is_of_first_order_in_dt(tmp_path):
    jobs = [job for job in plan.convergence(quick=False) if job.problem == "vector_tracking"][:3]
    assert Results(runner.run(jobs, tmp_path, workers=1)).order("vector_tracking") == pytest.approx(1, abs=0.2)


def test_the_full_plan_has_the_settings_of_the_paper():
    jobs = [job for job in plan.experiments(quick=False) if job.problem in paper.CONTROL_ERRORS]
    for problem, reported in paper.CONTROL_ERRORS.items():
        for label in {*reported, *paper.SOLVERS.values()}:
            trainers = [job.settings["trainer"] for job in jobs if (job.problem, job.label) == (problem, label)]
            assert len({trainer["seed"] for trainer in trainers}) >= 5
            dt = 0.005 if label == paper.HALF_STEP else 0.01
            assert {(each["dt"], each["batch_size"], each["sampling"]) for each in trainers} == {(dt, 100, "iid")}


@pytest.mark.slow
def test_a_fit_beyond_its_time_limit_has_not_converged():
    job = next(plan.diffusion(quick=True))
    trainer = job.settings["trainer"] | {"engine": "torch"}
    found = measurements.limited_fit(job.settings | {"time_limit": 0.0, "trainer": trainer})
    assert job.timed
    assert (found["status"], found["converged"], found["iterations"]) == ("stopped", False, 1)


def test_an_interrupted_run_continues_and_stale_runs_are_not_reused(tmp_path, monkeypatch):
    calls = []

    def measure(settings):
        calls.append(settings["seed"])
        if len(calls) == 2:
            raise KeyboardInterrupt
        return {"double": 2 * settings["seed"]}

    def run(*seeds):
        jobs = [plan.Job("study", "problem", "label", "fit", {"seed": seed}) for seed in seeds]
        return [record["double"] for record in runner.run(jobs, tmp_path, workers=1)]

    monkeypatch.setattr(measurements, "fit", measure)
    with pytest.raises(KeyboardInterrupt):
        run(1, 2)
    assert run(1, 2) == [2, 4]
    assert calls == [1, 2, 2]
    assert run(1, 3) == [2, 6]
    monkeypatch.setattr(runner, "_code_digest", lambda: "other code")
    assert run(1) == [2]
    assert calls == [1, 2, 2, 3, 1]
