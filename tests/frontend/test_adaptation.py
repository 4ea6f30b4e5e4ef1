"""Model code as people type it gives, on the compiled engine, what its careful form gives."""

import functools

import numpy as np
import pytest
import torch
from torch import nn

import malgpro
from malgpro.engines.graph import Tier
from malgpro.frontend.adaptation import Adapted
from malgpro.sde.schemes import SCHEMES
from tests.harness import Rig, assert_same_sums
from tests.problems import compose

pytestmark = pytest.mark.filterwarnings("ignore:__array__ implementation")

ARRAY = np.array([[0.0, 1.0], [-0.5, -0.25]])
FLOAT32, FLOAT64 = torch.tensor(ARRAY, dtype=torch.float32), torch.tensor(ARRAY)
HOURS = torch.linspace(1, 2, 4)
LAYER = nn.Linear(2, 2, bias=False)
LAYER.weight.data = FLOAT32
NETWORK = nn.Sequential(LAYER, nn.Dropout(0.5))


def linear(t, x, u):
    return FLOAT64 @ x + u


def spring(t, x, u):
    return torch.stack([x[1], u[0] - x[0] ** 3 - torch.sin(x[0])])


def potential(q):
    return (q**4 / 4 - torch.cos(q)).sum()


def filled(t, x, u):
    d = torch.zeros(2)
    d[0] = x[1]
    d[1] = u[0] - torch.sin(x[0])
    d[1] -= x[0] ** 3
    return d


def filled_and_read(t, x, u):
    d = torch.empty_like(x)
    d[0] = x[0]
    d[1] = u[0] - d[0] ** 3 - torch.sin(d[0])
    d[0] = x[1]
    return d


def filled_matrix(t, x, u):
    matrix = FLOAT32.clone()
    matrix[1, 0], matrix[1, 1] = -(x[0] ** 2), 0
    return matrix @ x + torch.tensor([0, u - x[0].sin()])


def by_func_grad(t, x, u):
    return torch.cat([x[1:], u - torch.func.grad(potential)(x[:1])])


def by_autograd(t, x, u):
    q = x[:1].detach().clone().requires_grad_(True)
    (force,) = torch.autograd.grad(potential(q), q)
    return torch.cat([x[1:], u - force])


def by_autograd_of_the_argument(t, x, u):
    with torch.enable_grad():
        x.requires_grad = True
        slope = torch.autograd.grad(potential(x[0]) + x[1] ** 2 / 2, x, create_graph=True)[0]
    return [slope[1], u[0] - slope[0]]


def by_new_variable(t, x, u):
    q = torch.tensor([x[0]], requires_grad=True)
    return [x[1], u - torch.autograd.grad(potential(q), q)[0]]


def by_jacobian(t, x, u):
    return torch.stack([x[1], u[0] - torch.autograd.functional.jacobian(potential, x[0])])


DRIFTS = {
    "a float32 matrix": (lambda t, x, u: FLOAT32 @ x + u, linear),
    "an array": (lambda t, x, u: ARRAY @ x + u, linear),
    "an array on the right": (lambda t, x, u: x @ ARRAY.T + np.ones(2) * u, linear),
    "np.dot": (lambda t, x, u: np.dot(ARRAY, x) + u, linear),
    "an integer matrix": (lambda t, x, u: torch.tensor([[0, 4], [-2, -1]]) @ x / 4 + u, linear),
    "a network in training mode": (lambda t, x, u: NETWORK(x.float()) + u, linear),
    "a list": (lambda t, x, u: [x[1], u[0] - x[0] ** 3 - torch.sin(x[0])], spring),
    "a tuple with u whole": (lambda t, x, u: (x[1], u - x[0] ** 3 - np.sin(x[0])), spring),
    "torch.tensor": (lambda t, x, u: torch.tensor([x[1], u[0] - x[0] ** 3 - torch.sin(x[0])]), spring),
    "a matrix of terms": (lambda t, x, u: x.new_tensor([[0, x[1] ** 0], [-0.5, -0.25]]) @ x + u, linear),
    "a column": (lambda t, x, u: linear(t, x, u)[:, None], linear),
    **{form.__name__: (form, spring) for form in (filled, filled_and_read, filled_matrix)},
    **{form.__name__: (form, spring) for form in (by_func_grad, by_autograd, by_autograd_of_the_argument)},
    **{form.__name__: (form, spring) for form in (by_new_variable, by_jacobian)},
    "np.where in t": (
        lambda t, x, u: np.where(t < 0.5, ARRAY[0], ARRAY[1]) * x + np.where(t < 0.5, 0.1, 0.3) * u,
        lambda t, x, u: FLOAT64[(t >= 0.5).long()[None]][0] * x + (0.1 + 0.2 * (t >= 0.5).double()) * u,
    ),
    "an array times a truth or a count": (
        lambda t, x, u: ARRAY[1] * (t < 0.5) * x + ARRAY[1] * (4 * t).long() + u,
        lambda t, x, u: FLOAT64[1] * (t < 0.5) * x + FLOAT64[1] * (4 * t).long() + u,
    ),
    "a share of an integer": (
        lambda t, x, u: FLOAT32 @ x + u * ((4 * t).long() / 10 > 0.3) + ((4 * t).long() / 10 > 0.1),
        lambda t, x, u: linear(t, x, u * (t > 0.8)) + (t > 0.3),
    ),
    "a table in t": (
        lambda t, x, u: HOURS[(4 * t).long()] * linear(t, x, u),
        lambda t, x, u: HOURS.double()[(4 * t).long().clamp(max=3)[None]] * linear(t, x, u),
    ),
}


