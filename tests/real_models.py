"""Problems with indicators, walls, jumps and bounds that tests share, each built from a few functions."""

import torch

import malgpro
from malgpro.problems.boundaries import Reflecting


def problem(x0=(0.0,), horizon=1.0, control_dim=1, noise="diagonal", **parts):
    """Keywords that name a method of Problem become methods, and the others go to its constructor."""
    methods = {key: staticmethod(parts.pop(key)) for key in list(parts) if hasattr(malgpro.Problem, key)}
    kind = type("Model", (malgpro.Problem,), methods)
    return kind(x0=x0, horizon=horizon, control_dim=control_dim, noise=noise, **parts)


def steered(sigma=0.5, **parts):
    """dx = u dt + σ dw with the running cost ½u²."""
    defaults = {
        "drift": lambda t, x, u: u,
        "diffusion": lambda t, x, u: torch.full_like(x, sigma),
        "running_cost": lambda t, x, u: 0.5 * u @ u,
    }
    return problem(**defaults | parts)


def deadline(**parts):
    """u* = 1.312554 and J* = 0.696650."""
    costs = {"running_cost": lambda t, x, u: u[0] ** 2 / 4, "terminal_cost": lambda x: (x[0] < 1).double()}
    return steered(**costs | parts)


def chance():
    """u* = 3.563837 exp(t − 1) and J* = 2.745512."""
    return steered(drift=lambda t, x, u: u - x, terminal_constraints=lambda x: (x[:1] < 1).double() - 0.05)


def queue(**parts):
    """0.895593 at u = 0, and 0.713068 under the best feedback."""
    return steered(**{"sigma": 1.0, "x0": [0.5], "boundary": Reflecting(0), "terminal_cost": lambda x: x[0]} | parts)


def dividend(**parts):
    """The best feedback pays nothing until t = 1.6137 and then u = x, for 2.240845."""
    defaults = {
        "drift": lambda t, x, u: 0.5 * x - u,
        "diffusion": lambda t, x, u: 0.2 * x,
        "running_cost": lambda t, x, u: u[0],
        "control_bounds": lambda t, x: (torch.zeros_like(x), x),
    }
    return problem(x0=[1.0], horizon=3.0, sense="max", **defaults | parts)
