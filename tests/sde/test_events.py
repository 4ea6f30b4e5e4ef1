"""Jumps and walls: the law of a step, its order in dt, and its gradient."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.stats import foldnorm, norm, poisson

import malgpro
from malgpro.inspection.widths import first_smoothing
from malgpro.problems import Crash, Pricing, Ruin
from malgpro.sde.draws import Draws, DrawSample
from malgpro.sde.system import System
from tests.harness import Rig, assert_engines_agree
from tests.real_models import problem, queue, steered


def value(problem, u, steps, paths):
    return malgpro.Trainer(dt=problem.horizon / steps, extrapolate=False).evaluate(problem, u, paths)


def slope(problem, u, steps=20, paths=2**15, **settings):
    """∂J/∂u for a constant control."""
    gradient = malgpro.Trainer(batch_size=paths, **settings).gradient(problem, torch.full((steps, 1), u))
    return float(gradient.mean()) * problem.horizon


def difference(function, u):
    return (function(u + 1e-4) - function(u - 1e-4)) / 2e-4


def ruined(u, x0=0.5, sigma=0.5):
    """The chance that x0 + u t + σ w reaches 0 by t = 1."""
    return norm.cdf((-x0 - u) / sigma) + math.exp(-2 * u * x0 / sigma**2) * norm.cdf((u - x0) / sigma)


def ruin_only(**parts):
    costs = {"running_cost": lambda t, x, u: 0 * t, "exit_cost": lambda t, x: 1 + 0 * t}
    return steered(**{"x0": [0.5], "boundary": malgpro.Absorbing(0)} | costs | parts)


def arrivals(**parts):
    """A counter that fires at the rate u."""
    defaults = {
        "drift": lambda t, x, u: 0 * x,
        "jump_rate": lambda t, x, u: u,
        "jump": lambda t, x, u, z: x.new_ones(1, 1),
        "terminal_cost": lambda x: x[0] ** 2,
    }
    return problem(**defaults | parts)


def order(model, truth, steps):
    errors = [abs(value(model, [[0.0]], count, 2**17).objective - truth) for count in steps]
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


def test_absorption_is_of_first_order():
    """The logarithm of a geometric Brownian motion has a constant drift."""
    geometric = ruin_only(x0=[1.0], diffusion=lambda t, x, u: x, boundary=malgpro.Absorbing(0.4))
    assert order(geometric, ruined(-0.5, -math.log(0.4), 1.0), (12, 24, 48)) == pytest.approx(1, abs=0.25)


def test_reflection_is_of_first_order():
    """An Ornstein-Uhlenbeck process that is reflected at its centre is the absolute value of a free one."""
    mean, deviation = 0.5 / math.e, math.sqrt((1 - math.exp(-2)) / 2)
    truth = foldnorm.mean(mean / deviation, scale=deviation)
    assert order(queue(drift=lambda t, x, u: u - x), truth, (4, 8, 16)) == pytest.approx(1, abs=0.25)


def test_the_figures_of_a_fixed_control():
    for model, u, truth in ((Ruin(), 0.0, 0.317311), (Ruin(), 0.5, 0.209730), (queue(), 0.0, 0.895593)):
        assert value(model, [[u]], 10, 2**18).objective == pytest.approx(truth, abs=0.002)  # Four standard errors.


def test_the_gradient_of_absorption():
    assert slope(ruin_only(), 0.3, paths=2**16) == pytest.approx(difference(ruined, 0.3), rel=0.02)


def test_the_gradient_of_absorption_under_a_risk_measure():
    truth = difference(lambda u: ruined(u) + 2 * ruined(u) * (1 - ruined(u)), 0.3)
    found = slope(ruin_only(risk=malgpro.MeanVariance(2)), 0.3, paths=2**18, extrapolate=False)
    assert found == pytest.approx(truth, abs=0.12)  # Three standard errors. The mean's part is under half of it.


def test_the_cost_at_a_wall_and_its_gradient():
    """By Itô's formula x_T = x_0 + u + σ w + the amount pushed, so charging for it is charging for x_T − x_0 − u."""
    charged = queue(boundary=malgpro.Reflecting(0, cost=3), terminal_cost=lambda x: 0 * x[0])
    plain = queue(terminal_cost=lambda x: 3 * x[0])
    assert value(charged, [[-0.4]], 20, 2**14).objective == pytest.approx(
        value(plain, [[-0.4]], 20, 2**14).objective - 3 * (0.5 - 0.4)
    )
    differenced = (value(plain, [[-0.39]], 20, 2**14).objective - value(plain, [[-0.41]], 20, 2**14).objective) / 0.02
    assert slope(charged, -0.4) == pytest.approx(differenced - 3, rel=0.02)


