import pytest
import torch

import malgpro
from malgpro import InputError
from malgpro.data.schedule import read_schedule
from malgpro.storage.identity import changes

NAMES = {"state_names": ["level", "heat"], "control_names": ["pump", "burner (kW)"]}


class Tank(malgpro.DiscreteProblem):
    """The best control is (1, 2) at every stage."""

    def __init__(self, **names):
        super().__init__(x0=[0.0, 5.0], horizon=2, control_dim=2, **names)

    def transition(self, t, x, u, w):
        return x + u

    def stage_cost(self, t, x, u, w):
        return (u[0] - 1) ** 2 + (u[1] - 2) ** 2 + 1


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("named")


@pytest.fixture(scope="module")
def named(folder):
    result = malgpro.solve(Tank(**NAMES), engine="torch", callbacks=[malgpro.Checkpoint(folder)])
    result.save(folder)
    return result


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"state_names": "ab"}, "expected a list"),
        ({"state_names": {"a", "b"}}, "expected a list"),
        ({"state_names": ["a"]}, "1 name.*2 state"),
        ({"control_names": ["a", 2]}, "holds 2"),
        ({"control_names": ["a", "1.5"]}, "for a number"),
        ({"control_names": ["a", " "]}, "expected text"),
        ({"control_names": ["a", "A"]}, "twice"),
        ({"control_names": ["a", "t"]}, "for the time"),
        ({"control_names": ["feedback", "offset"]}, "table of a feedback"),
    ],
)
def test_bad_names_are_refused(names, message):
    with pytest.raises(InputError, match=message):
        Tank(**names)


def test_names_head_the_table_and_change_nothing_else(named, folder):
    plain = malgpro.solve(Tank(), engine="torch", resume=folder)
    assert (plain.objective, plain.iterations) == (named.objective, named.iterations)
    assert list(plain.control_table()) == ["t", "u0", "u1"]
    assert list(malgpro.load(folder).control_table()) == ["t", "pump", "burner (kW)"]
    assert (folder / "control.csv").read_text().startswith("t,pump,burner (kW)\n")


def test_a_linear_feedback_names_its_gains(named):
    table = malgpro.Result(**vars(named) | {"control": malgpro.LinearFeedback(Tank(), knots=1)}).control_table()
    assert list(table)[3:] == ["gain_level", "gain_heat"] and list(table["feedback"]) == NAMES["control_names"]


def test_a_control_file_is_read_by_name(tmp_path):
    def objective(header):
        (tmp_path / "u.csv").write_text(f"{header}\n0,2,1\n1,2,1\n")
        return malgpro.Trainer().evaluate(Tank(**NAMES), tmp_path / "u.csv", 64).objective

    assert objective("t,Burner,pump") == objective("t,u1,u0") == 2
    with pytest.raises(InputError, match="pump"):
        objective("t,heater,pump")


@pytest.mark.parametrize(
    ("header", "names", "values"),
    [
        ("t,u0,u1", ["u1", "u2"], [1, 2]),
        ("t,u1,u2", ["u2", "u3"], [1, 2]),
        ("t,u0,force", ["force"], [1]),
        ("t,on,power", ["on", "output"], [1, 2]),
        ("t,u1,u0", ["u1", "u0"], [1, 2]),
        ("t,b [kW],a (kW)", ["a", "b (kW)"], [2, 1]),
    ],
)
def test_names_do_not_spoil_a_header_that_is_plain_without_them(tmp_path, header, names, values):
    (tmp_path / "u.csv").write_text(f"{header}\n0,1,2\n1,1,2\n")
    assert read_schedule(tmp_path / "u.csv", len(names), names).values[0].tolist() == values


@pytest.mark.parametrize("header", ["heater,pump,t", "t,burner,heater", "t,burner,u2"])
def test_a_named_column_is_never_read_as_another_control(tmp_path, header):
    (tmp_path / "u.csv").write_text(f"{header}\n0,0,0\n1,1,1\n")
    with pytest.raises(InputError, match="not in the place of its control"):
        read_schedule(tmp_path / "u.csv", 2, ["pump", "burner"])


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("t,feedback,offset,gain_x0\n0,offset,1,2\n2,offset,3,4\n", "offset", "describes a feedback"),
        ("t,burner (MW)\n0,1\n1,2\n", "burner (kW)", "another unit"),
        ("t,burner (mW)\n0,1\n1,2\n", "burner (MW)", "another unit"),
        ("t,q (mW/m²)\n0,1\n1,2\n", "q (MW/m²)", "another unit"),
    ],
)
def test_a_column_that_only_shares_the_name_is_refused(tmp_path, text, name, message):
    (tmp_path / "u.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_schedule(tmp_path / "u.csv", 1, [name])


def test_a_class_that_has_names_of_its_own_keeps_its_columns_and_its_checkpoints():
    class Older(Tank):
        def __init__(self):
            self.state_names = "anything"
            super().__init__()
            self.control_names = ["a", "b"]

    assert list(malgpro.solve(Older(), engine="torch").control_table()) == ["t", "u0", "u1"]
    current = {"given": {"problem": ("Older", [])}, "start": {}, "code": {}}
    assert not changes(current | {"given": current["given"] | {"problem.control_names[0]": ("a", [])}}, current, ())


def test_a_message_names_the_states():
    class Crossed(Tank):
        def control_bounds(self, t, x):
            return torch.zeros(2), (1 - 2 * t) * torch.ones(2)

    with pytest.raises(InputError, match=r"high=\(pump: -1, .* x=\(level: 0, heat: 5\)"):
        malgpro.solve(Crossed(**NAMES), engine="torch")


def test_the_simulation_of_a_rule_for_stopping_names_the_states_at_a_nan():
    class Stoppable(Tank):
        def stopping_cost(self, t, x):
            return (x[0] + 1).sqrt()

    class Drain:
        def __call__(self, t, x):
            return x.new_tensor([-2.0, 0.0])

        def stops(self, t, x):
            return x[..., 0] < 0

    with pytest.raises(malgpro.NumericalError, match=r"x=\(level: -2, heat: 5\) and u=\(pump: -2, burner"):
        malgpro.Trainer(engine="torch").evaluate(Stoppable(**NAMES), Drain(), 64)
