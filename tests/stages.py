"""Problems in stages, on recorded data and without end. Each one's answer is in its docstring."""

import math

import numpy as np
import torch
from torch.distributions import Categorical, Normal, Poisson

import malgpro
from tests.real_models import problem, steered

KEYWORDS = ("x0", "horizon", "control_dim", "disturbance", "discount_factor", "constraint", "sense", "risk")


def staged(**parts):
    """A DiscreteProblem from keywords and plain functions. By default x′ = x + u + w with the cost x² + u²."""
    defaults = {"x0": [1.0], "horizon": 5, "control_dim": 1, "disturbance": Normal(0.0, 0.5)}
    defaults |= {"transition": lambda t, x, u, w: x + u + w, "stage_cost": lambda t, x, u, w: x @ x + u @ u}
    parts = defaults | parts
    methods = {name: staticmethod(part) for name, part in parts.items() if name not in KEYWORDS and part is not None}
    return type("Staged", (malgpro.DiscreteProblem,), methods)(**{key: parts[key] for key in KEYWORDS if key in parts})


def riccati(stages, factor=1.0, variance=0.25):
    """The best feedback's cost on `staged()`."""
    p = constant = 0.0
    for _ in range(stages):
        p, constant = 1 + factor * p / (1 + factor * p), factor * (constant + p * variance)
    return p + constant


def hydro(inflow):
    """95.795, 107.250 and 154.455 for a first inflow of 0, 5 and 10. The state is the volume and the inflow seen."""
    return staged(
        x0=[10.0, inflow],
        horizon=math.inf,
        discount_factor=0.9,
        disturbance=Categorical(torch.ones(3)),
        transition=lambda t, x, u, w: torch.stack([x[0] + x[1] - u[0], 5 * w[0]]),
        stage_cost=lambda t, x, u, w: (7.5 - x[1] / 2 - u[0]).relu() + 10 * (u[0] - 7.5 + x[1] / 2).relu(),
        control_bounds=lambda t, x: ((x.sum()[None] - 15).relu(), x.sum()[None] - 5),
    )


def investment():
    """u = 2/15, and the objective is 8/45."""
    return problem(
        horizon=math.inf,
        discount_rate=0.05,
        sense="max",
        drift=lambda t, x, u: u - 0.1 * x,
        diffusion=lambda t, x, u: 0 * x,
        running_cost=lambda t, x, u: 0.17 * x[0] - u[0] - u[0] ** 2 / 2,
    )


def regulator(**parts):
    """The average is 0.125, with u = −x. At the rate 0.5 the value is 0.390388 x² + 0.195194."""
    return steered(**{"horizon": math.inf, "running_cost": lambda t, x, u: (x @ x + u @ u) / 2} | parts)


def drift_control(copies=1):
    """The average is 1.5 for each copy."""
    return steered(
        1.0,
        x0=[0.0] * copies,
        control_dim=copies,
        horizon=math.inf,
        boundary=malgpro.Reflecting(0),
        constraint=malgpro.Box(0, 2),
        drift=lambda t, x, u: -u,
        running_cost=lambda t, x, u: 2 * x.sum() + u.sum(),
    )


def no_edge(seed):
    """Nothing predicts the returns, so the best objective is 0."""
    return staged(
        x0=[0.0] * 5,
        horizon=10,
        sense="max",
        disturbance=malgpro.Scenarios(np.random.default_rng(seed).normal(size=(120, 10, 5))),
        transition=lambda t, x, u, w: w,
        stage_cost=lambda t, x, u, w: u[0] * w[0] - u[0] ** 2 / 2,
    )


def hidden_drift():
    return problem(
        x0=[0.0, Normal(0.0, 1.0)],
        drift=lambda t, x, u: torch.stack([x[1] + u[0], 0 * t]),
        diffusion=lambda t, x, u: x.new_tensor([1.0, 0.0]),
        running_cost=lambda t, x, u: u @ u,
        terminal_cost=lambda x: x[0] ** 2,
    )


def recorded_hedging(count=8000):
    """The squared error of a call's hedge, with Black and Scholes's price as the starting wealth."""
    returns = 0.2 * math.sqrt(0.25 / 50) * np.random.default_rng(0).normal(size=(count, 50))
    return staged(
        x0=[1.0, 0.0398776],
        horizon=50,
        disturbance=malgpro.Scenarios(returns),
        transition=lambda t, x, u, w: x + x[0] * w * torch.cat([torch.ones_like(u), u]),
        stage_cost=None,
        terminal_cost=lambda x: (x[1] - (x[0] - 1).relu()) ** 2,
    )


def delta_hedge(t, x):
    deviation = 0.2 * (0.25 * (1 - t / 50)).sqrt()
    return torch.special.ndtr(x[:1].log() / deviation + deviation / 2)


def reorder():
    """35.022: order up to 40 when x ≤ 6."""

    def cost(t, x, u, w):
        left = (x + u - w)[0]
        return 64 * (u[0] > 0) + left.relu() + 9 * (-left).relu()

    whole = malgpro.Box(0, integer=True)
    return staged(
        x0=[0.0],
        horizon=math.inf,
        disturbance=Poisson(10.0),
        constraint=whole,
        transition=lambda t, x, u, w: x + u - w,
        stage_cost=cost,
    )


def whole_orders():
    """4.395"""
    problem = malgpro.problems.LostSales()
    problem.constraint = malgpro.Box(0, integer=True)
    return problem


def recorded_generator():
    """52.142, which the 1,000 test scenarios only estimate."""
    problem = malgpro.problems.Generator()
    problem.disturbance = malgpro.Scenarios(np.random.default_rng(0).normal(size=(4000, 48)))
    return problem


def american(n=1, **parts):
    """The put as an SDE: 4.478 with control_dt=0.02."""
    market = {"drift": lambda t, x, u: 0.06 * x, "diffusion": lambda t, x, u: 0.2 * x, "discount_rate": 0.06}
    market |= {"x0": [36.0] * n, "stopping_cost": lambda t, x: (40 - x[0]).relu()}
    return problem(control_dim=0, sense="max", **market | parts)


def cake(utility=torch.sqrt, **parts):
    """2.9897 in 20 stages, and 3.2026 without end."""
    eating = {"transition": lambda t, x, u, w: x - u, "stage_cost": lambda t, x, u, w: utility(u[0])}
    eating |= {"control_bounds": lambda t, x: (0 * x, x), "horizon": 20, "discount_factor": 0.95}
    return staged(disturbance=None, sense="max", **eating | parts)


def late_tariff():
    """Nothing costs until the clock, a state, reaches 183. The total is 200 · 0.995¹⁸³ at best."""
    return staged(
        x0=[0.0],
        horizon=math.inf,
        discount_factor=0.995,
        disturbance=None,
        transition=lambda t, x, u, w: (x + 1).clamp(max=200),
        stage_cost=lambda t, x, u, w: (x[0] >= 183) + u @ u,
    )