def test_an_absorbed_path_stops_and_keeps_its_constraints():
    fenced = ruin_only(terminal_constraints=lambda x: (x <= 0).double(), terminal_cost=lambda x: x[0].log())
    found = value(fenced, [[0.0]], 20, 2**16)
    stopped = found.states[..., 0] == 0
    assert stopped.equal(stopped.cummax(1).values)
    assert found.violation == pytest.approx(ruined(0), abs=0.005)


def test_the_exit_point_follows_a_correlated_component():
    """The second component is twice the first, so it is 0 at the exit, on any grid."""
    twin = problem(
        x0=[0.5, 1.0],
        noise="general",
        drift=lambda t, x, u: 0 * x,
        diffusion=lambda t, x, u: x.new_tensor([[1.0], [2.0]]),
        exit_cost=lambda t, x: 1 + x[1].abs(),
        boundary=malgpro.Absorbing([0, None]),
    )
    assert value(twin, [[0.0]], 5, 2**10).costs.max() == pytest.approx(1)


@pytest.mark.parametrize("stratified", [False, True])
def test_a_coarse_step_fires_with_its_fine_steps(stratified):
    draws = Draws(0, 1)
    noise = DrawSample(draws, 2, 2**13, 0, 0, stratified).appended(np.zeros((2**13, 2, 0, 8), np.float32), range(2**13))
    fine = torch.from_numpy(noise).permute(1, 2, 0, 3).flatten(2).double()
    (first, _), (second, _), (uniform, z) = (draws.events(part) for part in (*fine, fine.sum(0) / math.sqrt(2)))
    assert float((uniform < 0.3).double().mean()) == pytest.approx(0.3, abs=0.006)
    assert float(z[uniform < 0.3].std()) == pytest.approx(1, abs=0.02)
    assert ((uniform < 0.02) != (first.minimum(second) < 0.01)).double().mean() < 0.001


def test_the_number_of_jumps_is_poisson():
    found = malgpro.Trainer(dt=0.02).evaluate(arrivals(terminal_cost=lambda x: (x[0] > 3).double()), [[3.0]], 2**16)
    assert found.objective == pytest.approx(poisson.sf(3, 3), abs=4 * found.objective_stderr)


def test_two_sources_cannot_both_take_the_last_item():
    both = arrivals(x0=[1.0], jump_rate=lambda t, x, u: 5 * x.expand(2), jump=lambda t, x, u, z: -x.new_ones(1, 2))
    assert value(both, [[0.0]], 10, 1000).states.min() == 0


@pytest.mark.parametrize("solver", [malgpro.MalGPro(), malgpro.AdSGD()], ids=["malgpro", "adsgd"])
def test_the_gradient_of_a_jump_s_size(solver):
    z, weights = np.polynomial.hermite_e.hermegauss(20)

    def growth(u):
        return 0.12 * u - 0.02 * u**2 + 0.5 * weights @ np.log1p(u * np.expm1(0.1 * z - 0.2)) / weights.sum()

    assert slope(Crash(), 0.9, solver=solver) == pytest.approx(difference(growth, 0.9), rel=0.02)


