import dataclasses
import json
import math
import os

import numpy as np
import pytest
import torch
from torch import nn

import malgpro
from malgpro.controls.conversion import from_file, from_steps
from malgpro.controls.policies import ModulePolicy
from malgpro.engines import ranks
from malgpro.optimise.constraints import Constraints
from malgpro.training.errors import Errors
from malgpro.training.result import Record
from tests.problems import compose

TIMES = torch.linspace(0, 2, 7, dtype=torch.float64)
STATES = 3 * torch.randn(7, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


class Orthant(malgpro.ConstraintSet):
    def __init__(self, floor=0.1):
        self.floor = floor

    def project(self, u):
        return u.clamp(min=self.floor)


class HalfBox(malgpro.Box):
    def project(self, u):
        return super().project(u) / 2


class Network(nn.Module):
    def __init__(self, scale=2.0, width=4, activation=nn.Tanh):
        super().__init__()
        self.scale = scale
        self.layers = nn.Sequential(nn.Linear(3, width), activation(), nn.Dropout(), nn.Linear(width, 2))

    def forward(self, t, x):
        return self.scale * self.layers(x) + t


def sizes(constraint=None):
    return compose(x0=[0, 0, 0], horizon=2.0, control_dim=2, constraint=constraint)


def scrambled(control):
    generator = torch.Generator().manual_seed(1)
    for name, tensor in control.state_dict().items():
        if name != "times":
            tensor.copy_(torch.randn(tensor.shape, generator=generator, dtype=torch.float64))
    return control


def schedule(linear=True):
    return from_steps(STATES[:5, :2] / 7, 2.0, None, linear)


def result_of(control, **changes):
    numbers = {field.name: 1 / (3 + i) for i, field in enumerate(dataclasses.fields(malgpro.Result))}
    history = [Record(i, 1 / i, np.float64(0.1), None, 128, 0.5 * i, {"bsde_residual": 0.25}) for i in (1, 2, 3)]
    words = {
        "problem": "Wärme",
        "scheme": "euler",
        "solver": "MalGPro",
        "engine": "torch",
        "status": "converged",
        "message": "Done.",
    }
    others = {
        "converged": True,
        "iterations": 3,
        "steps": 5,
        "control_error": None,
        "multipliers": None,
        "errors": Errors(0.1, 0.2, 0.0, None),
        "design": {},
        "sensitivities": {},
        "state_names": None,
        "control_names": None,
        "versions": {"torch": "2.4.0"},
        "problem_settings": {"attributes": {"x0": [1.0]}},
    }
    settings = {"lr": "auto", "dt": None, "solver.hidden": [16, 16]}
    return malgpro.Result(
        **numbers | words | others | {"control": control, "history": history, "settings": settings} | changes
    )


def assert_same_control(loaded, original):
    assert type(loaded) is type(original)
    torch.testing.assert_close(loaded(TIMES, STATES), original(TIMES, STATES), rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "make",
    [
        lambda: schedule(linear=False),
        schedule,
        lambda: scrambled(malgpro.LinearFeedback(sizes())),
        lambda: scrambled(malgpro.LinearFeedback(sizes(malgpro.Box([-1, None], 0.5)), knots=1)),
        lambda: scrambled(malgpro.LinearFeedback(sizes(malgpro.Simplex()), knots=4)),
        lambda: scrambled(malgpro.NeuralFeedback(sizes(malgpro.Ball(1.5)), hidden=[5, 3], knots=3)),
    ],
)
def test_the_whole_result_comes_back(tmp_path, make, dtype):
    result = result_of(make().to(dtype))
    result.save(tmp_path / "new" / "run")
    state = torch.get_rng_state()
    loaded = malgpro.load(tmp_path / "new" / "run")
    assert torch.equal(state, torch.get_rng_state())
    assert_same_control(loaded.control, result.control)
    assert getattr(loaded.control, "fixed_knots", None) == getattr(result.control, "fixed_knots", None)
    assert dataclasses.replace(loaded, control=None) == dataclasses.replace(result, control=None)


def test_the_summary_is_strict_json_with_every_scalar_field(tmp_path):
    multipliers = Constraints(torch.ones(5, 1).double(), torch.tensor([0.5]).double(), torch.zeros(0).double())
    result = result_of(schedule(), objective_stderr=math.inf, multipliers=multipliers)
    result.save(tmp_path)
    summary = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert set(summary) == set(vars(result)) - {"control", "history"} | {"format_version"}
    assert (summary["format_version"], summary["objective"], summary["objective_stderr"]) == (3, result.objective, None)
    assert summary["multipliers"]["terminal_constraints"] == [0.5]
    loaded = malgpro.load(tmp_path)
    assert loaded.objective_stderr == math.inf
    torch.testing.assert_close(loaded.multipliers._asdict(), multipliers._asdict(), rtol=0, atol=0)
    assert torch.load(tmp_path / "result.pt", weights_only=True)["format_version"] == 3


@pytest.mark.parametrize("linear", [False, True])
def test_the_table_of_a_schedule_reads_back_exactly(tmp_path, linear):
    result_of(schedule(linear)).save(tmp_path)
    path = tmp_path / "control.csv"
    assert path.read_text().startswith("t,u0,u1\n")
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    np.testing.assert_allclose(rows[:, 0], [0.2, 0.6, 1.0, 1.4, 1.8], rtol=1e-15)
    np.testing.assert_array_equal(rows[:, 1:], STATES[:5, :2] / 7)
    assert_same_control(from_file(path, 2.0, 2, None, linear), schedule(linear))


def test_the_table_of_a_linear_feedback_holds_its_law(tmp_path):
    policy = scrambled(malgpro.LinearFeedback(sizes(), knots=3))
    result_of(policy).save(tmp_path)
    header, *rows = [line.split(",") for line in (tmp_path / "control.csv").read_text().splitlines()]
    assert header == ["t", "feedback", "offset", "gain_x0", "gain_x1", "gain_x2"]
    assert len(rows) == 6
    for t, name, offset, *gain in rows:
        u = float(offset) + np.array(gain, dtype=float) @ STATES[0].numpy()
        assert u == pytest.approx(policy(float(t), STATES[0])[int(name[1:])].item())


@pytest.mark.parametrize("kind", [malgpro.LinearFeedback, malgpro.NeuralFeedback])
@pytest.mark.parametrize("k", [1, 2, 5])
def test_the_table_of_a_feedback_is_never_read_as_a_schedule(tmp_path, kind, k):
    result_of(kind(sizes())).save(tmp_path)
    with pytest.raises(malgpro.InputError, match="describes a feedback"):
        from_file(tmp_path / "control.csv", 2.0, k, None, True)


def test_a_users_module_is_restored_on_request(tmp_path):
    policy = ModulePolicy(scrambled(Network().double()), malgpro.Box(-1, 3)).eval()
    result_of(policy).save(tmp_path / "first")
    bare = malgpro.load(tmp_path / "first")
    with pytest.raises(malgpro.InputError, match=r"malgpro.load\(.*control=Network"):
        bare.control(0.0, STATES[0])
    bare.save(tmp_path / "copy")
    blank = Network()
    assert_same_control(malgpro.load(tmp_path / "copy", control=blank).control, policy)
    assert blank.layers[0].weight.dtype == torch.float32


def test_a_subclass_of_a_built_in_feedback_keeps_its_behaviour(tmp_path):
    class Squashed(malgpro.LinearFeedback):
        def propose(self, row, t, x):
            return super().propose(row, t, x).tanh()

    policy = Squashed(sizes(malgpro.Box(0, 1)))
    policy.match_steps(5)
    result_of(scrambled(policy)).save(tmp_path)
    with pytest.raises(malgpro.InputError, match="control=Squashed"):
        malgpro.load(tmp_path).control(0.0, STATES[0])
    assert_same_control(malgpro.load(tmp_path, control=Squashed(sizes(malgpro.Box(0, 1)))).control, policy)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: Network(scale=3.0), "control.scale was 2 and is now 3"),
        (lambda: Network(activation=nn.ReLU), "was Tanh and is now ReLU"),
        (lambda: Network(width=5), "weights do not fit"),
        (lambda: Network, "must be a torch.nn.Module object"),
    ],
)
def test_another_module_is_refused(tmp_path, other, message):
    result_of(ModulePolicy(Network().double(), None)).save(tmp_path)
    with pytest.raises(malgpro.InputError, match=message):
        malgpro.load(tmp_path, control=other())


