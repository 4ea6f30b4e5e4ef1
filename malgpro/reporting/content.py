"""What the figures show, as plain arrays. Gathering them needs no matplotlib, and drawing them needs no PyTorch."""

from typing import NamedTuple

import numpy as np

BAND = (0.05, 0.95)  # The quantiles between which paths count as typical.


class Fan(NamedTuple):
    """The first c components of a process."""

    times: np.ndarray  # (T,)
    band: np.ndarray  # (3, T, c)
    samples: np.ndarray  # (paths, T, c)
    names: list[str]  # Of all components.
    walls: np.ndarray | None = None  # (2, c): the lower and the upper one, or ±inf.
    absorbed: float = 0.0  # The share of paths. Such a one's sample is NaN after its exit.
    held: bool = False  # Whether each value lasts until the next time.


class Curves(NamedTuple):
    """The first c components of an open-loop control."""

    times: np.ndarray  # (T,)
    values: np.ndarray  # (T, c)
    held: bool  # Whether a value holds until the next time.
    names: list[str]  # Of all components.


class PolicyMap(NamedTuple):
    control: int | None  # The component of u that is shown, or None for where the policy stops,
    state: int  # and the component of x that varies.
    sliced: bool  # Whether there are other states.
    times: np.ndarray  # (T + 1,), from 0 to the horizon
    levels: np.ndarray  # (L,), the values of that state
    values: np.ndarray  # (L, T), at all times but the last
    visited: np.ndarray  # (3, T + 1): the state's band


class Values(NamedTuple):
    """The value function against one state, with the others at their medians."""

    state: int
    times: np.ndarray  # (T,)
    levels: np.ndarray  # (T, L)
    values: np.ndarray  # (T, L)
    slopes: np.ndarray  # (T, L)


class ControlView(NamedTuple):
    applied: Curves | Fan  # With no control, the share of the paths that have stopped.
    reference: Curves | None
    maps: list[PolicyMap]
    states: list[str]  # Their names, for the maps.
    controls: list[str]
    only_stops: bool = False


class Totals(NamedTuple):
    """What a risk measure is taken of."""

    values: np.ndarray  # (paths,)
    name: str  # "cost" or "reward"
    risk: str


class Summary(NamedTuple):
    heading: str
    objective: float  # On fresh paths, at the end.
    history: dict[str, np.ndarray]  # Fields of Record, for each step of the optimiser. NaN where there is no value.
    control: ControlView
    states: Fan
    values: Values | None
    totals: Totals | None


def band(values: np.ndarray) -> np.ndarray:
    """The lower edge of the band, the median and the upper edge, over paths: (paths, ...) to (3, ...).

    A NaN stands for a path that has ended, and does not count.
    """
    ranks = np.multiply.outer([BAND[0], 0.5, BAND[1]], (~np.isnan(values)).sum(0) - 1).round().astype(int)
    return np.take_along_axis(np.sort(values, 0), ranks.clip(0), 0)
