"""What a cost at each time counts for in the objective.

With an end it is the discount exp(−r t). With no end, a span [0, T] is simulated, and the mean rate of cost c̄ after a
burn-in stands for all later time. A discounted total then gains c̄ exp(−r T) / r, and a long-run average is c̄ alone.
Both are exact, for every policy, once the state has forgotten its start by the end of the burn-in.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

BURN_IN = 4  # One in this many of a span's steps.
_ON_TIME = 1e-6  # Of the span.


class Weights(NamedTuple):
    rate: float  # r
    origin: float  # The time that is discounted to.
    span: float | None  # T, if there is no end.
    staged: bool

    @property
    def beyond(self) -> float:
        """The share of all the weight that lies beyond the span."""
        return 0.0 if self.span is None else math.exp(-self.rate * self.span)

    def at(self, t: float) -> float:
        """Of a cost at time t."""
        time = torch.tensor(t, dtype=torch.float64)
        return float(self.of_step(time, time, torch.ones_like(time))) if self.span or self.rate else 1.0

    def discounted(self, t: Tensor, cost: Tensor) -> Tensor:
        return cost * torch.exp(-self.rate * (t - self.origin)) if self.rate else cost

    def of_step(self, start: Tensor, t: Tensor, cost: Tensor) -> Tensor:
        """A cost at time t, within the step that begins at `start`."""
        if self.span is None:
            return self.discounted(t, cost)
        later = 1 / (-math.expm1(-self.rate) if self.staged else self.rate) if self.rate else 1.0
        window = (start > (1 / BURN_IN - _ON_TIME) * self.span).to(cost.dtype) / (self.span * (1 - 1 / BURN_IN))
        tail = cost * (window * (self.beyond * later))
        return self.discounted(t, cost) + tail if self.rate else tail
