import math

import pytest
import torch
from scipy import special, stats

from experiments import quadrature
from malgpro.problems import Merton, ScalarNonlinear, VectorNonlinear


def test_objective_matches_the_moment_recursion():
    values, dt = torch.linspace(-0.5, 0.5, 10, dtype=torch.float64), 0.1
    mean, square, expected = 1.0, 1.0, 0.0
    for u in values.tolist():
        before = square - 2 * mean + 1
        mean, square = (1 + u * dt) * mean, (1 + u * dt) ** 2 * square + 0.25 * (1 + square) * dt
        expected += dt / 2 * ((before + square - 2 * mean + 1) / 2 + u**2)
    assert float(quadrature.objective(ScalarNonlinear(), values[:, None])) == pytest.approx(expected, rel=1e-12)


def test_gradient_of_log_utility_matches_an_integral():
    dt, u = 0.1, 0.3
    gain = stats.norm(0.08 * dt, 0.4 * math.sqrt(dt))
    expected = gain.expect(lambda change: change / (1 + u * change), lb=-1.5, ub=1.5) / dt
    found = quadrature.gradient(Merton(), torch.full((10, 1), u, dtype=torch.float64))
    assert found.flatten().tolist() == pytest.approx([expected] * 10, abs=1e-6)


def test_objective_in_two_dimensions_matches_every_branch_of_a_tree():
    problem, dt = VectorNonlinear(), 0.25
    values = torch.tensor([[0.3, 0.1], [0.2, 0.0], [0.1, 0.2], [0.0, 0.1]], dtype=torch.float64)
    normals, weights = (torch.from_numpy(each) for each in special.roots_hermitenorm(9))
    x, chance, expected = problem.x0[None], torch.ones(1), 0.0
    cost, drift = (torch.vmap(method, (None, 0, None)) for method in (problem.running_cost, problem.drift))
    for u in values:
        expected += dt / 2 * (chance * cost(0, x, u)).sum()
        noise = normals[:, None] * math.sqrt(dt) * problem.diffusion(0, x, u).T
        x = ((x + dt * drift(0, x, u))[:, None] + noise).flatten(0, 1)
        chance = (chance[:, None] * weights / weights.sum()).flatten()
        expected += dt / 2 * (chance * cost(0, x, u)).sum()
    assert float(quadrature.objective(problem, values)) == pytest.approx(float(expected), rel=1e-6)
