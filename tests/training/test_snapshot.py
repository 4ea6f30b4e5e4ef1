import functools
import types

import numpy as np
import pytest
import torch

import malgpro
from malgpro import problems
from malgpro.training import fingerprint
from malgpro.training.snapshot import Snapshot

WEIGHTS = {"global": 1.0}


def helper():
    return WEIGHTS["global"]


@functools.cache
def cached() -> float | None:
    return 1.0


def make():
    enclosed = [1.0]

    class Weighted(malgpro.Problem):
        shared = 1.0

        def __init__(self):
            super().__init__(x0=[0.0], horizon=1.0, control_dim=1, noise="diagonal")
            self.number, self.tensor, self.array = 1.0, torch.ones(()), np.ones(1)
            self.options, self.layer = types.SimpleNamespace(weight=1.0), torch.nn.Linear(1, 1)
            torch.nn.init.ones_(self.layer.weight)

        def drift(self, t, x, u):
            return u

        def diffusion(self, t, x, u):
            return 0 * x

        def running_cost(self, t, x, u):
            own = self.number * self.tensor * float(self.array[0]) * self.options.weight * self.shared
            return own * helper() * cached() * enclosed[0] * self.layer(u)[0]

    return Weighted(), enclosed


CHANGES = {
    "number": lambda problem, enclosed: setattr(problem, "number", 2.0),
    "tensor": lambda problem, enclosed: problem.tensor.data.fill_(2),
    "data": lambda problem, enclosed: setattr(problem.tensor, "data", torch.tensor(2.0)),
    "array": lambda problem, enclosed: problem.array.fill(2),
    "object": lambda problem, enclosed: setattr(problem.options, "weight", 2.0),
    "class": lambda problem, enclosed: setattr(type(problem), "shared", 2.0),
    "layer": lambda problem, enclosed: problem.layer.weight.data.fill_(2),
    "closure": lambda problem, enclosed: enclosed.insert(0, 2.0),
    "global": lambda problem, enclosed: WEIGHTS.update({"global": 2.0}),
}


@pytest.fixture(params=["compiled", "portable"])
def either_fingerprint(request, monkeypatch):
    assert fingerprint.compiled() is not None
    if request.param == "portable":
        monkeypatch.setattr(fingerprint, "compiled", lambda: None)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("options", [{}, {"sampling": "iid", "extrapolate": False}], ids=["python", "one call"])
def test_a_gradient_never_comes_from_a_stale_kernel(change, options, monkeypatch):
    monkeypatch.setitem(WEIGHTS, "global", 1.0)
    (problem, enclosed), trainer = make(), malgpro.Trainer(engine="fused", **options)
    assert Snapshot(problem).unchanged()
    assert trainer.gradient(problem, torch.zeros(2, 1)).flatten().tolist() == pytest.approx([1, 1])
    CHANGES[change](problem, enclosed)
    assert trainer.gradient(problem, torch.zeros(2, 1)).flatten().tolist() == pytest.approx([2, 2])


@pytest.mark.parametrize("name", problems.__all__)
def test_an_unchanged_problem_is_recognised(name, either_fingerprint):
    problem = getattr(problems, name)()
    assert Snapshot(problem).unchanged()


@pytest.mark.parametrize("change", [list.pop, lambda items: items.append(None)])
def test_a_list_that_only_changes_its_length(change, either_fingerprint):
    items = [None, None]
    snapshot = Snapshot(items)
    change(items)
    assert not snapshot.unchanged()


@pytest.mark.parametrize(
    "change",
    [
        lambda held: held.matrix.t_(),
        lambda held: held.matrix.numpy().__setitem__((2, 2), 0),
        lambda held: setattr(held.matrix, "data", held.matrix.view(torch.int32)),
        lambda held: held.matrix.share_memory_().zero_(),
        lambda held: held.column[-1].zero_(),
        lambda held: held.flags[-1].logical_not_(),
        lambda held: held.nothing.resize_(1),
        lambda held: held.lists[1].append(held.lists[0].pop()),
        lambda held: held.empty.update(key=None),
        lambda held: held.named.update(other=held.named.pop("key")),
    ],
)
def test_changes_that_are_easy_to_miss(change, either_fingerprint):
    matrix, column = torch.arange(9.0).reshape(3, 3), torch.ones(4, 3)[1:, 1]
    tensors = {"matrix": matrix, "column": column, "flags": torch.zeros(3, dtype=bool), "nothing": torch.zeros(0, 2)}
    held = types.SimpleNamespace(**tensors, lists=([None], []), empty={}, named={"key": None})
    snapshot = Snapshot(held)
    assert snapshot.unchanged()
    change(held)
    assert not snapshot.unchanged()


def test_what_cannot_be_inspected_never_matches():
    problem, _ = make()
    problem.hidden = bytearray(1)
    assert not Snapshot(problem).unchanged()
