import pytest
import torch

import malgpro
from malgpro.problems import ScalarNonlinear, VectorNonlinear
from tests.harness import Rig
from tests.problems import Everything, Kink, Portfolio, compose, tensor

PUBLISHED = malgpro.MalGPro(formula="published")
MATRIX = tensor([[-0.5, 0.8], [0.3, -1.0]])


def linear_dynamics(**options):
    return compose(
        x0=[0.5, -0.2],
        control_dim=2,
        noise="general",
        drift=lambda t, x, u: (1 + u[0]) * MATRIX @ x + u.sin(),
        diffusion=lambda t, x, u: MATRIX * u + t,
        running_cost=lambda t, x, u: (x**4).sum() + x @ u,
        terminal_cost=lambda x: x.prod().cos(),
        **options,
    )


class Uncontrolled(Everything):
    def diffusion(self, t, x, u):
        return super().diffusion(t, x, tensor([0.2, 0.1]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("problem", [ScalarNonlinear(), Uncontrolled(), linear_dynamics()], ids=type)
def test_it_agrees_with_the_exact_formula_where_it_is_unbiased(problem):
    rig = Rig(problem, PUBLISHED)
    assert rig.estimator.unbiased
    torch.testing.assert_close(rig.gradient("torch", 16), Rig(problem).gradient("torch", 16), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (Portfolio(), "on the state"),
        (VectorNonlinear(), "not linear"),
        (linear_dynamics(correlation=[[1, 0.5], [0.5, 1]]), "correlated"),
    ],
)
def test_it_warns_where_it_differs(problem, reason):
    with pytest.warns(malgpro.MalgproWarning, match=f"biased.*{reason}"):
        rig = Rig(problem, PUBLISHED)
    assert (rig.gradient("torch", 16) - Rig(problem).gradient("torch", 16)).abs().max() > 0.01


def test_it_warns_of_a_kink():
    with pytest.warns(malgpro.MalgproWarning, match="biased.*kink"):
        Rig(Kink(), PUBLISHED)


@pytest.mark.filterwarnings("ignore:The published")
def test_its_bias_on_the_portfolio_is_the_term_that_it_does_not_cancel():
    """For the loss −log x_T, y = −1/x, so −(∂b/∂u)(∂b/∂x) y = σ² u = 0.08 where the true gradient is zero."""
    rig = Rig(Portfolio(), PUBLISHED, steps=100, rows=torch.full((100, 1), 0.5, dtype=torch.float64))
    assert rig.gradient("torch", 64).mean() == pytest.approx(0.08, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The published")
def test_it_is_remark_one_written_with_the_public_flows():
    """Here the cost is terminal, so the paper's integrals over t reduce to their last term."""
    problem = compose(
        drift=lambda t, x, u: u * x.sin(),
        diffusion=lambda t, x, u: u * x**2 + 0.1,
        running_cost=None,
        terminal_cost=lambda x: x[0] ** 3,
    )
    rig = Rig(problem, PUBLISHED)
    paths = rig.paths(16)
    derivative = malgpro.malliavin_derivative(problem, paths)[:, :, -1, 0, 0]
    x, u, end = paths.states[:, :-1, 0], paths.controls[..., 0], paths.states[:, -1]
    b, a_u, b_x, b_u = u * x**2 + 0.1, x.sin(), 2 * u * x, x**2
    expected = (a_u - b_x * b_u) / b * 3 * end**2 * derivative + b_u / b * 6 * end * derivative**2
    torch.testing.assert_close(rig.gradient("torch", 16), expected.mean(0))
