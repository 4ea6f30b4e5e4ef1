"""Maps of a feedback policy: one control over time and one state, with the other states at their medians."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from torch import Tensor

from malgpro.reporting.figure import BAND, TICKS, band, finish, widened
from malgpro.sde.system import Paths

Feedback = Callable[[Tensor, Tensor], Tensor]

_MAX_MAPS = 3  # As many as fit in a row.
_MAX_TIMES, _LEVELS = 120, 80  # A map's cells across and up, each a few pixels wide.
_RANKED_STATES, _RANKING_TIMES = 100, 8  # These bound the work of choosing the states to show.
_MARGIN = 0.25  # How far a map reaches beyond the band, as a share of the band's extent.
_VEIL = 0.55  # The opacity of the white over the states that paths rarely visit.
_BAR_ROOM, _BAR_GAP, _BAR_WIDTH = 0.55, 0.08, 0.12  # Inches. The room includes the labels.


class PolicyMap(NamedTuple):
    control: int  # The component of u that is shown,
    state: int  # and the component of x that varies.
    sliced: bool  # Whether there are other states.
    times: np.ndarray  # (T + 1,), from 0 to the horizon
    levels: np.ndarray  # (L,), the values of that state
    values: np.ndarray  # (L, T), at all times but the last
    visited: np.ndarray  # (3, T + 1): the state's band and median


def policy_maps(policy: Feedback, paths: Paths) -> list[PolicyMap]:
    """Each of the first controls against the state that moves it most, and then against the next states."""
    steps = _spaced(len(paths.times), _MAX_TIMES)
    times, visited = paths.times[steps], torch.from_numpy(band(paths.states[:, steps]))
    medians, ends = visited[1, :-1], _ends(paths.states, visited)

    some, states = _spaced(len(medians), _RANKING_TIMES), torch.arange(min(len(ends), _RANKED_STATES))
    at_ends = _vary(policy, times[some], medians[some], states.repeat_interleave(2), ends[states].flatten())
    changes = (at_ends[1::2] - at_ends[::2]).abs().nansum(1)  # (states, k)
    ranking = changes[:, :_MAX_MAPS].argsort(dim=0, descending=True, stable=True)
    pairs = [(control, state) for rank in ranking[:_MAX_MAPS].tolist() for control, state in enumerate(rank)]

    maps = []
    for control, state in pairs[:_MAX_MAPS]:
        levels = torch.linspace(float(ends[state, 0]), float(ends[state, 1]), _LEVELS, dtype=times.dtype)
        values = _vary(policy, times[:-1], medians, torch.tensor(state), levels)[..., control]
        arrays = (tensor.numpy() for tensor in (times, levels, values, visited[..., state]))
        maps.append(PolicyMap(control, state, len(ends) > 1, *arrays))
    return maps


def draw_map(axes: Axes, shown: PolicyMap) -> None:
    lower, median, upper = shown.visited
    half = (shown.levels[1] - shown.levels[0]) / 2
    edges = np.append(shown.levels - half, shown.levels[-1] + half)
    mesh = axes.pcolormesh(shown.times, edges, shown.values, rasterized=True)
    # The colours span the visited cells. Elsewhere a policy was not trained, and may take any value.
    inside = (edges[1:, None] >= lower[:-1]) & (edges[:-1, None] <= upper[:-1]) & np.isfinite(shown.values)
    if inside.any():
        mesh.set_clim(widened(shown.values[inside].min(), shown.values[inside].max()))
    _draw_bar(axes, mesh)
    for edge, end in zip((lower, upper), edges[[0, -1]], strict=True):
        axes.fill_between(shown.times, edge, end, color="white", alpha=_VEIL, linewidth=0)
        axes.plot(shown.times, edge, color="black", linewidth=0.8)
    axes.lines[-1].set_label(f"{BAND[0]:.0%} to {BAND[1]:.0%} of paths")
    axes.plot(shown.times, median, color="black", linewidth=0.8, linestyle=":")
    axes.set(ylabel=f"x{shown.state}", xlim=shown.times[[0, -1]], ylim=edges[[0, -1]])
    finish(axes, f"u{shown.control}(t, x{shown.state})" + ", other states at their medians" * shown.sliced, "t")


def _draw_bar(axes: Axes, mesh: QuadMesh) -> None:
    left, bottom, width, height = axes.get_position().bounds
    inches = width * axes.figure.bbox.width / axes.figure.dpi - _BAR_ROOM
    axes.set_position((left, bottom, width * inches / (inches + _BAR_ROOM), height))
    place = axes.inset_axes((1 + _BAR_GAP / inches, 0, _BAR_WIDTH / inches, 1))
    axes.figure.colorbar(mesh, cax=place, extend="both")
    place.locator_params("y", nbins=TICKS)
    place.tick_params(labelsize=8)


def _ends(states: Tensor, visited: Tensor) -> Tensor:
    """(n, 2): where each state's axis begins and ends. Beyond all paths, a user's policy may be undefined."""
    low, high = visited[0].amin(0), visited[2].amax(0)
    low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    low, high = low.maximum(states.amin((0, 1))), high.minimum(states.amax((0, 1)))
    room = torch.where(high > low, 0, _MARGIN * high.abs().clamp(min=1))  # A constant state still needs an axis.
    return torch.stack([low - room, high + room], 1)


def _vary(policy: Feedback, times: Tensor, medians: Tensor, states: Tensor, levels: Tensor) -> Tensor:
    """The controls (L, T, k) at `times` (T,) and `medians` (T, n), where row l has x[states[l]] = levels[l]."""
    varied = states[..., None] == torch.arange(medians.shape[1])
    return torch.stack([policy(t, levels[:, None].where(varied, x)) for t, x in zip(times, medians, strict=True)], 1)


def _spaced(count: int, most: int) -> Tensor:
    """Up to `most` evenly spaced indices below `count`, with the first and the last."""
    return torch.linspace(0, count - 1, min(count, most), dtype=torch.float64).round().long()
