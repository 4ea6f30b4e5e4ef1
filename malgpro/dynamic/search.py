"""The best control at many states at once: every whole number, a scan of each range, then golden sections."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from malgpro.errors import InputError

MOST_COMBINATIONS, MOST_CONTINUOUS = 4096, 3
_SCANNED = (0, 9, 5, 4)  # Points along each continuous control at the first level, by how many there are.
_SECTIONS = 7  # At the first level. They leave a thirtieth of the bracket, before a last parabola.
_GOLDEN = (3 - math.sqrt(5)) / 2
_STRETCH = 5.0  # An open range is scanned on a scale of sinh, out to 74 times the control's size.
LADDER, _RUNGS = 64, 16  # Whole numbers are also tried out to this many sizes, at these few.
_DENSEST = 256  # Points in a scan, however cheap. Each has a number at every node, so this bounds the memory.
_WHOLE_REACH, _FEWEST_WHOLE = 2.0, 8  # An open range of whole numbers, in sizes of the control and at least.

Costs = Callable[[np.ndarray], np.ndarray]  # From controls (k, C, P) to (C, P). NaN stands for one that cannot be used.


class Ranges:
    """Of each control at each of P states. A position from 0 to 1 stands for a point of a continuous range."""

    def __init__(self, bounds: np.ndarray, whole: np.ndarray, sizes: np.ndarray) -> None:
        """`bounds` is (2, k, P). `whole` and the `sizes`, which scale open ranges, are (k,)."""
        (self.low, self.high), self.whole, self.sizes = bounds, whole, sizes[:, None]
        self.rest = np.minimum(np.maximum(0.0, self.low), self.high)

    def of(self, states: np.ndarray | slice) -> "Ranges":
        return Ranges(np.stack([self.low[:, states], self.high[:, states]]), self.whole, self.sizes[:, 0])

    def closed(self, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With each open end this far (k, 1) from the control nearest to zero."""
        return np.where(np.isinf(self.low), self.rest - reach, self.low), np.where(
            np.isinf(self.high), self.rest + reach, self.high
        )

    def at(self, index: int, position: np.ndarray) -> np.ndarray:
        low, high = self._ends[index]
        coordinate = low + position * (high - low)
        if self._bounded[index]:
            return np.minimum(coordinate, high)
        return np.clip(self.rest[index] + self.sizes[index] * np.sinh(coordinate), self.low[index], self.high[index])

    def best(self, costs: Costs, level: int, affordable: int) -> tuple[np.ndarray, np.ndarray]:
        """The controls (k, P) and their costs, which are infinite where none can be used.

        The scan has up to `affordable` points if that is more than its level asks for, to find a narrow optimum.
        """
        continuous = np.flatnonzero(~self.whole).tolist()
        self._bounded = np.isfinite(self.low + self.high).all(1)
        stretched = (
            np.arcsinh((end - self.rest) / self.sizes).clip(-_STRETCH, _STRETCH) for end in (self.low, self.high)
        )
        self._ends = np.where(
            self._bounded[:, None, None], np.stack([self.low, self.high], 1), np.stack([*stretched], 1)
        )

        count = _SCANNED[len(continuous)] + 2 * level // max(1, len(continuous))
        wholes = {i: self._whole(i) for i in np.flatnonzero(self.whole).tolist()}
        room = min(affordable / math.prod(map(len, wholes.values())), _DENSEST) ** (1 / max(1, len(continuous)))
        count = max(count, int(room) | 1)
        axes = [wholes[i] if whole else np.linspace(0, 1, count) for i, whole in enumerate(self.whole)]
        combinations = np.array(list(itertools.product(*axes))).T[..., None]
        scanned = np.empty((len(axes), combinations.shape[1], self.low.shape[1]))
        for i, whole in enumerate(self.whole):
            scanned[i] = (
                np.clip(self._lowest[i] + combinations[i], self.low[i], self.high[i])
                if whole
                else self.at(i, combinations[i])
            )
        found = np.nan_to_num(costs(scanned), nan=np.inf, posinf=np.inf, neginf=np.inf)
        choice, points = found.argmin(0), np.arange(found.shape[1])
        u, value, positions = scanned[:, choice, points], found[choice, points], combinations[:, choice, 0]
        for sweep in range(len(continuous)):
            for i in continuous:
                u, value, positions[i] = self._sections(
                    costs, i, u, value, positions[i], 0.5**sweep / (count - 1), level
                )
        return u, value

    @property
    def _lowest(self) -> np.ndarray:
        return self.whole_range()[0]

    def whole_range(self) -> tuple[np.ndarray, np.ndarray]:
        return self.closed(np.ceil(np.maximum(_WHOLE_REACH * self.sizes, _FEWEST_WHOLE)))

    def _whole(self, index: int) -> np.ndarray:
        low, high = self.whole_range()
        counts = np.nan_to_num(high - low).max(1).clip(0)[self.whole] + 1
        refuse_combinations(counts.prod())
        dense = np.arange(np.nan_to_num(high - low)[index].max().clip(0) + 1)
        ladder = np.round(len(dense) * np.geomspace(1, LADDER / _WHOLE_REACH, _RUNGS))  # Beyond an open end.
        below, above = (np.isinf(end[index]).any() for end in (self.low, self.high))
        return np.concatenate([dense, ladder[: _RUNGS * above], -ladder[: _RUNGS * below]])

    def _sections(
        self, costs: Costs, index: int, u: np.ndarray, value: np.ndarray, best: np.ndarray, width: float, level: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Brent's bracket about the best position so far. The last trial is the bottom of a parabola."""
        ends, heights = np.stack([best - width, best + width]).clip(0, 1), np.full((2, len(best)), np.nan)
        for remaining in reversed(range(_SECTIONS + level + 1)):
            below, above = best - ends[0], ends[1] - best
            trial = best + _GOLDEN * np.where(above > below, above, -below)
            if not remaining:
                left, right = (heights[0] - value) * above, (heights[1] - value) * below
                bottom = best + (left * above - right * below) / (2 * (left + right))
                trial = np.where(np.isfinite(bottom), bottom.clip(*ends), trial)
            tried = u.copy()
            tried[index] = self.at(index, trial)
            found = costs(tried[:, None])[0]
            better = (found < value) & np.isfinite(found)
            side = (trial > best) != better  # The end that moves in: True for the upper one.
            moved, height = np.where(better, best, trial), np.where(better, value, found)
            ends, heights = (np.where([~side, side], new, old) for new, old in ((moved, ends), (height, heights)))
            u, value, best = np.where(better, tried, u), np.where(better, found, value), np.where(better, trial, best)
        return u, value, best


def refuse_combinations(count: float) -> None:
    if count > MOST_COMBINATIONS:
        raise InputError(
            f"The whole-number controls have {count:,.0f} combinations; the limit is {MOST_COMBINATIONS:,}. Narrow "
            "their bounds, count in larger units, or let a control with a wide range be continuous."
        )
