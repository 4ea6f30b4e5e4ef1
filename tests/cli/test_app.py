import csv
import inspect
import json
import math
import re
import socket
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.utils import get_object
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import malgpro
from malgpro.cli.app import config_folder

PLANT = "problem=plant.Plant trainer.dt=0.25 hydra.run.dir=run"


def settings(*overrides):
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        return OmegaConf.to_container(compose("config", list(overrides)), resolve=True)


def controls(folder="run"):
    with open(f"{folder}/control.csv") as file:
        return [float(row["u0"]) for row in csv.DictReader(file)]


def test_the_main_job_runs_from_an_empty_folder(process):
    outcome = process("problem=lqr solver=malgpro", before="-X importtime")
    assert " matplotlib\n" not in outcome.err  # A second process drew the figures.
    (folder,) = Path("outputs").glob("*/*")
    result = outcome.result(folder)
    assert result["engine"] == "fused" and result["converged"] and result["control_error_grid"] <= 8.7e-4
    assert result["objective"] == pytest.approx(0.510908, rel=0.02)
    for pattern in ("control.csv", "summary.png", "checkpoint.pt", "settings.yaml", "events.out.tfevents.*"):
        assert len(list(folder.glob(pattern))) == 1
    assert (folder / "summary.png").read_bytes().startswith(b"\x89PNG")
    for text in ("0.01 (100 steps)", "standard error", "counting every error", "projected gradient", "control error"):
        assert text in outcome.out
    assert "Converged." in outcome.out


def test_help_does_not_import_torch(process):
    outcome = process("--help", before="-X importtime")
    imported = {line.rpartition("|")[2].strip() for line in outcome.err.splitlines()}
    assert "hydra" in imported and not imported & {"torch", "numpy", "matplotlib"}
    assert outcome.status == 0 and "vector_tracking" in outcome.out


@pytest.mark.parametrize("group", ["problem", "solver", "control", "constraint", "risk"])
def test_configs_expose_every_argument_at_its_default(group):
    targets = set()
    for path in (config_folder() / group).glob("*.yaml"):
        config = OmegaConf.to_container(OmegaConf.load(path))
        node = config.get(group, config)
        if not node:
            continue
        target = get_object(node.pop("_target_"))
        targets.add(target.__name__)
        parameters = inspect.signature(target).parameters
        assert set(node) == set(parameters) - {"problem"}, path
        for name, value in node.items():
            default = parameters[name].default
            if default is not inspect.Parameter.empty and name != "seed":
                assert value == (list(default) if isinstance(default, tuple) else default), (path, name)
    assert targets >= (set(malgpro.problems.__all__) if group == "problem" else set()) and targets


def test_the_default_trainer_is_that_of_python():
    defaults = {name: parameter.default for name, parameter in inspect.signature(malgpro.Trainer).parameters.items()}
    expected = {name: value for name, value in defaults.items() if name not in ("solver", "seed", "callbacks")}
    assert settings()["trainer"] == {**expected, "dtype": "float64"}


@pytest.mark.parametrize(("problem", "lr"), [("lqr", 0.03), ("black_scholes", 0.01), ("execution", 0.01)])
def test_the_paper_trainer(problem, lr):
    paper = {"dt": 0.01, "lr": lr, "batch_size": 100, "sampling": "iid", "extrapolate": False}
    chosen = settings(f"problem={problem}", "trainer=paper")["trainer"]
    assert chosen == {**settings()["trainer"], **paper, "interpolation": "constant", "scheme": "euler"}


def test_hjb_defaults_to_feedback():
    assert settings("problem=hjb")["control"]["_target_"].endswith("Feedback")
    assert settings("problem=hjb", "control=schedule")["control"] == {}


def test_execution_is_within_one_percent_by_default(command):
    result = command("problem=execution hydra.run.dir=run").result()
    assert result["converged"] and result["objective"] == pytest.approx(150_000, rel=0.01)
    # ∫u*² dt = X²κ/2, to many digits.
    assert math.sqrt(result["control_error"] / (5e5**2 * 0.24 / 2)) <= 0.01


def test_a_class_runs_by_its_import_path(command, own_module):
    result = command(f"{PLANT} problem.price=3").result()
    assert result["problem"] == "Plant" and result["control_error"] < 1e-4
    assert controls() == pytest.approx([-1.5] * 4, abs=1e-2)


