"""Square-root diffusions that reach zero, against the closed forms of the Cox-Ingersoll-Ross process."""

import pytest
import torch

import malgpro
from tests.harness import Rig, assert_engines_agree
from tests.problems import compose

GUARDED = {
    "clamp": lambda x: torch.sqrt(torch.clamp(x, min=0)),
    "floor": lambda x: x.clamp(min=1e-12).sqrt(),
    "relu": lambda x: torch.relu(x) ** 0.5,
    "abs": lambda x: x.abs().pow(0.5),
    "where": lambda x: torch.where(x > 0, x.sqrt(), 0.0),
}


def variance(root, x0=0.04, **methods):
    return compose(x0=[x0], drift=lambda t, x, u: 0.04 - x + u, diffusion=lambda t, x, u: 0.5 * root(x), **methods)


@pytest.mark.parametrize("x0", [0.04, 0.0])
@pytest.mark.parametrize("form", GUARDED)
def test_a_guarded_root_changes_only_in_a_layer_that_shrinks_with_the_step(form, x0):
    model = Rig(variance(GUARDED[form], x0), steps=1).model
    x = torch.linspace(0, 0.1, 101).double().requires_grad_()
    gaps = []
    for dt in model.tensor([0.01, 0.005]):
        values = torch.vmap(model.diffusion, (None, None, 0, None))(dt, dt, x[:, None], model.rest)[:, 0]
        assert torch.autograd.grad(values.sum(), x)[0].abs().max() * dt.sqrt() < 1
        gaps.append((values**2 - x / 4).detach().abs())
    assert gaps[0][50:].max() < 1e-15
    assert gaps[0].max() / gaps[1].max() == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("root", [torch.sqrt, lambda x: (1 + x**2).sqrt()], ids=["unguarded", "far from zero"])
def test_other_roots_are_left_alone(root):
    assert not Rig(variance(root), steps=1).model.diffusion.rates


def test_the_layer_of_a_stochastic_volatility_is_set_by_its_own_noise():
    def diffusion(t, x, u):
        volatility = x[1].clamp(min=0).sqrt()
        return [[volatility * x[0], 0], [-0.3 * volatility, 0.4 * volatility]]

    rig = Rig(compose(x0=[100.0, 0.04], noise="general", diffusion=diffusion))
    assert float(rig.model.diffusion.rates[0]) == pytest.approx(0.25)
    assert_engines_agree(rig)


def test_a_cost_that_is_not_linear_is_minimised_without_feller_s_condition():
    problem = variance(
        GUARDED["clamp"], running_cost=lambda t, x, u: 5 * u @ u, terminal_cost=lambda x: (-20 * x).exp()
    )
    left = 1 - (torch.arange(200).double() + 0.5) / 200

    def exponent(time):
        return 20 * torch.exp(-time) / (1 + 20 * 0.5**2 / 2 * (1 - torch.exp(-time)))

    u = torch.zeros_like(left)
    for _ in range(100):  # The first-order condition, by damped iteration.
        transform = torch.exp(-0.04 * exponent(left.new_ones(())) - (exponent(left) * (0.04 + u)).mean())
        u = 0.8 * u + 0.2 * transform * exponent(left) / 10
    result = malgpro.solve(problem)
    assert result.converged
    assert result.objective == pytest.approx(float(5 * u.square().mean() + transform), rel=0.01)
