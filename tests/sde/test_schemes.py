"""Orders, stability and gradients of the schemes."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import malgpro
from malgpro.inspection.stiffness import find_stiffness
from malgpro.sde.schemes import SCHEMES
from malgpro.solvers.malgpro import Malliavin
from tests.harness import Rig, assert_engines_agree


def problem(drift, x0, diffusion=lambda t, x, u: 0 * x):
    made = malgpro.Problem(x0=x0, horizon=1.0, control_dim=1, noise="diagonal")
    made.drift, made.diffusion, made.terminal_cost = drift, diffusion, lambda x: (x**2).sum()
    return made


def pendulum(t, x, u):
    return torch.stack([x[1], u[0] - 3 * torch.sin(x[0]) + torch.cos(2 * t)])


def rod(t, x, u):
    padded = torch.cat([u, x, x.new_zeros(1)])
    return (padded[:-2] - 2 * x + padded[2:]) * (len(x) + 1) ** 2


def rig(drift, x0, scheme, steps, **keywords):
    return Rig(problem(drift, x0, **keywords), steps=steps, rows=torch.ones(steps, 1).double(), scheme=SCHEMES[scheme])


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("implicit", 1), ("rk4", 4)])
def test_order_without_noise(scheme, order):
    def field(t, x):
        return [x[1], 1 - 3 * math.sin(x[0]) + math.cos(2 * t)]

    exact = solve_ivp(field, (0, 1), [2, 0], rtol=1e-12, atol=1e-12).y[:, -1]
    ends = [rig(pendulum, [2.0, 0.0], scheme, steps).paths(1).states[0, -1].numpy() for steps in (8, 16)]
    coarse, fine = (np.linalg.norm(end - exact) for end in ends)
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize(
    ("scheme", "additive", "order"),
    [("implicit", True, 1), ("implicit", False, 1), ("rk4", True, 2), ("rk4", False, 1)],
)
def test_weak_order_with_ito_noise(scheme, additive, order):
    """dx = −x dt + (1 or x) dw. A step is linear in x and in ΔW, so two points give its second moment exactly."""
    model = rig(lambda t, x, u: -x, [1.0], scheme, 1, diffusion=lambda t, x, u: x**0 if additive else x).model
    exact = (1 + math.exp(-2)) / 2 if additive else math.exp(-1)

    def error(steps):
        dt, x = model.tensor(1 / steps), model.tensor([1.0])
        for _ in range(steps):
            x = (
                sum(model.scheme.step(model, dt, dt, x, x, sign * dt.sqrt()[None]) ** 2 for sign in (1, -1)) / 2
            ).sqrt()
        return abs(float(x) ** 2 - exact)

    assert math.log2(error(16) / error(32)) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("scheme", ["rk4", "implicit"])
def test_malgpro_gives_the_derivative_of_the_mean_cost(scheme):
    def diffusion(t, x, u):
        return torch.stack([u[0] * (0.6 + 0.3 * torch.cos(x[0])), 0 * t])

    noisy = rig(pendulum, [2.0, 0.0], scheme, 3, diffusion=diffusion)
    assert isinstance(noisy.estimator, Malliavin)
    assert_engines_agree(noisy)
    points, weights = (torch.from_numpy(part) for part in np.polynomial.hermite_e.hermegauss(24))
    rows, dt = noisy.coefficients.clone().requires_grad_(), noisy.model.tensor(1 / 3)

    def cost(normals):
        x = noisy.model.start
        for j, normal in enumerate(normals):
            x = SCHEMES[scheme].step(noisy.model, j * dt, dt, x, rows[j], normal * dt.sqrt())
        return x.square().sum()

    costs = torch.vmap(cost)(torch.cartesian_prod(*[points] * 3))
    mean = costs @ torch.cartesian_prod(*[weights / weights.sum()] * 3).prod(1)
    lanes = noisy.sums("fused", 2**15, "sobol").gradient[:, 0] / 2**12
    error = np.abs(lanes.mean(1) - torch.autograd.grad(mean, rows)[0].numpy().ravel())
    assert (error < 5 * lanes.std(1, ddof=1) / math.sqrt(8)).all()
    assert error.max() < 2e-3


@pytest.mark.parametrize("reaction", [0, 1])
def test_the_implicit_scheme_compiles_for_a_rod(reaction):
    def drift(t, x, u):
        return rod(t, x, u) - x**3 if reaction else rod(t, x, u)

    heated = rig(drift, [0.0] * 9, "implicit", 10)
    assert_engines_agree(heated)
    calls = [node for node in heated.engine("fused").rendering.program.graph.nodes if node.op == "call"]
    assert len(calls) == 1 - reaction  # A constant Jacobian is inverted once, for both ways.
    if not reaction:
        torch.testing.assert_close(
            heated.paths(1).states[0, -1], torch.linspace(0.9, 0.1, 9).double(), atol=2e-3, rtol=0
        )


def test_a_mass_matrix_that_needs_pivoting_compiles():
    def drift(t, x, u):
        mass = torch.stack([0 * x[0], 2 + torch.cos(x[0]), 1 + x[1] ** 2, u[0]]).view(2, 2)
        return torch.linalg.solve(mass, torch.sin(x)) + torch.linalg.inv(mass)[0]

    assert_engines_agree(rig(drift, [1.0, 0.5], "euler", 4, diffusion=lambda t, x, u: 0.1 * u * x))


@pytest.mark.parametrize(
    ("drift", "x0", "scheme", "steps", "rate"),
    [
        (rod, [0.0] * 9, "euler", 100, -400 * math.sin(0.45 * math.pi) ** 2),
        (rod, [0.0] * 9, "euler", 200, None),
        (rod, [0.0] * 9, "rk4", 150, None),
        (rod, [0.0] * 9, "implicit", 10, None),
        (lambda t, x, u: torch.where(t > 0.5, -500, -1) * x, [1.0], "rk4", 100, -500),
        (lambda t, x, u: torch.stack([x[1], -400 * x[0]]), [1.0, 0.0], "euler", 100, None),
        (lambda t, x, u: 300 * x, [1.0], "euler", 100, None),
    ],
)
def test_stiffness_is_a_decaying_mode_that_the_scheme_amplifies(drift, x0, scheme, steps, rate):
    case = rig(drift, x0, scheme, steps)
    found = find_stiffness(case.system, case.grid, case.coefficients)
    assert found is None if rate is None else found.rate == pytest.approx(rate)
