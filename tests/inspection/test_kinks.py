import pytest
import torch
from torch.nn import functional as F

import malgpro
from malgpro.inspection.kinks import find_discontinuity, find_kink, needs_probing
from tests.harness import Rig
from tests.problems import Everything, compose

DISCONTINUITIES = {
    "indicator": lambda v: (v > 0.4).double(),
    "where": lambda v: torch.where(v > 0.4, v, 0),
    "sign": lambda v: (v - 0.4).sign(),
    "floor": lambda v: (5 * v).floor(),
    "cast": lambda v: (5 * v).long() * v,
    "small beside a large smooth term": lambda v: 100 * v**2 + 0.1 * (v > 0.4),
    "in tiny units": lambda v: 1e-12 * (v > 0.4).double(),
}
KINKS = {
    "abs": lambda v: (v - 0.4).abs(),
    "relu": lambda v: F.relu(v - 0.4),
    "clamp": lambda v: v.clamp(0.2, 0.4),
    "continuous where": lambda v: torch.where(v > 0.4, v - 0.4, 0),
    "continuous mask": lambda v: (v > 0.4) * (v - 0.4),
    "root of a square": lambda v: ((v - 0.4) ** 2).sqrt(),
    "power of a square": lambda v: ((v - 0.4) ** 2) ** 0.5,
    "steep ramp": lambda v: (1e3 * (v - 0.4)).clamp(0, 1),
    "square root of a ramp": lambda v: (v - 0.4).clamp(min=1e-12).sqrt(),
}
SMOOTH = {
    "root": lambda v: (1 + v**2).sqrt(),
    "softplus": F.softplus,
    "steep sigmoid": lambda v: torch.sigmoid(100 * (v - 0.4)),
    "matrix product": lambda v: (v @ v[:, None]) * v,
}


def controlled(**methods):
    return Rig(compose(diffusion=lambda t, x, u: u, **methods))


@pytest.mark.parametrize("argument", ["x", "u"])
@pytest.mark.parametrize("name", [*DISCONTINUITIES, *KINKS, *SMOOTH])
def test_discontinuities_and_only_those_are_found(name, argument):
    function = {**DISCONTINUITIES, **KINKS, **SMOOTH}[name]
    rig = controlled(running_cost=lambda t, x, u: function(x if argument == "x" else u).sum())
    message = find_discontinuity(rig.system, rig.paths(64), argument, 1)
    assert (message is not None) == (name in DISCONTINUITIES)
    if name in DISCONTINUITIES:
        assert needs_probing(rig.system)
        assert message.startswith(f"Composed.running_cost has a discontinuity in {argument}")
        assert "sigmoid" in message


def test_a_fit_refuses_a_discontinuity_that_it_cannot_smooth():
    with pytest.raises(malgpro.InputError, match=r"Composed\.terminal_cost has a discontinuity"):
        malgpro.solve(compose(terminal_cost=lambda x: (5 * x[0]).floor()))
    with pytest.raises(malgpro.InputError, match=r"Composed\.drift has a discontinuity.*in costs, constraints"):
        malgpro.solve(compose(drift=lambda t, x, u: u + (x > 0.6)))


def test_a_discontinuity_beyond_the_paths_is_found_with_more_reach():
    rig = controlled(terminal_cost=lambda x: (x[0] > 8).double())
    assert find_discontinuity(rig.system, rig.paths(64), "x", 1) is None
    assert "terminal_cost" in find_discontinuity(rig.system, rig.paths(64), "x", 30)


@pytest.mark.parametrize("method", ["drift", "diffusion", "path_constraints"])
@pytest.mark.parametrize("name", [*KINKS, *SMOOTH])
def test_kinks_and_only_kinks_are_found(name, method):
    function = {**KINKS, **SMOOTH}[name]
    rig = Rig(compose(**{"diffusion": lambda t, x, u: u, method: lambda t, x, u: u + function(x) / 10}))
    assert find_kink(rig.system, rig.paths(64)) == (f"Composed.{method}" if name in KINKS else None)


def test_a_switch_in_time_is_harmless():
    rig = controlled(running_cost=lambda t, x, u: torch.where(t < 0.5, 1, 2) * (x @ x))
    assert find_kink(rig.system, rig.paths(64)) is None
    assert not needs_probing(rig.system)


def test_a_kink_in_the_control_matters_only_under_feedback():
    problem = compose(diffusion=lambda t, x, u: u, running_cost=lambda t, x, u: u.abs().sum() + x @ x)
    assert Rig(problem).estimator.note is None
    assert "running_cost has a kink" in Rig(problem, policy=malgpro.LinearFeedback(problem)).estimator.note


def test_the_projection_of_a_policy_is_a_kink():
    problem = Everything(constraint=malgpro.Box(0, 1))
    assert "The policy has a kink" in Rig(problem, policy=malgpro.LinearFeedback(problem)).estimator.note
