"""The usual slips in a problem's methods give the right result, or an error with the method and the remedy."""

import math
import random

import numpy as np
import pytest
import torch

import malgpro
from tests.harness import Rig
from tests.problems import Portfolio, compose


def edit_in_place(t, x, u):
    x += u
    return x


def edit_an_entry(t, x, u):
    x[0] = 0
    return x + u


def fill_a_shared_buffer(t, x, u, buffer=torch.zeros(1)):  # noqa: B008
    buffer[0] = x[0]
    return buffer


def fill_an_array(t, x, u):
    out = np.zeros(1)
    out[0] = x[0]
    return out


def fill_like_the_state(t, x, u):
    out = torch.zeros_like(x)
    out[0] = u[0] - t * x[0]
    return out


class Cube(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x**3

    @staticmethod
    def setup_context(context, inputs, output):
        context.save_for_backward(*inputs)

    @staticmethod
    def backward(context, gradient):
        return 3 * context.saved_tensors[0] ** 2 * gradient


REFUSED = {
    "nothing": ("running_cost", lambda t, x, u: None, "returned NoneType; expected a tensor"),
    "a shared buffer": ("drift", fill_a_shared_buffer, "torch.zeros"),
    "filling an array": ("drift", fill_an_array, "torch.zeros"),
    "an array of tensors": ("drift", lambda t, x, u: np.array([x[0]]), "torch.tensor"),
    "a legacy constructor": ("drift", lambda t, x, u: torch.Tensor([x[0]]), "torch.tensor"),
    "a number in a stack": ("drift", lambda t, x, u: torch.stack([x[0], 1.0])[:1], r"torch.tensor\(\[x"),
    "a list indexed by t": ("drift", lambda t, x, u: [1.0, 2.0][t] * u, r"table\[t.long"),
    "a ragged list": ("drift", lambda t, x, u: [x.repeat(2), u], "torch.cat"),
    "a long drift": ("drift", lambda t, x, u: [u[0], 1], r"shape \(2,\); expected \(1,\)"),
    "a vector cost": ("running_cost", lambda t, x, u: x.repeat(2), r"shape \(2,\); expected \(\).*sum"),
    "a complex matrix": ("drift", lambda t, x, u: torch.tensor([[1j]]) @ x, "imaginary parts"),
    "backward": ("drift", lambda t, x, u: x.requires_grad_().sum().backward(), "torch.autograd.grad"),
    "overwriting a result": ("drift", lambda t, x, u: x.exp().add_(u), r"y = y \+ 1"),
    ".data": ("drift", lambda t, x, u: x.data * u, "hides its derivative"),
    "a batch index": ("drift", lambda t, x, u: x[:, 0], r"write x\[0\] rather than x\[:, 0\]"),
    "a batch sum": ("running_cost", lambda t, x, u: x.sum(1), "no batch dimension"),
    "if on t": ("drift", lambda t, x, u: u if t < 0.5 else -u, "torch.where"),
    "if on x": ("terminal_cost", lambda x: x[0] if x[0] > 0 else -x[0], "torch.where"),
    "Python's max": ("terminal_cost", lambda x: max(x[0], 0), "torch.maximum"),
    "math on t": ("drift", lambda t, x, u: math.exp(t) * u, "torch.exp rather than math.exp"),
    "math on x": ("running_cost", lambda t, x, u: math.sin(x[0]), "torch.exp rather than math.exp"),
    "an index from t": ("drift", lambda t, x, u: [1.0, 2.0][int(t)] * u, "must stay tensors"),
    "NumPy on t": ("drift", lambda t, x, u: np.interp(t, [0, 1], [1, 2]) * u, "NumPy"),
    "in-place edit": ("drift", edit_in_place, "in place. Write x = x"),
    "in-place entry": ("drift", edit_an_entry, "in place.*clone"),
    "torch's random numbers": ("drift", lambda t, x, u: u + torch.randn(1), "random numbers"),
    "NumPy's random numbers": ("drift", lambda t, x, u: u + np.random.normal(), "random numbers"),
    "Python's random numbers": ("drift", lambda t, x, u: u + random.random(), "random numbers"),
    "a mask": ("running_cost", lambda t, x, u: x[x > 0].sum(), "torch.where"),
    "detach": ("drift", lambda t, x, u: x.detach() * u, r"\.detach\(\).*Remove"),
    "no_grad": ("drift", torch.no_grad()(lambda t, x, u: x * u), r"no_grad\(\).*Remove"),
    "a wrong signature": ("terminal_cost", lambda t, x: x[0], r"\(self, x\) at the terminal time"),
    "complex numbers": ("drift", lambda t, x, u: 1j * u, "complex"),
}

# The method, a careless version, and a careful one.
ACCEPTED = {
    "a number as a cost": ("terminal_cost", lambda x: 2, lambda x: 0 * x[0] + 2),
    "a float32 result": ("diffusion", lambda t, x, u: torch.tensor([0.5]), lambda t, x, u: 0 * x + 0.5),
    "an integer result": ("diffusion", lambda t, x, u: torch.tensor([1]), lambda t, x, u: 0 * x + 1),
    "a float32 factor": ("drift", lambda t, x, u: torch.tensor([0.5]) * u, lambda t, x, u: u / 2),
    "math and NumPy on numbers": ("drift", lambda t, x, u: np.sqrt(4) * math.exp(0) * u, lambda t, x, u: 2 * u),
    "filling zeros like x": ("drift", fill_like_the_state, lambda t, x, u: u - t * x),
    "an argument as the result": ("drift", lambda t, x, u: x, lambda t, x, u: 1 * x),
    "an autograd.Function": ("drift", lambda t, x, u: u - Cube.apply(x), lambda t, x, u: u - x**3),
}


@pytest.mark.filterwarnings("ignore:__array_wrap__")
@pytest.mark.parametrize("slip", REFUSED)
def test_a_slip_is_refused_with_the_method_and_the_remedy(slip):
    method, function, remedy = REFUSED[slip]
    with pytest.raises(malgpro.InputError, match=f"^Composed.{method} .*{remedy}"):
        Rig(compose(**{method: function}))


@pytest.mark.parametrize("slip", ACCEPTED)
def test_a_harmless_slip_gives_the_right_result(slip):
    method, careless, careful = ACCEPTED[slip]
    expected = Rig(compose(**{method: careful})).sums("torch", 8)
    for engine in ("fused", "torch"):
        sums = Rig(compose(**{method: careless})).sums(engine, 8)
        np.testing.assert_allclose(sums.costs, expected.costs, rtol=1e-12)
        np.testing.assert_allclose(sums.gradient, expected.gradient, rtol=1e-10)


def test_a_vector_is_never_taken_for_a_matrix():
    with pytest.raises(malgpro.InputError, match=r'shape \(2,\); expected \(2, d\).*noise="diagonal"'):
        Rig(compose(x0=[1.0, 1.0], noise="general"))


def test_float32_attributes_are_cast_in_a_copy():
    class WithMatrix(Portfolio):
        def drift(self, t, x, u):
            return self.matrices["drift"][0] @ (u * x)

    problem = WithMatrix()
    problem.matrices = {"drift": [torch.tensor([[0.125]])]}
    torch.testing.assert_close(Rig(problem).gradient("auto", 8), Rig(Portfolio(premium=0.125)).gradient("auto", 8))
    assert problem.matrices["drift"][0].dtype == torch.float32


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_a_changed_attribute_is_seen(engine):
    problem = Portfolio()
    Rig(problem).gradient(engine, 8)
    problem.volatility, problem.horizon, problem.x0 = 0.2, 2, [3]
    rig = Rig(problem, malgpro.AdSGD())
    assert rig.paths(1).states[0, 0] == 3
    torch.testing.assert_close(rig.gradient(engine, 8), rig.autograd(rig.paths(8).increments))
    problem.horizon = -1
    with pytest.raises(malgpro.InputError, match="horizon must be positive"):
        Rig(problem)
