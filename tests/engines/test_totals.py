"""Where the flow is the same on all paths, both engines take one sum of the adjoints backwards."""

import pytest
import torch

import malgpro
from malgpro.engines.runner import run
from tests.harness import Rig, assert_same_sums
from tests.problems import compose, tensor

MATRIX = torch.arange(25.0, dtype=torch.float64).sin().reshape(5, 5) / 3


def linear(**changes):
    """Linear dynamics that change with t, under costs that are far from quadratic."""
    methods = {
        "drift": lambda t, x, u: MATRIX @ x + t * x + u[0] * u[1],
        "running_cost": lambda t, x, u: (x * u[0]).cos().sum() + x[0] * x[1] ** 2 + u @ u,
        "terminal_cost": lambda x: x.exp().sum(),
    }
    return compose(**{"x0": [0.1, 0.2, 0.3, 0.4, 0.5], "control_dim": 2, **methods, **changes})


SUMMED = {
    "plain": linear(),
    "no terminal cost": linear(terminal_cost=None),
    "linear terminal cost": linear(terminal_cost=lambda x: x[0] - 2 * x[3]),
    "risk": linear(risk=malgpro.MeanVariance(0.5)),
    "constraints": linear(path_constraints=lambda t, x, u: x[:2] ** 2 - u, terminal_equalities=lambda x: x[:1].sin()),
    "random start": linear(x0=torch.distributions.Normal(torch.zeros(5), 0.2)),
}


def is_summed(rig, engine):
    return not engine.source.taped if engine.name == "fused" else engine.routines(rig.grid.dt, rig.grid.dt).summed


@pytest.mark.parametrize("name", ["fused", "torch"])
@pytest.mark.parametrize("case", SUMMED)
def test_a_shared_flow(case, name):
    rig = Rig(SUMMED[case])
    engine = rig.engine(name)
    assert is_summed(rig, engine)
    assert_same_sums(rig.sums(engine, 149), rig.sums("plain", 149))
    job = rig.job()._replace(by_lane=False)
    assert_same_sums(*(run(each, rig.sample(21), [job])[0] for each in (engine, rig.engine("plain"))))


def test_a_term_is_summed_in_parts_if_that_takes_less():
    """With 2 noises, z = H b would be 10 sums of products. The 5 adjoints and the 15 entries of H are at hand."""
    problem = linear(
        drift=lambda t, x, u: MATRIX @ x.sin() + u[0], diffusion=lambda t, x, u: MATRIX[:, :2] * u, noise="general"
    )
    rig = Rig(problem)
    engine = rig.engine("fused")
    assert engine.source.terms >= 20 and "#define CARRY 20\n" in engine.source.code
    assert_same_sums(rig.sums(engine, 21), rig.sums("plain", 21))


def test_the_second_derivative_is_summed_too():
    rig = Rig(linear(diffusion=lambda t, x, u: u[0] * tensor([1, 2, 3, 4, 5]) / 5))
    engine = rig.engine("fused")
    assert is_summed(rig, engine) and not rig.estimator.pathwise
    assert_same_sums(rig.sums(engine, 21), rig.sums("plain", 21))


def test_a_state_that_stands_still_or_forgets_its_past():
    problem = linear(
        drift=lambda t, x, u: torch.stack([0 * x[0], u[0] - 8 * x[1], x[0] + x[1], u[1], x[2]]),
        diffusion=lambda t, x, u: tensor([0, 0, 0.3, 0, 0.3]),
    )
    rig = Rig(problem)
    assert is_summed(rig, rig.engine("fused"))
    assert_same_sums(rig.sums("fused", 21), rig.sums("plain", 21))


@pytest.mark.parametrize("name", ["fused", "torch"])
@pytest.mark.parametrize(
    "change",
    [
        {"drift": lambda t, x, u: MATRIX @ x.sin() + u[0]},
        {"diffusion": lambda t, x, u: 0.3 * x},
        {
            "drift": lambda t, x, u: MATRIX @ x + u[0] * x
        },  # The flow is shared, but the adjoint meets x in the gradient.
    ],
)
def test_a_factor_that_differs_between_paths(change, name):
    rig = Rig(linear(**change), malgpro.AdSGD())
    engine = rig.engine(name)
    assert not is_summed(rig, engine)
    assert_same_sums(rig.sums(engine, 21), rig.sums("plain", 21))
