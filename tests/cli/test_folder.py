import signal
from pathlib import Path

import pytest

import malgpro

JOB = "problem=scalar_nonlinear problem.sigma=0.4 trainer.dt=0.1 trainer.lr=0.3 trainer.max_iterations=8 seed=2"


@pytest.fixture
def interrupt(command, monkeypatch):
    """Run a job, and press Ctrl-C in its third iteration."""

    def press(self, run):
        if len(run.history) == 3:
            signal.raise_signal(signal.SIGINT)

    def run(line):
        with monkeypatch.context() as patch:
            patch.setattr(malgpro.ProgressBar, "on_iteration", press)
            outcome = command(line)
        assert outcome.status == 130 and "resume=" in outcome.err and not Path("run/result.json").exists()

    return run


def test_every_kind_of_resume_reaches_the_uninterrupted_result(command, interrupt):
    command(f"{JOB} hydra.run.dir=whole").result("whole")
    interrupt(f"{JOB} hydra.run.dir=run")
    Path("early").mkdir()
    Path("early/settings.yaml").write_bytes(Path("run/settings.yaml").read_bytes())
    lines = {"moved": f"{JOB} resume=run hydra.run.dir=moved", "run": "resume=run", "early": "resume=early"}
    for folder, line in lines.items():
        assert command(line).result(folder)["iterations"] == 8
        assert Path(folder, "control.csv").read_bytes() == Path("whole/control.csv").read_bytes()
    assert not Path("outputs").exists()


def test_an_unfinished_run_is_kept_from_other_settings(command, interrupt, snapshot):
    interrupt(f"{JOB} hydra.run.dir=run")
    before = snapshot("run")
    for line, message in {
        "resume=run problem.sigma=0.3": "problem.sigma was 0.4 and is now 0.3",
        "resume=run seed=5": "seed was 2 and is now 5",
        "resume=run solver=adsgd": "solver was MalGPro and is now AdSGD",
        f"{JOB} hydra.run.dir=run": "unfinished run",
    }.items():
        outcome = command(line)
        assert outcome.status == 1 and message in outcome.err
    assert snapshot("run") == before


def test_a_finished_run_changes_only_if_it_is_carried_further(command, snapshot):
    command(f"{JOB} hydra.run.dir=run").result()
    before = snapshot("run")
    for line in ("hydra.run.dir=run", "evaluate=run hydra.run.dir=run", "-m seed=0,1 hydra.sweep.dir=run"):
        outcome = command(line)
        assert outcome.status == 1 and "already holds" in outcome.err
    for line in ("resume=run", f"{JOB} resume=run hydra.run.dir=run"):
        outcome = command(line)
        assert outcome.status == 0 and "already finished" in outcome.out
    assert snapshot("run") == before
    assert command("resume=run trainer.max_iterations=10").result()["iterations"] == 10
    assert "already finished" in command("resume=run").out


def test_a_resume_finds_the_runs_files_from_another_folder(command, interrupt, monkeypatch):
    Path("a.csv").write_text("-1.5,0\n0.25,-2\n")
    interrupt("problem.A=a.csv trainer.dt=0.1 trainer.lr=0.1 trainer.max_iterations=5 hydra.run.dir=run")
    monkeypatch.chdir("run")
    assert command("resume=.").result(".")["iterations"] == 5


@pytest.mark.parametrize(
    ("text", "message"), [("settings: [", "damaged"), ("", "damaged"), ("format_version: 2", "Upgrade")]
)
def test_damaged_or_newer_settings_are_refused(command, text, message):
    Path("run").mkdir()
    Path("run/settings.yaml").write_text(text)
    outcome = command("resume=run")
    assert outcome.status == 1 and message in outcome.err


def test_a_users_policy_with_random_weights_can_be_resumed(command, interrupt, own_module):
    line = "problem=plant.Plant problem.price=1 control=plant.Policy trainer.dt=0.25 trainer.lr=0.1"
    interrupt(f"{line} trainer.max_iterations=5 hydra.run.dir=run")
    assert command("resume=run/checkpoint.pt").result()["iterations"] == 5