def rig(drift, scheme="euler"):
    """The noise is controlled, so that second derivatives are compared too."""
    problem = compose(x0=[0.5, -0.3], drift=drift, diffusion=lambda t, x, u: u * torch.cos(x))
    return Rig(problem, steps=4, scheme=SCHEMES[scheme])


@functools.cache
def expected_sums(drift, scheme="euler"):
    return rig(drift, scheme).sums("plain", 8)


@pytest.mark.parametrize("form", DRIFTS)
def test_a_drift_as_typed_compiles_with_every_derivative(form):
    typed, careful = DRIFTS[form]
    engine = (ours := rig(typed)).engine("torch")  # It replays the graph that C is made from, without the wait.
    assert not any(node.op == "call" and node.tier == Tier.PATH for node in engine.rendering.program.graph.nodes)
    assert_same_sums(ours.sums(engine, 8), expected_sums(careful))


@pytest.mark.parametrize("form", ["filled_and_read", "by_autograd"])
def test_the_implicit_scheme_differentiates_it_too(form):
    typed, careful = DRIFTS[form]
    assert_same_sums(rig(typed, "implicit").sums("torch", 8), expected_sums(careful, "implicit"))


@pytest.mark.parametrize(
    ("x0", "noise", "typed", "expected"),
    [
        ([1.0], "general", 0.1, [[0.1]]),
        ([1.0], "general", [0.1, 0.2], [[0.1, 0.2]]),
        ([1.0, 1.0], "diagonal", 0.1, [0.1, 0.1]),
        ([1.0, 1.0], "general", 0, [[0.0], [0.0]]),
        ([1.0, 1.0], "general", np.array([[0.1], [1]]), [[0.1], [1.0]]),
    ],
)
def test_a_constant_diffusion_gets_the_only_shape_it_can_mean(x0, noise, typed, expected):
    model = Rig(compose(x0=x0, noise=noise, diffusion=lambda t, x, u: typed)).model
    assert model.call("diffusion", model.tensor(0.0), model.start, model.rest).tolist() == expected


def test_a_number_for_several_states_could_be_one_noise_or_several():
    with pytest.raises(malgpro.InputError, match=r'noise="diagonal".*one shared noise'):
        Rig(compose(x0=[1.0, 1.0], noise="general", diffusion=lambda t, x, u: 0.1))


def test_an_array_attribute_can_be_looked_up_and_is_left_alone():
    problem = compose(running_cost=None, terminal_cost=lambda x: x**2)
    type(problem).drift = lambda self, t, x, u: self.gains.dot(u.repeat(2))[0] * self.gains[0, (t > 0.5).long()]
    problem.gains = ARRAY
    careful = compose(drift=lambda t, x, u: u * (t > 0.5), running_cost=None, terminal_cost=lambda x: x[0] ** 2)
    assert_same_sums(Rig(problem).sums("fused", 8), Rig(careful).sums("plain", 8))
    assert problem.gains is ARRAY
    assert "drift" not in vars(problem)


def test_the_implicit_scheme_takes_a_lookup_by_the_state():
    typed = rig(lambda t, x, u: FLOAT64[1][(x[1] > 0).long()] * x + u, "implicit")
    careful = rig(lambda t, x, u: torch.where(x[1] > 0, -0.25, -0.5) * x + u, "implicit")
    assert_same_sums(typed.sums("torch", 8), careful.sums("plain", 8))


def test_the_horizon_is_moved_only_for_a_table():
    model = rig(lambda t, x, u: by_autograd(t, x, u) * (t >= 1)).model
    assert model.call("drift", model.tensor(1.0), model.start, model.rest)[0] == -0.3


def test_code_that_needs_no_help_gets_none():
    assert not any(isinstance(value, Adapted) for value in vars(rig(spring).model.problem).values())
