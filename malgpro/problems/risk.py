"""Risk measures of a path's total cost C. With sense="max" they apply to the loss, which is minus the reward."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro import checks
from malgpro.errors import InputError

# An entropic risk is trusted if it rests on this many paths, or in a small sample on this share of them.
_ENOUGH_PATHS, _ENOUGH_SHARE = 200, 0.05


class Linearisation(NamedTuple):
    """A risk measure as the mean of φ(C), with φ fitted to a sample. Each field is (paths,).

    The gradient of the measure is E[φ′(C) ∇C], and the spread of φ(C) gives its standard error.
    """

    value: Tensor
    slope: Tensor
    curvature: Tensor  # φ″(C). `LikelihoodRatio` puts its own weight here.


class Risk(ABC):
    smooth = True

    @abstractmethod
    def linearise(self, costs: Tensor) -> Linearisation: ...

    def caution(self, costs: Tensor) -> str | None:
        """Why the measure of this sample cannot be trusted, if it cannot."""
        return None

    def __call__(self, costs: Tensor) -> Tensor:
        """The measure of a sample of costs, (paths,) to ()."""
        return self.linearise(costs).value.mean()


@dataclass
class MeanVariance(Risk):
    """E[C] + weight · Var[C].

    >>> MeanVariance(0.5)(torch.tensor([0.0, 2.0]))
    tensor(1.5000)
    """

    weight: float

    def __post_init__(self) -> None:
        if checks.real("MeanVariance's weight", self.weight) < 0:
            raise InputError(f"MeanVariance's weight must not be negative; got {self.weight}.")

    def linearise(self, costs: Tensor) -> Linearisation:
        deviation = costs - costs.mean()
        return Linearisation(
            costs + self.weight * deviation**2, 1 + 2 * self.weight * deviation, torch.full_like(costs, 2 * self.weight)
        )


@dataclass
class Entropic(Risk):
    """log E[exp(aversion · C)] / aversion.

    >>> Entropic(1.0)(torch.tensor([0.0, 2.0]))
    tensor(1.4338)
    """

    aversion: float

    def __post_init__(self) -> None:
        checks.positive("Entropic's aversion", self.aversion)

    def linearise(self, costs: Tensor) -> Linearisation:
        worst = costs.max()
        risk = worst + torch.expm1(self.aversion * (costs - worst)).mean().log1p() / self.aversion
        excess = torch.expm1(self.aversion * (costs - risk))
        return Linearisation(risk + excess / self.aversion, 1 + excess, self.aversion * (1 + excess))

    def caution(self, costs: Tensor) -> str | None:
        effective = float(len(costs) / self.linearise(costs).slope.square().mean())
        if effective >= min(_ENOUGH_PATHS, _ENOUGH_SHARE * len(costs)):
            return None
        return (
            f"The entropic risk rests on about {effective:.0f} of {len(costs):,} paths, so both it and its standard "
            "error are likely to be too low. Lower the aversion, or use MeanVariance or CVaR."
        )


@dataclass
class CVaR(Risk):
    """The mean of the worst 1 − level of the costs: CVaR(0.95) averages the worst 5%.

    >>> CVaR(0.5)(torch.tensor([0.0, 1.0, 2.0, 3.0]))
    tensor(2.5000)
    """

    level: float
    smooth = False

    def __post_init__(self) -> None:
        if not 0 <= checks.real("CVaR's level", self.level) < 1:
            raise InputError(f"CVaR's level must be at least 0 and below 1, such as 0.95; got {self.level}.")

    def linearise(self, costs: Tensor) -> Linearisation:
        tail = (1 - self.level) * len(costs)
        quantile = costs.kthvalue(len(costs) - math.ceil(tail) + 1).values
        above, tied = (costs > quantile).to(costs), (costs == quantile).to(costs)
        # Paths at the quantile share what is left of the tail, so the slopes average to 1 even with no noise.
        slope = (above + tied * (tail - above.sum()) / tied.sum()) / (1 - self.level)
        return Linearisation(quantile + slope * (costs - quantile), slope, torch.zeros_like(costs))


@dataclass
class LikelihoodRatio(Risk):
    """The mean, or a measure, where the control moves the probabilities of jumps.

    The gradient is then E[φ′(C) ∇C + (φ(C) − b) ∇log p]. The baseline b is the mean over the other paths. No estimator
    uses φ″ here, so the score's weight φ(C) − b travels in its place.
    """

    measure: Risk | None
    smooth = False

    def linearise(self, costs: Tensor) -> Linearisation:
        value, slope = (costs, torch.ones_like(costs)) if self.measure is None else self.measure.linearise(costs)[:2]
        return Linearisation(value, slope, (value - value.mean()) * (len(costs) / max(1, len(costs) - 1)))
