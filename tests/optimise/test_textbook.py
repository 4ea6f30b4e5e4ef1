"""Problems with no noise and with closed forms, whose optima lie beside poles, on kinks or in odd units."""

import math

import pytest
import torch

import malgpro
from malgpro import Box, Budget, Simplex
from tests.problems import tensor
from tests.real_models import problem


def calm(**parts):
    return problem(**{"drift": lambda t, x, u: -u[:1], "diffusion": lambda t, x, u: 0 * x} | parts)


def cake(utility, discount, size=1.0, **parts):
    """Eat at the rate u for ten years."""
    parts = parts or {"constraint": Box(0), "terminal_constraints": lambda x: -x}
    return calm(
        x0=[size],
        horizon=10.0,
        sense="max",
        running_cost=lambda t, x, u: torch.exp(-discount * t) * utility(u[0] / size),
        **parts,
    )


def annuity(rate):
    return -math.expm1(-10 * rate) / rate


def fuel(horizon):
    return calm(
        x0=[1.0, 0.0],
        horizon=horizon,
        constraint=Box(-1, 1),
        drift=lambda t, x, u: torch.cat([x[1:], u]),
        running_cost=lambda t, x, u: u[0].abs(),
        terminal_equalities=lambda x: x,
    )


def bryson_denham(unit):
    return calm(
        x0=[0.0, 1.0],
        drift=lambda t, x, u: torch.cat([x[1:], u / unit]),
        running_cost=lambda t, x, u: (u[0] / unit) ** 2 / 2,
        path_constraints=lambda t, x, u: x[:1] - 1 / 9,
        terminal_equalities=lambda x: x + tensor([0, 1]),
    )


LOG_CAKE = -annuity(0.2) * math.log(annuity(0.2)) - (1 - 3 * math.exp(-2)) / 0.2
CASES = {
    "roots under a budget": (cake(torch.sqrt, 0.4, constraint=Budget(1.0, low=0)), annuity(0.8) ** 0.5),
    "roots under a constraint": (cake(torch.sqrt, 0.2, 10.0), annuity(0.4) ** 0.5),
    "logarithms of a small cake": (cake(torch.log, 0.2, 0.01), LOG_CAKE),
    "entropy": (
        calm(constraint=Budget(1.0, low=0), running_cost=lambda t, x, u: u[0] * (u[0].log() + 5 * t)),
        -math.log(-math.expm1(-5) / 5),
    ),
    "roots on the simplex": (
        calm(control_dim=3, constraint=Simplex(), running_cost=lambda t, x, u: -tensor([1, 3, 5]) @ u.sqrt()),
        -(35**0.5),
    ),
    "least fuel": (fuel(3.0), 3 - 5**0.5),
    "least fuel with time to spare": (fuel(6.0), 6 - 32**0.5),
    "Bryson and Denham": (bryson_denham(1.0), 4.0),
    "the same in large units": (bryson_denham(1e4), 4.0),
}


@pytest.mark.parametrize("name", CASES)
def test_the_default_fit_is_right(name):
    case, best = CASES[name]
    result = malgpro.solve(case)
    assert result.converged and result.objective == pytest.approx(best, rel=1e-3)


def test_a_plan_crosses_kinks_to_meet_its_constraints():
    controller = malgpro.RecedingHorizon(fuel(3.0), interpolation="constant")
    controller(0.0, [1.0, 0.0])
    assert controller.converged and malgpro.Trainer().evaluate(fuel(3.0), controller.plan, paths=64).violation < 1e-3


def test_a_programme_that_is_not_solved_never_passes_for_convergence(monkeypatch):
    monkeypatch.setattr("malgpro.optimise.sqp.programme._ITERATIONS", 1)
    with pytest.warns(malgpro.MalgproWarning, match="did not converge"):
        assert malgpro.solve(CASES["entropy"][0], max_iterations=200).errors.total is None
