"""Another value of a number needs no new trace, and no change of any kind leaves a stale kernel."""

import functools
import itertools
import math
import os
import types

import numpy as np
import pytest
import torch

import malgpro
from malgpro import problems
from malgpro.engines import selection
from tests.harness import Rig, assert_same_sums
from tests.problems import compose

WEIGHTS = {"global": 1.0}


@functools.cache
def cached():
    return 1.0


def make():
    import torch as library  # A closure that holds a module.

    enclosed = [1.0]

    class Weighted(malgpro.Problem):
        shared = 1.0

        def __init__(self):
            super().__init__(x0=[0.0], horizon=1.0, control_dim=1, noise="diagonal")
            self.number, self.tensor, self.array, self.square = 1.0, torch.ones(()), np.ones(1), 1.0
            self.options, self.layer = types.SimpleNamespace(weight=1.0), torch.nn.Linear(1, 1)
            torch.nn.init.ones_(self.layer.weight)

        def drift(self, t, x, u):
            return u

        def diffusion(self, t, x, u):
            return library.zeros_like(x)

        def running_cost(self, t, x, u):
            own = self.number * self.tensor * float(self.array[0]) * self.options.weight * self.shared
            others = WEIGHTS["global"] * cached() * enclosed[0] * float(os.environ.get("WEIGHT", 1))
            return own * others * (math.sqrt(self.square) * self.layer(u)[0])

    return Weighted(), enclosed


CHANGES = {
    "number": lambda problem, enclosed, patch: setattr(problem, "number", 2),
    "root": lambda problem, enclosed, patch: setattr(problem, "square", 4.0),
    "tensor": lambda problem, enclosed, patch: problem.tensor.data.fill_(2),
    "array": lambda problem, enclosed, patch: problem.array.fill(2),
    "object": lambda problem, enclosed, patch: setattr(problem.options, "weight", 2.0),
    "class": lambda problem, enclosed, patch: setattr(type(problem), "shared", 2.0),
    "layer": lambda problem, enclosed, patch: problem.layer.weight.data.fill_(2),
    "closure": lambda problem, enclosed, patch: enclosed.insert(0, 2.0),
    "global": lambda problem, enclosed, patch: patch.setitem(WEIGHTS, "global", 2.0),
    "environment": lambda problem, enclosed, patch: patch.setenv("WEIGHT", "2"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_number_is_seen_without_a_new_trace(change, monkeypatch):
    (problem, enclosed), trainer = make(), malgpro.Trainer()
    assert trainer.gradient(problem, torch.zeros(4, 1)).tolist() == [[1.0]] * 4
    monkeypatch.setattr(selection, "trace", pytest.fail)
    CHANGES[change](problem, enclosed, monkeypatch)
    for each in (trainer, malgpro.Trainer(engine="fused")):
        assert each.gradient(problem, torch.zeros(4, 1)).tolist() == [[2.0]] * 4


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        (problems.LQR, {"R": 0.2, "matrix_seed": 1, "x0": 0.5, "horizon": 2.0}),
        (problems.Execution, {"variance": 0.1, "shares": 1e4, "aversion": 2e-6}),
        (problems.VanDerPol, {"sigma": 0.0}),
        (problems.Merton, {"rate": 0.01, "premium": 0.1}),
    ],
)
def test_a_sweep_over_a_built_in_problem_shares_one_kernel(kind, changes):
    first, rig = Rig(kind()).engine("fused"), Rig(kind(**changes))
    second = rig.engine("fused")
    assert second.rendering is first.rendering
    assert_same_sums(rig.sums(second, 21), rig.sums("plain", 21))


def test_a_sweep_over_a_number_in_a_tensor_that_is_filled_in():
    def problem(sigma):
        def diffusion(t, x, u):
            matrix = x.new_zeros(2, 2)
            matrix[0, 0] = sigma
            matrix[1, 1] = 0.2 * x[1]
            return matrix

        costs = {"running_cost": lambda t, x, u: u @ u, "terminal_cost": lambda x: x[0] ** 2}
        return compose(x0=[0.0, 1.0], noise="general", diffusion=diffusion, **costs)

    sigmas = 0.1, 1.0, 2.0
    objectives = [malgpro.solve(problem(sigma), dt=0.25).objective for sigma in sigmas]
    assert objectives == pytest.approx([0.01, 1, 4], rel=0.01)
    assert len({Rig(problem(sigma)).engine("fused").rendering for sigma in sigmas}) == 1


def test_a_model_that_changes_from_call_to_call_is_not_traced():
    powers = itertools.repeat(2)
    rig = Rig(compose(terminal_cost=lambda x: x[0] ** next(powers)))
    powers = itertools.count(17)
    with pytest.raises(malgpro.InputError, match="from one call to the next"):
        rig.engine("fused")


class Scaled(torch.autograd.Function):
    """The identity, with a derivative of its own."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x, slope):
        return x.clone()

    @staticmethod
    def setup_context(context, inputs, output):
        context.slope = inputs[1]

    @staticmethod
    def backward(context, grad):
        return grad * context.slope, None


def filled(make, place, value):
    def cost(t, x, u):
        d = make(x)
        d[place] = value(x)
        return (d * x).sum()

    return cost


SHAPING = {
    "the place that is written": lambda a: filled(lambda x: x.new_ones(4), int(a), lambda x: x[0]),
    "a number beside it": lambda a: filled(lambda x: x.new_ones(4) * a, 1, lambda x: x[0]),
    "a number beside a view": lambda a: filled(lambda x: (x.new_ones(5) * a)[1:], 1, lambda x: x[0]),
    "an integer beside it": lambda a: filled(lambda x: x.new_full((4,), a, dtype=torch.long), 1, lambda x: x[0] > 0),
    "a truth beside it": lambda a: filled(lambda x: x.new_full((4,), a > 2, dtype=torch.bool), 1, lambda x: x[0] > 0),
    "an exponent": lambda a: lambda t, x, u: (2 + x[0].sin()) ** a,
    "a branch": lambda a: lambda t, x, u: x[0].sin() if a > 2.5 else x[0].cos(),
    "a count": lambda a: lambda t, x, u: sum(x[0] ** i for i in range(int(a))),
    "an index": lambda a: lambda t, x, u: x[int(a)] ** 2,
    "a zero in a matrix": lambda a: lambda t, x, u: (x @ (torch.eye(4) + (a - 2) * torch.eye(4).flip(0)).to(x)) @ x,
    "a custom derivative": lambda a: lambda t, x, u: Scaled.apply(x, a) @ x,
}


@pytest.mark.parametrize("name", SHAPING)
def test_a_number_that_shapes_the_graph_gives_the_right_answer(name):
    gradients = []
    for number in (2.0, 3.0):
        rig = Rig(compose(x0=[0.1, 0.2, 0.3, 0.4], running_cost=SHAPING[name](number)), steps=3)
        gradients.append(rig.gradient("fused", 8))
        torch.testing.assert_close(gradients[-1], rig.autograd(rig.paths(8).increments))
    assert not torch.allclose(*gradients)
