"""How a fit replaces what has no pathwise derivative. Reported figures never use it."""

from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.smoothing.indicators import Indicator


class Comparison(NamedTuple):
    """One that a method makes, and that is smoothed."""

    entries: Tensor  # Its places in `Smoothing.widths`, in its own shape.
    reads: Tensor  # (..., n): the continuous components of the state that each entry depends on.


class Smoothing(NamedTuple):
    continuous: Tensor  # (n,): False for a component that only jumps or moves in stages, and that no control changes.
    comparisons: dict[str, list[Comparison | None]]
    widths: Tensor  # One for each absorbing wall, then those of the comparisons. Zero stands for no smoothing.
    shifts: Tensor
    widest: Tensor  # The widths that a fit begins with.
    controlled_rates: bool  # Whether the control moves a rate of jumps.
    extrapolated: bool = False  # As for an `Indicator`. Far from its threshold, such a one pulls the wrong way.
    # No jump is ever seen at a rate of zero, so neither is the gain from raising it. A rate that the control can raise
    # is kept above this many jumps per horizon, or above this share of what it can be raised to if that is less.
    floor: float = 0.05

    def widened(self) -> "Smoothing":
        return self._replace(widths=self.widest, extrapolated=False)

    def indicators(self, method: str, fixed: Tensor | None = None) -> list[Indicator | None]:
        """An entry that reads only the `fixed` components (n,), such as one that is at a wall, stays exact."""

        def indicator(comparison: Comparison) -> Indicator | None:
            width = self.widths[comparison.entries]
            if fixed is not None:
                width = torch.where((comparison.reads & ~fixed).any(-1), width, 0.0)
            extrapolated = self.extrapolated and method != "jump_rate"  # A rate must not become negative.
            return Indicator(width, self.shifts[comparison.entries], extrapolated) if width.any() else None

        return [comparison and indicator(comparison) for comparison in self.comparisons.get(method, ())]