def test_a_users_config_folder_works_with_the_paper_trainer(command, own_module):
    Path("mine/problem").mkdir(parents=True)
    Path("mine/problem/plant.yaml").write_text(
        "_target_: plant.Plant\nprice: 3\nconstraint:\n  _target_: malgpro.Box\n  low: -1\n"
    )
    result = command("problem=plant --config-dir mine trainer=paper trainer.dt=0.25 hydra.run.dir=run").result()
    assert result["settings"]["lr"] == 0.01
    assert controls() == pytest.approx([-1.0] * 4)


def test_a_constraint_and_a_risk_come_from_their_groups(command, own_module):
    line = f"{PLANT} problem.price=3 problem.sigma=0.2 constraint=ball constraint.radius=0.5"
    result = command(line, "risk=mean_variance", "risk.weight=2").result()
    assert controls() == pytest.approx([-0.5] * 4)
    assert result["objective"] == pytest.approx(0.25 - 1.5 + 2 * 0.6**2, abs=5 * result["objective_stderr"])
    assert result["control_error"] is None  # The class's reference is that of the unconstrained problem.


def test_the_summary_gives_multipliers_and_violation(command, own_module):
    outcome = command("problem=plant.Delivery problem.price=1 trainer.dt=0.25 hydra.run.dir=run")
    (line,) = [line for line in outcome.out.splitlines() if line.startswith("multipliers")]
    # 2u + price + multiplier = 0 at u = 1.
    assert "terminal_equalities" in line and float(line.split()[-1]) == pytest.approx(-3, rel=0.01)
    assert "violation" in outcome.out


def test_files_are_relative_to_the_command_even_if_hydra_moves(command):
    Path("é.csv").write_text("-1.5,0\n0.25,-2\n")
    line = "problem=lqr trainer.dt=0.1 hydra.job.chdir=true"
    from_file = command(f"{line} problem.A=é.csv hydra.run.dir=run").result()
    inline = command(f"{line} problem.A=[[-1.5,0],[0.25,-2]] hydra.run.dir=inline").result("inline")
    assert from_file["objective"] == inline["objective"]


def test_a_run_that_does_not_converge_says_so_and_states_its_dt(command):
    outcome = command("problem=black_scholes trainer.dt=0.3 trainer.lr=0.01 trainer.max_iterations=2 hydra.run.dir=run")
    assert not outcome.result()["converged"]
    assert "NOT CONVERGED" in outcome.out and "0.25 (4 steps)" in outcome.out


def test_a_control_file_can_be_evaluated_or_start_a_run(command, own_module):
    Path("today.csv").write_text("t,u0\n0,2\n0.5,2\n")
    line = "problem=plant.Plant problem.price=3 trainer.dt=0.25"
    outcome = command(f"{line} evaluate=today.csv hydra.run.dir=controlled_rates")
    evaluation = json.loads(Path("controlled_rates/evaluation.json").read_text())
    assert evaluation["objective"] == pytest.approx(2**2 + 3 * 2, abs=5 * evaluation["objective_stderr"] + 1e-9)
    assert evaluation["quantiles"]["0.95"] == pytest.approx(10 + 1.645 * 0.3, abs=0.03)
    assert "quantiles" in outcome.out and not Path("controlled_rates/result.json").exists()

    command(f"{line} initial_control=today.csv hydra.run.dir=run").result()
    assert malgpro.load("run").history[0].objective == pytest.approx(10, abs=0.1)


