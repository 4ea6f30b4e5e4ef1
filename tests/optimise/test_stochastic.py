"""Networks, and large linear policies, against optima from dynamic programming and closed forms."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import malgpro
from malgpro import NeuralFeedback, Trainer, solve
from malgpro.optimise.policy.soap import Soap
from tests.problems import compose

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(11)


def optimum(problem, steps, states, controls):
    """Of a scalar problem on Euler's grid, by backward induction over a table of states and controls."""
    dt, t = problem.horizon / steps, torch.zeros(()).double()
    x, u = (part.reshape(-1, 1) for part in torch.meshgrid(states.double(), controls.double(), indexing="ij"))

    def table(method, x, u):
        return torch.vmap(lambda x, u: method(t, x, u))(x, u).reshape(len(x), 1)

    after = x + table(problem.drift, x, u) * dt + table(problem.diffusion, x, u) * math.sqrt(dt) * torch.tensor(NODES)
    at_end = table(problem.running_cost, after.reshape(-1, 1), u.repeat_interleave(len(NODES), 0)).view_as(after)
    cost = (dt / 2 * (table(problem.running_cost, x, u) + at_end)).numpy()
    value = torch.vmap(problem.terminal_cost)(states.double()[:, None]).numpy()
    for _ in range(steps):
        value = ((cost + np.interp(after, states, value)) @ WEIGHTS / WEIGHTS.sum()).reshape(len(states), -1).min(1)
    return float(np.interp(problem.x0[0], states, value))


def savings():
    return compose(
        x0=[1.0],
        horizon=10.0,
        drift=lambda t, x, u: x * (0.03 + 0.06 * u) + 0.1,
        diffusion=lambda t, x, u: 0.2 * u * x,
        running_cost=None,
        terminal_cost=lambda x: (x[0] - 4) ** 2,
        constraint=malgpro.Box(0, 1.5),
    )


def stock():
    """In tonnes and euros, with a kinked cost. One long step would leave the control saturated everywhere."""
    return compose(
        x0=[2000.0],
        horizon=30.0,
        drift=lambda t, x, u: u - 400,
        diffusion=lambda t, x, u: torch.full_like(x, 300.0),
        running_cost=lambda t, x, u: 2 * x[0].relu() + 20 * (-x[0]).relu() + 0.004 * u[0] ** 2,
        constraint=malgpro.Box(0, 800),
    )


def barrier():
    return compose(
        x0=[-1.0],
        drift=lambda t, x, u: u - 2 * x * (x * x - 1),
        diffusion=lambda t, x, u: torch.full_like(x, 0.7),
        running_cost=lambda t, x, u: u @ u / 2,
        terminal_cost=lambda x: 3 * (x[0] - 1) ** 2,
    )


@pytest.mark.parametrize(
    ("make", "states", "controls"),
    [(savings, (0, 6), (0, 1.5)), (stock, (-4000, 7000), (0, 800)), (barrier, (-2.5, 2.5), (-6, 10))],
)
def test_a_network_reaches_the_optimum_of_dynamic_programming(make, states, controls, caplog):
    problem, trainer = make(), Trainer(dt=make().horizon / 25, extrapolate=False, scheme="euler")
    result = trainer.fit(problem, NeuralFeedback(problem))
    found = trainer.evaluate(problem, result.control, 2**15)
    best = optimum(problem, 25, torch.linspace(*states, 301), torch.linspace(*controls, 41))
    assert result.converged and result.engine == "fused"
    assert found.objective == pytest.approx(best, abs=0.008 * best + 3 * found.objective_stderr)
    assert "pathwise" not in caplog.text  # Savings is bounded, and its diffusion is controlled.


def test_a_policy_that_switches_between_its_bounds_twice(caplog):
    """Without the leak it ends 9% above the optimum, and with Mal-GPro's term 10%."""
    problem = compose(
        x0=[0.0],
        drift=lambda t, x, u: 0 * x,
        diffusion=lambda t, x, u: u,
        running_cost=None,
        terminal_cost=lambda x: 2 + torch.sin(3 * x[0] + 0.5),
        constraint=malgpro.Box(0.2, 1),
    )
    result = solve(problem, control=NeuralFeedback(problem), dt=0.04, extrapolate=False, scheme="euler")
    assert "pathwise" in caplog.text
    assert result.objective < 1.03 * optimum(problem, 25, torch.linspace(-4, 4, 601), torch.linspace(0.2, 1, 9))


def test_the_units_do_not_matter():
    def scaled(state, control, cost):
        return compose(
            x0=[0.5 * state],
            drift=lambda t, x, u: u * (state / control) - x**3 / state**2,
            diffusion=lambda t, x, u: torch.full_like(x, 0.5 * state),
            running_cost=lambda t, x, u: cost * ((x[0] / state) ** 4 + 0.1 * (u[0] / control) ** 2),
        )

    plain, other = (solve(p, control=NeuralFeedback(p), dt=0.05) for p in (scaled(1, 1, 1), scaled(1e5, 1e-3, 1e8)))
    assert other.objective / 1e8 == pytest.approx(plain.objective, rel=2e-3)


def test_a_users_network_is_compiled_and_learns_the_riccati_law():
    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 1))

        def forward(self, t, x):
            return self.layers(torch.cat([t[None], x]))

    with torch.random.fork_rng():
        torch.manual_seed(0)
        result = solve(compose(), control=Network(), dt=0.05)
    assert result.converged and result.engine == "fused"
    assert result.objective == pytest.approx(0.25 * math.tanh(1) + 0.09 * math.log(math.cosh(1)), abs=1e-3)


def test_a_design_is_chosen_with_a_network():
    """The cost pulls `size` below its bound, and `level` to the mean of the state."""

    class Sized(malgpro.Problem):
        def __init__(self):
            super().__init__(x0=[0.5], horizon=1.0, control_dim=1, noise="diagonal")
            self.size = malgpro.Design(1.0, low=0.4)
            self.level = malgpro.Design(0.1)

        def drift(self, t, x, u):
            return u

        def diffusion(self, t, x, u):
            return torch.full_like(x, 0.3)

        def running_cost(self, t, x, u):
            return (x[0] - self.level) ** 2 + u @ u + (self.size - 0.3) ** 2

    result = solve(Sized(), control=NeuralFeedback(Sized()), dt=0.05)
    assert float(result.design["size"]) == pytest.approx(0.4, abs=1e-3)  # At its bound.
    assert float(result.design["level"]) == pytest.approx(0.5, abs=0.03)  # Where the state starts.


def test_a_resumed_fit_is_the_same_bit_for_bit(tmp_path):
    problem = savings()

    def fit(**options):
        return solve(problem, control=NeuralFeedback(problem), dt=0.4, tolerance=0.02, **options)

    whole = fit()
    fit(callbacks=[malgpro.Checkpoint(tmp_path), lambda run: len(run.history) == 57 and run.stop()])
    resumed = fit(resume=tmp_path)
    assert whole.iterations > 57 and resumed.objective == whole.objective
    assert resumed.control.readout.equal(whole.control.readout)


def test_soap_undoes_a_kronecker_product_of_ill_conditioned_factors():
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.linalg.qr(torch.randn(n, n, generator=generator).double()).Q for n in (4, 6))
    left, right = (q * torch.logspace(0, -1.5, len(q)).double() @ q.T for q in (left, right))

    def distance(direction):
        error = torch.ones(4, 6).double()
        for step in range(200):
            error = error - 0.1 * (1 - step / 200) * torch.from_numpy(direction((left @ error @ right).numpy()))
        return float(error.norm())

    assert distance(Soap()) < 0.5 * distance(Soap(rotate=False))
