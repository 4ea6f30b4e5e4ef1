"""A value on a lattice falls on the side of a threshold that it does in PyTorch."""

import math

import pytest
import torch
from scipy.stats import poisson

import malgpro
from malgpro.controls.policies import ModulePolicy
from malgpro.solvers.malgpro import Malliavin
from tests.harness import Rig, assert_engines_agree
from tests.problems import compose

TERMS = [
    lambda k: k / 10 > 0.3,
    lambda k: k * 0.1 - 0.5 > 0,
    lambda k: (k / 49 * 49).floor(),
    lambda k: k.long() / 10 >= 0.3,
    lambda k: k.long() * 0.1 > 0.3,
    lambda k: torch.stack([k, k, k]).mean() / 10 == 0.3,
    lambda k: torch.log10(100 * (k + 1)).floor(),
    lambda k: torch.log2(k + 1).floor() + torch.exp2(k).ceil(),
    lambda k: torch.div(k / 10, 0.1, rounding_mode="floor"),
    lambda k: torch.div(-k, 0.2, rounding_mode="floor"),
    lambda k: (k / 10) % 0.1 + (k % -0.2) + (-k).fmod(0.2),
    lambda k: (k + 0.49999999999999994).round() + (k / 2).round(),
]


@pytest.mark.parametrize("of", ["a count", "the time"])
def test_terms_on_a_lattice(of):
    def terms(t, x, u):
        k = x[0] if of == "a count" else (10 * t).round()
        return torch.stack([term(k).double() for term in TERMS])

    counting = {"drift": lambda t, x, u: 10 + 0 * x, "diffusion": lambda t, x, u: 0 * x}
    assert_engines_agree(Rig(compose(x0=[0.0], path_constraints=terms, **counting), steps=10), 8, tolerance=1e-14)


def test_the_way_back_meets_the_same_side():
    """Mal-GPro calls the model again there, for its second derivatives."""
    problem = compose(
        x0=[0.5, 3.0],
        drift=lambda t, x, u: 0 * x,
        diffusion=lambda t, x, u: torch.stack([u[0] * (1 + (x[1] / 10 > 0.3)), 0 * t]),
        running_cost=lambda t, x, u: x[0] ** 2 * (1 + (x[1] / 10 > 0.3)),
    )
    rig = Rig(problem, steps=2)
    rig.estimator = Malliavin(rig.system)
    assert_engines_agree(rig, 8)


def test_a_state_that_a_comparison_reads_is_rounded_as_in_pytorch():
    problem = compose(
        x0=[3.0],
        drift=lambda t, x, u: x / 10 - x,
        diffusion=lambda t, x, u: 0 * x,
        running_cost=None,
        terminal_cost=lambda x: (x[0] > 3 + (3 / 10 - 3)).double() + 1,
    )
    assert Rig(problem, steps=1).sums("fused", 1).costs[0, 0] == 1


def test_a_tenth_of_a_poisson_count():
    jumps = {"jump_rate": lambda t, x, u: 3 + 0 * x, "jump": lambda t, x, u, z: x.new_ones(1, 1), "diffusion": None}
    costs = {"running_cost": None, "terminal_cost": lambda x: (x[0] / 10 > 0.3).double()}
    problem = compose(x0=[0.0], drift=lambda t, x, u: 0 * u, **jumps, **costs)
    found = malgpro.Trainer(engine="fused").evaluate(problem, [[0.0]], paths=4096)
    assert found.objective == pytest.approx(poisson.sf(3, 3), abs=4 * found.objective_stderr + 0.005)


class Squashed(torch.nn.Module):
    def __init__(self, squash):
        super().__init__()
        self.first, self.last, self.squash = torch.nn.Linear(1, 32), torch.nn.Linear(32, 1), squash
        for layer, weight in ((self.first, 1.0), (self.last, 0.5)):
            torch.nn.init.constant_(layer.weight, weight)
            torch.nn.init.zeros_(layer.bias)

    def forward(self, t, x):
        return self.squash(self.last(self.first(x).tanh()))


@pytest.mark.parametrize(
    ("squash", "cost"),
    [
        (torch.tanh, lambda u: -torch.log(1 - u**2)),
        (lambda y: y.clamp(-0.1, 0.1), lambda u: (0.1 - u) * 1e6 + 1),
    ],
    ids=["tanh", "clip"],
)
def test_what_follows_the_last_layer_of_a_network_is_not_rounded_to_float32(squash, cost):
    problem = compose(
        x0=[math.atanh(0.6)], diffusion=lambda t, x, u: 0.01 + 0 * x, running_cost=lambda t, x, u: cost(u[0])
    )
    rig = Rig(problem, malgpro.AdSGD(), ModulePolicy(Squashed(squash).double(), None), steps=2)
    rig.grid = rig.grid._replace(horizon=0.1)
    assert rig.engine("fused").rendering.precision == torch.float32
    assert rig.sums("fused", 8).costs == pytest.approx(rig.sums("plain", 8).costs, rel=1e-5)
