"""A kernel takes the cost's derivatives once for each state, if they are the same function at both ends of a step."""

import pytest
import torch

import malgpro
from malgpro.engines.algebra import along_paths
from malgpro.engines.fused.program import trace
from tests.harness import Rig, assert_engines_agree
from tests.problems import compose


def problem(cost, **changes):
    methods = {
        "drift": lambda t, x, u: torch.stack([x[0] * x[1] + u[0], -x[0]]),
        "diffusion": lambda t, x, u: 0.2 * u.expand(2),
        "terminal_cost": lambda x: x[0] ** 3,
    }
    return compose(x0=[0.3, 0.4], running_cost=cost, **{**methods, **changes})


@pytest.mark.parametrize("solver", [malgpro.MalGPro(), malgpro.AdSGD()], ids=type)
@pytest.mark.parametrize(
    ("cost", "times"),
    [
        (lambda t, x, u: (x[0] * x[1]).exp() + t * u @ u, 1),
        (lambda t, x, u: (1 + t) * (x[0] * x[1]).exp(), 2),
        (lambda t, x, u: (x[0] * x[1] * u[0]).exp(), 2),
    ],
)
def test_only_what_depends_on_the_state_alone_moves(cost, times, solver):
    rig = Rig(problem(cost), solver)
    assert sum(node.op == "exp" for node in along_paths(trace(rig.estimator).carry)) == times
    assert_engines_agree(rig)


@pytest.mark.parametrize(
    "changes",
    [
        {"risk": malgpro.Entropic(0.5)},
        {"path_constraints": lambda t, x, u: x[:1] ** 2},
        {"drift": lambda t, x, u: torch.stack([0 * x[0], x[0] * u[0]]), "diffusion": lambda t, x, u: 0 * x},
    ],
)
def test_with_weights_multipliers_and_a_state_that_stands_still(changes):
    assert_engines_agree(Rig(problem(lambda t, x, u: (x[0] * x[1]).exp(), **changes)))