@pytest.mark.parametrize("own", [Orthant(), HalfBox(0, 1)])
def test_a_users_set_is_never_dropped(tmp_path, own):
    policy = scrambled(malgpro.LinearFeedback(sizes(own), knots=3))
    result_of(policy).save(tmp_path)
    with pytest.raises(malgpro.InputError, match=f"constraint={type(own).__name__}"):
        malgpro.load(tmp_path).control(0.0, STATES[0])
    with pytest.raises(malgpro.InputError, match="not the one that was fitted"):
        malgpro.load(tmp_path, constraint=Orthant(0.2))
    with pytest.raises(malgpro.InputError, match="Leave out control="):
        malgpro.load(tmp_path, control=Network(), constraint=own)
    assert_same_control(malgpro.load(tmp_path, constraint=own).control, policy)


def test_a_result_is_replaced_only_on_request(tmp_path):
    result_of(schedule(), objective=1.0).save(tmp_path)
    with pytest.raises(malgpro.InputError, match="already holds a result"):
        result_of(schedule(), objective=2.0).save(tmp_path)
    assert malgpro.load(tmp_path).objective == 1.0
    result_of(schedule(), objective=2.0).save(tmp_path, overwrite=True)
    assert malgpro.load(tmp_path).objective == 2.0
    assert sorted(os.listdir(tmp_path)) == ["control.csv", "result.json", "result.pt"]