def test_a_feedback_is_trained_and_then_evaluated_from_its_folder(command):
    line = "problem=lqr problem.dim=1 problem.B=1 trainer.dt=0.2"
    result = command(f"{line} control=linear_feedback hydra.run.dir=run").result()
    assert malgpro.load("run").control(0.1, torch.ones(1)) < 0
    command(f"{line} evaluate=run hydra.run.dir=controlled_rates")
    evaluation = json.loads(Path("controlled_rates/evaluation.json").read_text())
    allowed = 5 * math.hypot(evaluation["objective_stderr"], result["objective_stderr"])
    assert evaluation["objective"] == pytest.approx(result["objective"], abs=allowed + result["discretisation_error"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("dt=0.1", "Unknown setting dt"),
        ("+sede=1", "Did you mean seed?"),
        ("trainer.batchsize=8", "Did you mean trainer.batch_size?"),
        ("trainer.seed=1", "Did you mean seed?"),
        ("problem.dims=3", "Did you mean problem.dim?"),
        ("solver=adsgd solver.formula=exact", "Unknown setting solver.formula"),
        ("control.knots=3", "control=NAME"),
        ("problem=lqrr", "black_scholes"),
        ("trainer.dt=-1", "dt must be positive"),
        ("trainer.dt=1e-12", "limit"),
        ("trainer.lr=fast", "lr"),
        ("trainer.batch_size=0", "batch_size"),
        ("seed=0,1", "--multirun"),
        ("problem.A=[[1,2", "problem.A"),
        ("problem.A=missing.csv", "missing.csv does not exist"),
        ("constraint=ball", "constraint.radius=VALUE"),
        ("constraint=box constraint.low=1 constraint.high=0", "Box is empty"),
        ("problem=absent.Plant", "absent.Plant was not found"),
        ("problem=plant.Absent", "plant.Absent was not found"),
        ("problem=plant.Plant", "problem.price=VALUE"),
        ("problem=plant.Misspelt", "plant.py, line"),
        ("problem=plant.WrongShape problem.price=1", "WrongShape.drift"),
        ("problem=broken.Plant", "broken.py, line 1"),
        ("problem=needy.Plant", "No module named 'not_installed'"),
        ("problem=bad --config-dir .", "bad.yaml"),
        ("problem=hjb initial_control=u.csv", "control=schedule"),
        ("resume=run evaluate=u.csv", "cannot resume"),
        ("resume=nowhere", "no run to resume"),
        ("hydra.run.dir=plant.py", "plant.py"),
        ("problem=black_scholes trainer.dt=0.1 trainer.lr=1e6", "lr"),
    ],
)
def test_a_mistake_is_a_message(command, own_module, line, message):
    Path("broken.py").write_text("class Plant(:\n")
    Path("needy.py").write_text("import not_installed\n")
    Path("problem").mkdir()
    Path("problem/bad.yaml").write_text("a: [1\n")
    outcome = command(line)
    assert outcome.status == 1 and message in outcome.err and "Traceback" not in outcome.err
    assert not list(Path().rglob("result.json"))


def test_a_traceback_can_be_asked_for(command, own_module, monkeypatch):
    monkeypatch.setenv("MALGPRO_TRACEBACK", "1")
    assert "Traceback" in command("problem=plant.Misspelt").err


@pytest.mark.slow
def test_two_ranks_give_the_result_of_one_process(command, process):
    line = "problem=scalar_nonlinear trainer.dt=0.1 seed=3"
    alone = command(f"{line} hydra.run.dir=run").result()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    outcome = process(line, f"-m torch.distributed.run --nproc-per-node=2 --master-addr=127.0.0.1 --master-port={port}")
    (folder,) = Path("outputs").glob("*/*")
    shared = outcome.result(folder)
    assert shared["iterations"] == alone["iterations"]
    assert shared["objective"] == pytest.approx(alone["objective"], rel=1e-9)
    assert controls(folder) == pytest.approx(controls(), abs=1e-9)
    assert outcome.out.count("Converged.") == 1 and len(list(folder.glob("events.*"))) == 1


def test_sensitivities_reach_the_summary_and_the_file(command):
    merton = "problem=merton trainer.dt=0.1 hydra.run.dir=run"
    assert "Did you mean premium" in command(merton, "sensitivities=[premum]").err
    assert not Path("run/checkpoint.pt").exists()
    assert "resume=" in command(merton, "sensitivities=[aversion]").err  # Log utility has no use for it.
    outcome = command("resume=run sensitivities=[premium,volatility,rate]")
    found = {name: each["value"] for name, each in outcome.result()["sensitivities"].items()}
    assert [*found["premium"], *found["volatility"], found["rate"]] == pytest.approx([0.5, -0.1, 1], rel=0.01)
    table = outcome.out[outcome.out.index("with respect to") :]
    assert "volatility " in table and table in command("resume=run").out


def test_a_design_is_printed_saved_and_logged(command, own_module):
    outcome = command("problem=plant.Sized problem.price=1 trainer.dt=0.25 hydra.run.dir=run")
    assert outcome.result()["design"] == {"size": pytest.approx(3.0, rel=1e-3)}
    assert re.search(r"scheme +euler\n.*design +size: (3|2\.99)", outcome.out, re.DOTALL)
    events = EventAccumulator("run").Reload()
    assert [events.Scalars("design/size")[index].value for index in (0, -1)] == pytest.approx([1, 3], rel=1e-3)
    loaded = malgpro.load("run")
    assert "size" in repr(loaded) and loaded.history_table()["design.size"][0] == 1
