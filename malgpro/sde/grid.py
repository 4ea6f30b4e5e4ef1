"""The time grid."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro import checks
from malgpro.errors import InputError

_FINER = 16  # Times the default grid, or the data's own: no finer one is worth meeting every time exactly.
_ROUNDING = 2e-7  # 0.07 / 0.01 is 7.000000000000001, and a horizon may have passed through float32.


class TimeGrid(NamedTuple):
    """`steps` equal steps from `start` to `start + horizon`."""

    horizon: float
    steps: int
    start: float = 0.0

    @classmethod
    def from_dt(cls, horizon: float, dt: float | None) -> "TimeGrid":
        """The fewest equal steps that are no longer than dt, which defaults to a hundredth of the horizon."""
        if dt is None:
            return cls(horizon, 100)
        steps = horizon / dt * (1 - _ROUNDING)
        if steps > checks.MAX_STEPS:
            raise InputError(
                f"dt={dt:g} makes {steps:.3g} steps over the horizon {horizon:g}; "
                f"the limit is {checks.MAX_STEPS:,} steps. Use a larger dt."
            )
        if dt > horizon * (1 + _ROUNDING):
            raise InputError(f"dt={dt:g} is longer than the horizon {horizon:g}. Use a smaller dt.")
        return cls(horizon, math.ceil(steps))

    def through(self, times: Sequence[float], pieces: int = 1) -> "TimeGrid":
        """The coarsest grid, at least as fine, that has a multiple of `pieces` steps and a point at each of `times`.

        The times count from its start. They are passed over if they have no common step of a reasonable length.
        """
        most, common = min(_FINER * max(self.steps, len(times)), checks.MAX_STEPS), pieces
        for share in (time / self.horizon for time in times):
            if abs(share - round(share * common) / common) > _ROUNDING:
                fraction = Fraction(share).limit_denominator(most)
                common = math.lcm(common, fraction.denominator)
                if common > most or abs(share - fraction) > _ROUNDING:
                    return self.through((), pieces)
        return self._replace(steps=common * math.ceil(self.steps / common))

    @property
    def dt(self) -> float:
        return self.horizon / self.steps

    @property
    def times(self) -> Tensor:
        """(steps + 1,), ending exactly at the horizon. Stages are exactly whole."""
        counts = torch.arange(self.steps + 1, dtype=torch.float64)
        return self.start + (counts if self.horizon == self.steps else counts / self.steps * self.horizon)

    @property
    def midpoints(self) -> Tensor:
        return self.start + (torch.arange(self.steps, dtype=torch.float64) + 0.5) * self.dt

    def refined(self, factor: int) -> "TimeGrid":
        return self._replace(steps=self.steps * factor)
