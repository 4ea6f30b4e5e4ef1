"""The benchmark's problems as a careful user of another library would write them, for `jax.numpy` or `torch`.

They use what the fused engine finds for itself: diagonal matrices are never multiplied, and the cost is split into a
part in x and a part in u, so that the trapezoid rule evaluates each state once. Every array has the component as its
first axis: x is (n,) or (n, P), and u is (k,) or (k, 1).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import malgpro
from malgpro.problems import LQR, ScalarNonlinear, VectorNonlinear

Array = Any


class Equations(NamedTuple):
    x0: Array  # (n,)
    noise_dim: int
    drift: Callable[[Array, Array], Array]
    volatility: Callable[[Array, Array], Array]  # It multiplies ΔW elementwise.
    state_cost: Callable[[Array], Array]
    control_cost: Callable[[Array], Array]


def equations(problem: malgpro.Problem, xp: Any) -> Equations:
    """The equations of a built-in problem with its default weights, in the array library `xp`."""
    x0 = xp.asarray(problem.x0)
    if isinstance(problem, ScalarNonlinear):
        return Equations(
            x0,
            1,
            lambda x, u: u * x,
            lambda x, u: problem.sigma * xp.sqrt(1 + x * x),
            lambda x: 0.5 * (x[0] - 1) ** 2,
            lambda u: 0.5 * u[0] ** 2,
        )
    if isinstance(problem, VectorNonlinear):
        return Equations(
            x0,
            1,
            lambda x, u: xp.stack([-x[0] - 2 * x[1] ** 2 - x[1] ** 3 / 2, -xp.cos(x[1])]) + u,
            lambda x, u: xp.stack([0.4 + u[0], 0.2 + 2 * u[1]]),
            lambda x: x[0] ** 2 + 2 * x[1] ** 2,
            lambda u: u[0] ** 2 + 4 * u[1] ** 2,
        )
    assert isinstance(problem, LQR)
    a, b = xp.asarray(problem.A), xp.asarray(problem.B)
    return Equations(
        x0,
        len(a),
        lambda x, u: a @ x + b @ u,
        lambda x, u: 0.3,
        lambda x: 0.5 * (x * x).sum(0),
        lambda u: 0.05 * (u * u).sum(0),
    )
