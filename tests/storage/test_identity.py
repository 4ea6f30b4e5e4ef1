import logging
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import malgpro
from malgpro.storage import archive
from tests.problems import Portfolio, compose
from tests.storage.test_checkpoint import Gain, fit

pytestmark = pytest.mark.filterwarnings("ignore::malgpro.MalgproWarning")


def furnished(folder, price="2.5", **changes):
    """A problem with every kind of attribute."""
    path = folder / "prices.csv"
    path.write_text(f"t,price\n0,1.5\n1,{price}\n")
    problem = compose(constraint=malgpro.Box(-1, 1), risk=malgpro.MeanVariance(0.1))
    layer = nn.Linear(1, 1, bias=False)
    nn.init.ones_(layer.weight)
    attributes = {
        "price": malgpro.TimeSeries(path),
        "layer": layer,
        "table": torch.arange(5000.0),
        "array": np.eye(2),
        "options": SimpleNamespace(rates={"day": 0.1}),
        "log": logging.getLogger(str(folder)),
        "helper": lambda x: x,
    }
    for name, value in (attributes | changes).items():
        setattr(problem, name, value)
    problem.options.owner = problem
    return problem


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    fit(furnished(folder), max_iterations=1, callbacks=[malgpro.Checkpoint(folder)])
    return folder


def test_an_equal_problem_from_a_moved_file_is_accepted(saved, tmp_path):
    assert fit(furnished(tmp_path), max_iterations=2, resume=saved).iterations == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"dt": 0.5}, "dt was 0.25 and is now 0.5"),
        ({"lr": 0.1}, "lr was auto and is now 0.1"),
        ({"solver": malgpro.AdSGD()}, "solver was MalGPro and is now AdSGD"),
        ({"control": torch.full((4, 1), 0.1)}, "the starting control was"),
        ({"control": Gain()}, "the kind of control was"),
    ],
)
def test_other_settings_are_refused(saved, tmp_path, options, message):
    with pytest.raises(malgpro.InputError, match=message):
        fit(furnished(tmp_path), resume=saved, **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"price": "2.5001"}, r"problem.price.values was \[1.5, 2.5\] and is now \[1.5, 2.5001\]"),
        ({"layer": nn.Linear(1, 1)}, "problem.layer.weight was"),
        ({"table": torch.arange(5000.0)[[*range(4998), 4999, 4998]]}, "problem.table has other values"),
        ({"array": np.eye(3)}, "problem.array was"),
        ({"options": SimpleNamespace(rates={"day": 0.2})}, r"problem.options.rates\['day'\] was 0.1 and is now 0.2"),
        ({"constraint": malgpro.Box(-1, 2)}, "problem.constraint.high was 1 and is now 2"),
        ({"risk": malgpro.Entropic(0.1)}, "problem.risk was MeanVariance and is now Entropic"),
        ({"x0": torch.distributions.Normal(0.5, 1.0)}, "problem.x0 was"),
        ({"extra": 3}, "problem.extra was absent and is now 3"),
    ],
)
def test_other_attributes_are_refused(saved, tmp_path, changes, message):
    with pytest.raises(malgpro.InputError, match=message):
        fit(furnished(tmp_path, **changes), resume=saved)


def test_what_a_later_release_adds_counts_only_if_it_is_not_the_default(tmp_path):
    fit(compose(), max_iterations=1, callbacks=[malgpro.Checkpoint(tmp_path)])
    content = archive.unpack(tmp_path / "checkpoint.pt", "checkpoint")
    for name in ("seed", "solver.formula", "problem.sense", "problem.risk"):  # As if they had not existed then.
        del content["identity"]["given"][name]
    (tmp_path / "checkpoint.pt").write_bytes(archive.pack("checkpoint", content))
    assert fit(compose(), max_iterations=2, resume=tmp_path).iterations == 2
    with pytest.raises(malgpro.InputError, match="seed was absent and is now 1"):
        fit(compose(), seed=1, resume=tmp_path)
    with pytest.raises(malgpro.InputError, match="sense was absent and is now max"):
        fit(compose(sense="max"), resume=tmp_path)


def test_another_class_is_refused(saved):
    with pytest.raises(malgpro.InputError, match="problem was Composed and is now Portfolio"):
        fit(Portfolio(), resume=saved)


@pytest.mark.parametrize(
    "edit",
    [
        {"drift": lambda t, x, u: u + 1e-6 * t},
        {"diffusion": lambda t, x, u: 0.3 + torch.relu(x - 3)},
        {"running_cost": lambda t, x, u: x @ x + 2 * u @ u},
        {"terminal_cost": lambda x: x[0]},
    ],
    ids=lambda edit: next(iter(edit)),
)
def test_edited_code_is_noticed(tmp_path, edit):
    fit(compose(), max_iterations=1, callbacks=[malgpro.Checkpoint(tmp_path)])
    with pytest.raises(malgpro.InputError, match=f"problem.{next(iter(edit))} gives other values"):
        fit(compose(**edit), resume=tmp_path)


def test_a_changed_module_is_noticed(tmp_path):
    fit(control=Gain(), max_iterations=1, callbacks=[malgpro.Checkpoint(tmp_path)])
    with pytest.raises(malgpro.InputError, match="scale was 1 and is now 2"):
        fit(control=Gain(scale=2.0), resume=tmp_path)
    edited = type("Gain", (Gain,), {"forward": lambda self, t, x: self.weight * x**2})
    with pytest.raises(malgpro.InputError, match="the control gives other values"):
        fit(control=edited(), resume=tmp_path)
