"""Order stock that arrives after a lead time, when unmet demand is lost (Zipkin, 2008)."""

import math

import torch
from torch import Tensor
from torch.distributions import Poisson

from malgpro import checks
from malgpro.problems.discrete import DiscreteProblem
from malgpro.problems.sets import Box


class LostSales(DiscreteProblem):
    """The state is the stock and the `lead_time` − 1 orders on their way, oldest first. The demand w is Poisson.

    It minimises the long-run average of (stock − w)⁺ + penalty · (w − stock)⁺.

    >>> import malgpro
    >>> steady = malgpro.Trainer().evaluate(LostSales(), [[4.0]], paths=1024)
    >>> 5.2 < steady.objective < 5.3
    True
    """

    control_names = ("order",)

    def __init__(self, penalty: float = 4.0, lead_time: int = 2, demand: float = 5.0) -> None:
        self.penalty, self.demand = checks.positive("penalty", penalty), checks.positive("demand", demand)
        super().__init__(
            x0=[self.demand] * checks.whole("lead_time", lead_time, high=checks.MAX_DIMENSION),
            horizon=math.inf,
            control_dim=1,
            disturbance=Poisson(torch.tensor(self.demand, dtype=torch.float64)),
            constraint=Box(low=0),
        )
        self.state_names = ["stock", *(f"due in {wait}" for wait in range(1, int(lead_time)))]

    def transition(self, t: Tensor, x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        queue = torch.cat([x[1:], u])
        return torch.cat([(x[:1] - w).relu() + queue[:1], queue[1:]])

    def stage_cost(self, t: Tensor, x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        return (x[0] - w[0]).relu() + self.penalty * (w[0] - x[0]).relu()
