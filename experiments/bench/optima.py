"""The best feedbacks on Euler's grid, and a simulation in NumPy to judge others by."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.interpolate import CubicSpline

import malgpro
from experiments.bench import equations
from experiments.bench.equations import Array, Equations
from malgpro.problems import LQR

Law = Callable[[int, Array], Array]  # From a step and the states (n, P) to the controls (k, P).

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_SHARES = np.linspace(0, 1, 101)  # The cost is flat at its least, so this spacing loses under 0.01%.


def path_costs(model: Equations, law: Law, paths: int) -> Array:
    """Every call has the same noise."""
    normals = np.random.default_rng(7)
    first = x = np.repeat(np.array(model.x0)[:, None], paths, 1)
    total = np.zeros(paths)
    for step in range(model.steps):
        u = np.clip(law(step, x), *(model.bounds or (-np.inf, np.inf)))
        total += model.dt * (model.state_cost(x) + model.control_cost(u))
        x = model.advance(x, u, normals.standard_normal((model.noise_dim, paths)))
    return total + model.at_the_ends(first, x)


def riccati_law(problem: LQR, steps: int) -> malgpro.LinearFeedback:
    """The best feedback on the grid, for Euler's step x′ = F x + G u + noise and the trapezoid rule's cost."""
    dt, law = problem.horizon / steps, malgpro.LinearFeedback(problem)
    law.match_steps(steps)
    f, g = torch.eye(len(problem.A)) + dt * problem.A, dt * problem.B
    curvature = torch.zeros_like(f)  # Of the cost to go.
    for step in reversed(range(steps)):
        ahead = curvature + dt / 2 * problem.Q
        gain = -torch.linalg.solve(dt * problem.R + g.T @ ahead @ g, g.T @ ahead @ f)
        curvature = dt / 2 * problem.Q + f.T @ ahead @ (f + g @ gain)
        law.gain.data[step] = gain
    return law


def regulator(model: Equations) -> Law:
    gains = riccati_law(equations.regulated(), model.steps).gain.detach().numpy()
    return lambda step, x: gains[step] @ x


def hedge(model: Equations) -> Law:
    """The price is a martingale, so the best holding is Cov(V′, ΔS) / Var ΔS, with V′ the put's next value."""
    prices = np.linspace(0.2, 3.0, 1401) * equations.STRIKE
    normals = np.linspace(-6, 6, 241)  # Evenly spaced, since the payoff has a kink.
    weights = np.exp(-(normals**2) / 2) / np.exp(-(normals**2) / 2).sum()
    moves = equations.VOLATILITY * prices[:, None] * normals * model.dt**0.5
    value, holdings = np.maximum(equations.STRIKE - prices, 0), []
    for _ in range(model.steps):
        ahead = np.interp(prices[:, None] + moves, prices, value)
        value = ahead @ weights
        holdings.append(((ahead * moves) @ weights) / (moves**2 @ weights))
    return lambda step, x: np.interp(x[:1], prices, holdings[-1 - step])


def savings(model: Equations) -> Law:
    """Dynamic programming over wealth."""
    wealth = np.linspace(0, 400, 401)
    ahead = model.advance(wealth[:, None, None], _SHARES[:, None], _NODES).clip(wealth[0], wealth[-1])
    value, shares = model.terminal_cost(wealth[None]), []
    for _ in range(model.steps):
        costs = CubicSpline(wealth, value)(ahead) @ _WEIGHTS
        value = costs.min(1)
        shares.append(_SHARES[costs.argmin(1)])
    return lambda step, x: np.interp(x, wealth, shares[-1 - step])
