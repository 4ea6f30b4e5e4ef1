"""Where to put a state's nodes, from the values that paths give it."""

import math
from typing import NamedTuple

import numpy as np
import torch

_LEVELS = np.linspace(
    -3.5, 3.5, 15
)  # Quantiles at these normal scores space a normal state evenly, a lognormal by ratios.
_GROWTH, _MOST_OUTER = 1.6, 8  # Of the spacing, in the region that only other controls reach, and its nodes on a side.
_ATOM = 0.01  # A value that this share of the visits have gets a node.
_FEW_VALUES, _REPEATED = 64, 8  # A state is discrete if it has this few values, or a lattice, each seen this often.
_ROUNDING = 1e-9


class Axis(NamedTuple):
    nodes: np.ndarray
    discrete: bool  # Whether the state has no values between neighbouring nodes, where the paths go.


def axis(visited: np.ndarray, explored: np.ndarray, extreme: np.ndarray, count: int) -> Axis:
    """About `count` nodes where the policy's paths have `visited`, and a few more out to what has been `explored`.

    If the `extreme` controls keep the state on a small lattice, the value has its kinks there, and so it gets nodes.
    """
    every = np.concatenate([visited, explored])
    lowest, highest = every.min(), every.max()
    rounding = _ROUNDING * max(abs(lowest), abs(highest))
    values = _distinct(every, rounding)
    repeated = _REPEATED * len(values) <= len(every)
    if len(values) <= 2 or (repeated and len(values) <= _FEW_VALUES and _lattice(values) is None):
        return Axis(values, True)
    corners = _distinct(np.append(extreme, [lowest, highest]), rounding)
    if (
        not repeated
        and len(corners) > 2
        and (step := _lattice(corners))
        and (cells := round((highest - lowest) / step)) <= 2 * count
    ):
        return Axis(np.linspace(lowest, highest, cells * math.ceil((count - 1) / cells) + 1), False)
    low, high = (visited.min(), visited.max()) if np.ptp(visited) > rounding else (lowest, highest)
    spacing = _lattice(values) if repeated else None
    if spacing is not None and (high - low) / spacing <= 4 * count:
        inner = low + spacing * np.arange(round((high - low) / spacing) + 1)
    else:
        inner = _spread(visited if np.ptp(visited) > rounding else every, count, rounding)
    nodes = np.concatenate([_outer(inner[::-1], lowest)[::-1], inner, _outer(inner, highest)])
    if spacing is not None:
        nodes = np.unique(lowest + spacing * np.round((nodes - lowest) / spacing))
    return Axis(nodes, spacing is not None)


def is_discrete(visits: np.ndarray) -> bool:
    """Whether a state keeps to a lattice, in any unit and from any origin, or to a few values that recur."""
    if not len(visits := visits[np.isfinite(visits)]):
        return False
    values = _distinct(visits, _ROUNDING * np.abs(visits).max())
    return len(values) <= max(2, min(_FEW_VALUES, len(visits) / _REPEATED)) or _lattice(values) is not None


def _distinct(values: np.ndarray, rounding: float) -> np.ndarray:
    values = np.unique(values)
    return values[np.append(True, np.diff(values) > rounding)]


def _lattice(values: np.ndarray) -> float | None:
    """The step of which all differences are multiples."""
    steps = (values[-1] - values[0]) / np.diff(values).min()
    spacing = (values[-1] - values[0]) / np.round(steps)
    places = (values - values[0]) / spacing
    return float(spacing) if steps < 1e6 and np.abs(places - places.round()).max() < 1e-4 else None


def _spread(visited: np.ndarray, count: int, rounding: float) -> np.ndarray:
    """Half by quantiles and half evenly. Then a node moves to each value that many paths share."""
    values, repeats = np.unique(visited, return_counts=True)
    marks = np.quantile(values, torch.special.ndtr(torch.from_numpy(_LEVELS)).numpy())
    marks = _distinct(np.concatenate([values[[0, -1]], marks]), rounding)
    places = np.linspace(0, 1, len(marks)) + (marks - marks[0]) / (marks[-1] - marks[0])
    nodes = np.interp(np.linspace(0, 2, count), places, marks)
    for atom in values[repeats > _ATOM * len(visited)]:
        if 0 < (nearest := np.abs(nodes - atom).argmin()) < count - 1:
            nodes[nearest] = atom
    return nodes


def _outer(inner: np.ndarray, end: float) -> np.ndarray:
    """From beyond the last of `inner` to `end`."""
    step, room = abs(inner[-1] - inner[-2]), abs(end - inner[-1])
    if room < step / 4:
        return np.zeros(0)
    count = int(np.clip(np.ceil(np.log1p(room / step * (_GROWTH - 1)) / np.log(_GROWTH)), 1, _MOST_OUTER))
    return inner[-1] + np.sign(end - inner[-1]) * np.geomspace(room, min(room, step), count)[::-1]
