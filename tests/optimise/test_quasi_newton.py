import pytest
import torch
from scipy import optimize

from malgpro.optimise.quasi_newton import QuasiNewton


@pytest.fixture
def exact():
    """A model that has seen a full set of conjugate steps, and so knows the whole Hessian."""
    generator = torch.Generator().manual_seed(0)
    root, gradient, weights = torch.randn(3, 6, 6, generator=generator, dtype=torch.float64)
    hessian = root @ root.T + 0.1 * torch.eye(6)
    steps = torch.linalg.eigh(hessian).eigenvectors.T
    model = QuasiNewton(6, lambda g: g * weights[0].exp())
    assert all(model.learn(step, step @ hessian, 1.0) for step in steps)
    assert not model.learn(steps[0], -steps[0], 1.0)  # Negative curvature would spoil it.
    return model, hessian, gradient[0]


def test_it_inverts_the_hessian(exact):
    model, hessian, _ = exact
    assert torch.allclose(model.solve(hessian), torch.eye(6, dtype=torch.float64), atol=1e-10)


def test_the_step_within_a_box_agrees_with_scipy(exact):
    model, hessian, gradient = exact
    step = model.direction(torch.zeros_like(gradient), gradient, lambda point: point.clamp(-0.2, 0.2))
    h, g = hessian.numpy(), gradient.numpy()
    expected = optimize.minimize(lambda d: g @ d + d @ h @ d / 2, 0 * g, bounds=[(-0.2, 0.2)] * 6, tol=1e-14).x
    assert 0 < (step.abs() > 0.199).sum() < 6
    assert step.tolist() == pytest.approx(expected, abs=1e-3)