def test_other_ranks_write_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(ranks, "rank", lambda: 1)
    result_of(schedule()).save(tmp_path / "run")
    assert not os.listdir(tmp_path)


def test_a_flipped_byte_or_a_cut_anywhere_is_noticed(tmp_path):
    result_of(schedule()).save(tmp_path)
    path = tmp_path / "result.pt"
    data = path.read_bytes()
    for at in [*range(0, len(data), 41), *range(len(data) - 75, len(data))]:
        for spoilt in (data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
            path.write_bytes(spoilt)
            with pytest.raises(malgpro.InputError, match=r"result\.pt is damaged"):
                malgpro.load(tmp_path)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:50], "not valid JSON"),
        (lambda text: "[]", "no valid format_version"),
        (lambda text: text.replace('"format_version": 3', '"format_version": 4'), "version 4, which is newer"),
        (lambda text: text.replace('"converged": true', '"converged": false'), r"match result\.pt in converged"),
    ],
)
def test_a_spoilt_summary_is_explained(tmp_path, edit, message):
    result_of(schedule()).save(tmp_path)
    path = tmp_path / "result.json"
    path.write_text(edit(path.read_text()))
    with pytest.raises(malgpro.InputError, match=message):
        malgpro.load(tmp_path)


def test_a_file_that_would_run_code_is_refused(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    result_of(schedule()).save(tmp_path)
    torch.save({"format_version": 1, "control": Payload()}, tmp_path / "result.pt")
    with pytest.raises(malgpro.InputError, match="damaged"):
        malgpro.load(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_wrong_paths_are_explained(tmp_path):
    result = result_of(schedule())
    result.save(tmp_path)
    with pytest.raises(malgpro.InputError, match="is a file; expected the folder"):
        malgpro.load(tmp_path / "result.json")
    with pytest.raises(malgpro.InputError, match="it is a file"):
        result.save(tmp_path / "result.json")
    with pytest.raises(malgpro.InputError, match="path of a folder"):
        result.save(None)
    (tmp_path / "result.pt").unlink()
    with pytest.raises(malgpro.InputError, match=r"result\.pt cannot be read"):
        malgpro.load(tmp_path)
