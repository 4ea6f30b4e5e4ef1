"""Release a reservoir's water through a year of weeks."""

import math

import torch
from torch import Tensor
from torch.distributions import LogNormal

from malgpro import checks
from malgpro.problems.discrete import DiscreteProblem
from malgpro.problems.sets import Box

_YEAR = 52


class Reservoir(DiscreteProblem):
    """x′ = min(x − u + inflow, capacity), 0 ≤ u ≤ min(x, turbine), max E[Σ price · √u + x_T / 2].

    The inflow is exp(volatility · z) (1 + 0.6 sin 2πt/52), and the price is 1 + 0.4 cos 2πt/52.

    >>> import malgpro
    >>> steady = malgpro.Trainer().evaluate(Reservoir(), [[1.0]], paths=1024)
    >>> round(steady.objective)
    52
    """

    state_names = ("level",)
    control_names = ("release",)

    def __init__(
        self,
        capacity: float = 10.0,
        turbine: float = 3.0,
        volatility: float = 0.5,
        x0: float = 5.0,
        horizon: int = _YEAR,
    ) -> None:
        self.capacity, self.turbine = checks.positive("capacity", capacity), checks.positive("turbine", turbine)
        self.volatility = checks.positive("volatility", volatility)
        super().__init__(
            x0=[checks.real("x0", x0)],
            horizon=horizon,
            control_dim=1,
            disturbance=LogNormal(0.0, torch.tensor(self.volatility, dtype=torch.float64)),
            constraint=Box(0, self.turbine),
            sense="max",
        )

    def transition(self, t: Tensor, x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        return (x - u + w * (1 + 0.6 * torch.sin(2 * math.pi / _YEAR * t))).clamp(max=self.capacity)

    def stage_cost(self, t: Tensor, x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        return (1 + 0.4 * torch.cos(2 * math.pi / _YEAR * t)) * u[0].sqrt()

    def terminal_cost(self, x: Tensor) -> Tensor:
        return x[0] / 2

    def control_bounds(self, t: Tensor, x: Tensor) -> tuple[Tensor | None, Tensor | None]:
        return None, x
