import csv
import json
from pathlib import Path

import numpy as np
import pytest
from hydra.experimental.callback import Callback


def comparison():
    with open("sweep/comparison.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def objective(job):
    return json.loads(Path(f"sweep/{job}/result.json").read_text())["objective"]


def test_a_sweep_ends_with_the_mean_and_deviation_over_seeds(command, monkeypatch):
    returned = []

    def listen(self, config, job_return, **_):
        returned.append(job_return.return_value)

    monkeypatch.setattr(Callback, "on_job_end", listen)
    outcome = command("-m problem=scalar_nonlinear solver=malgpro,adsgd seed=0,1 trainer.dt=0.2 hydra.sweep.dir=sweep")
    assert outcome.status == 0
    assert returned == [objective(job) for job in range(4)]
    runs = sorted(path.parent.as_posix() for path in Path("sweep").rglob("events.out.*"))
    assert runs == [f"sweep/{job}/solver={('malgpro', 'adsgd')[job // 2]},seed={job % 2}" for job in range(4)]
    for row, solver, values in zip(comparison(), ("malgpro", "adsgd"), (returned[:2], returned[2:]), strict=True):
        assert (row["problem"], row["solver"], row["runs"], row["converged"]) == ("scalar_nonlinear", solver, "2", "2")
        assert float(row["objective_mean"]) == pytest.approx(np.mean(values))
        assert float(row["objective_std"]) == pytest.approx(np.std(values, ddof=1))
        assert f"{np.mean(values):.6g} ±" in outcome.out


@pytest.mark.parametrize(
    "launcher",
    ["basic", "joblib hydra.launcher.n_jobs=2", pytest.param("submitit_local", marks=pytest.mark.slow)],
    ids=lambda text: text.split()[0],
)
def test_invalid_jobs_do_not_stop_the_valid_one(command, process, own_module, launcher):
    run = command if launcher == "basic" else process
    outcome = run(
        f"-m problem=plant.Plant problem.price=2 trainer.dt=-1,0.25,7 hydra.sweep.dir=sweep hydra/launcher={launcher}"
    )
    assert outcome.status == 1 and "Traceback" not in outcome.err
    assert "Warning" not in outcome.err
    assert "dt must be positive" in outcome.err and "longer than the horizon" in outcome.err
    assert objective(1) == pytest.approx(-1, abs=0.01)
    assert [(row["trainer.dt"], row["failed"]) for row in comparison()] == [("-1", "1"), ("0.25", "0"), ("7", "1")]


def test_a_launcher_that_hydra_ignores_is_reported(command):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/plain.yaml").write_text("# @package _global_\nseed: 1\n")
    Path("mine/experiment/parallel.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /hydra/launcher: joblib\n"
    )
    line = "--config-dir mine problem=black_scholes trainer.dt=0.25 evaluate=u.csv evaluation_paths=64"
    Path("u.csv").write_text("t,u0\n0,1\n0.5,1\n")
    outcome = command(f"-m {line} +experiment=plain,parallel hydra.sweep.dir=sweep")
    assert outcome.status == 0 and outcome.err.count("Warning") == 1
    assert "Job 1 runs with the sweep's launcher (basic)" in outcome.err and "hydra/launcher=joblib" in outcome.err
    outcome = command(f"{line} +experiment=parallel")
    assert outcome.status == 0 and "only with --multirun" in outcome.err


def test_a_resumed_job_keeps_its_name_and_the_names_of_its_controls(command, own_module):
    line = "problem=plant.Plant problem.price=2 trainer.dt=0.25 trainer.max_iterations=1 control_names=[flow]"
    assert command(f"-m {line} hydra.sweep.dir=sweep").status == 0
    assert command("resume=sweep/0 trainer.max_iterations=50 state_names=[level]").result("sweep/0")["converged"]
    (run,) = {path.parent for path in Path("sweep").rglob("events.out.*")}
    assert "problem.price=2" in run.name
    assert Path("sweep/0/control.csv").read_text().startswith("t,flow\n")