@pytest.mark.parametrize(
    ("parts", "u", "truth"),
    [
        ({}, 2.0, 5.0),  # E N² = u + u².
        ({"terminal_cost": lambda x: 1e6 + x[0]}, 2.0, 1.0),  # Only a baseline makes this one visible.
        ({"terminal_cost": lambda x: x[0], "risk": malgpro.MeanVariance(0.5)}, 2.0, 1.5),
        ({"terminal_cost": lambda x: x[0], "constraint": malgpro.Box(0, 1)}, 0.0, 1.0),  # No path jumps here.
    ],
    ids=["mean", "offset", "risk", "zero"],
)
def test_the_gradient_of_a_rate(parts, u, truth):
    assert slope(arrivals(**parts), u) == pytest.approx(truth, rel=0.04)


def test_the_engines_agree_on_everything_at_once():
    rig = Rig(
        steered(
            x0=[0.5],
            jump_rate=lambda t, x, u: (1 + u * x).exp().clamp(max=5),
            jump=lambda t, x, u, z: (u * z)[:, None],
            terminal_cost=lambda x: (x[0] > 0.7).double(),
            path_constraints=lambda t, x, u: x * u,
            control_bounds=lambda t, x: (None, x.exp() / 3),
            boundary=malgpro.Absorbing(-0.5, 1.5),
            risk=malgpro.Entropic(0.5),
        )
    )
    rig.model = rig.model.smoothed(first_smoothing(rig.system, rig.paths(64)))
    rig.system = System(rig.model)
    rig.estimator = malgpro.AdSGD()._bind(rig.system, None, 0)
    assert_engines_agree(rig, 32, "sobol", 1e-9)


def test_a_high_rate_refines_the_default_grid():
    found = malgpro.Trainer().evaluate(arrivals(jump_rate=lambda t, x, u: 150 + u), [[0.0]], 256)
    assert found.objective == pytest.approx(150 + 150**2, rel=0.03)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: malgpro.Trainer().evaluate(arrivals(), [[-1.0]], 64), r"jump_rate gave \(-1\).*cannot be negative"),
        (lambda: malgpro.solve(Pricing(), dt=0.1), r"reaches 20, which is too high for dt=0\.1.*Use dt=0\.01"),
        (lambda: Ruin(x0=-1), "outside the boundary"),
        (lambda: malgpro.solve(queue(x0=torch.distributions.Normal(0.5, 1))), "outside the boundary"),
        (lambda: malgpro.Reflecting(1, 0), "low must be below high"),
        (lambda: queue(boundary=malgpro.Reflecting([0, 0])), "has 2 components"),
        (lambda: malgpro.solve(queue(exit_cost=lambda t, x: t)), "exit_cost would be ignored"),
        (lambda: malgpro.solve(steered(jump_rate=lambda t, x, u: u)), "needs both jump_rate"),
        (lambda: malgpro.solve(arrivals(jump=lambda t, x, u, z: x.new_ones(2, 3))), r"expected \(1, 1\)"),
        (lambda: malgpro.solve(Crash(), solver=malgpro.AdGPro(), dt=0.5), "AdGPro does not support jumps"),
        (lambda: malgpro.solve(Ruin(), solver=malgpro.AdGPro(), dt=0.5), "AdGPro does not support boundaries"),
    ],
)
def test_errors(attempt, message):
    with pytest.raises(malgpro.InputError, match=message):
        attempt()


@pytest.mark.slow
def test_a_limit_on_the_chance_of_ruin():
    limited = steered(x0=[0.5], boundary=malgpro.Absorbing(0), terminal_constraints=lambda x: (x <= 0).double() - 0.1)
    result = malgpro.solve(limited, dt=0.5, tolerance=0.05)
    assert result.converged
    assert result.violation < 0.01
    assert result.objective < brentq(lambda u: ruined(u) - 0.1, 0, 1) ** 2 / 2  # A constant control does worse.
