"""The paper's scalar experiment 2."""

import functools
from typing import cast

import torch
from torch import Tensor

from malgpro import checks
from malgpro.problems.base import Problem, is_plain

_INTERVALS = 4000


class ScalarNonlinear(Problem):
    """dx = u x dt + σ √(1 + x²) dw, min ½ E ∫ (x − 1)² + u² dt.

    >>> import malgpro
    >>> round(malgpro.solve(ScalarNonlinear(), dt=0.1).objective, 2)
    0.13
    """

    def __init__(self, sigma: float = 0.5, x0: float = 1.0, horizon: float = 1.0) -> None:
        super().__init__(x0=[checks.real("x0", x0)], horizon=horizon, control_dim=1, noise="diagonal")
        self.sigma = checks.real("sigma", sigma)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u * x

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.sigma * torch.sqrt(1 + x * x)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return 0.5 * ((x - 1) ** 2 + u**2).sum()

    def optimal_control(self, t: Tensor) -> Tensor | None:
        table = _solve_moments(self.sigma, float(cast(Tensor, self.x0)), self.horizon) if is_plain(self) else None
        if table is None:
            return None
        position = torch.as_tensor(t, dtype=table.dtype).reshape(1) * (_INTERVALS / self.horizon)
        index = position.long().clamp(0, _INTERVALS - 1)
        return torch.lerp(table[index], table[index + 1], position - index)


@functools.lru_cache(maxsize=8)
def _solve_moments(sigma: float, x0: float, horizon: float) -> Tensor | None:
    """Pontryagin's conditions for the mean m′ = u m and the second moment s′ = (2u + σ²) s + σ².

    With adjoints p′ = 1 − u p and q′ = −½ − (2u + σ²) q, both zero at T, the optimum is u = −(p m + 2 q s).
    Each equation is linear, so an integrating factor solves it. None if the damped iteration does not settle.
    """
    t = torch.linspace(0, horizon, _INTERVALS + 1, dtype=torch.float64)

    def integral(values: Tensor) -> Tensor:
        return torch.cat([t[:1], torch.cumulative_trapezoid(values, t)])

    u = torch.zeros_like(t)
    for _ in range(2000):
        growth = integral(u).exp()
        square_growth = growth**2 * torch.exp(sigma**2 * t)
        first, second = integral(growth), integral(square_growth)
        p_m = -x0 * (first[-1] - first)
        two_q_s = (second[-1] - second) * (x0**2 + sigma**2 * integral(1 / square_growth))
        change = -(p_m + two_q_s) - u
        if change.abs().max() < 1e-11:
            return u
        u = u + change / (1 + 4 * two_q_s.max() + p_m.abs().max())
    return None
