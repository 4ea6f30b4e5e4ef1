"""Maps of a feedback policy: one control over time and one state, with the other states at their medians."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from malgpro.reporting.content import PolicyMap, Values, band
from malgpro.sde.system import Paths

Feedback = Callable[[Tensor, Tensor], Tensor]

_MAX_MAPS = 3  # As many as fit in a row.
_MAX_TIMES, _LEVELS = 120, 80  # A map's cells across and up, each a few pixels wide.
_RANKED_STATES, _RANKING_TIMES = 100, 8  # These bound the work of choosing the states to show.
_VALUES = 9  # On a line of the value function. Each is a simulation.
_MARGIN = 0.25  # How far a map reaches beyond the band, as a share of the band's extent.


def policy_maps(policy: Feedback, paths: Paths, stops: Feedback | None = None) -> list[PolicyMap]:
    """Where it `stops`, and each of the first controls, against the state that moves it most and then the next ones."""
    if stops is not None:
        stopping = policy_maps(lambda t, x: stops(t, x)[..., None].double(), paths)
        others = policy_maps(policy, paths) if paths.controls.shape[-1] else []
        return [*(each._replace(control=None) for each in stopping[: 1 if others else 2]), *others][:_MAX_MAPS]
    steps = _spaced(len(paths.times), _MAX_TIMES)
    times, visited = paths.times[steps], torch.from_numpy(band(paths.states[:, steps].numpy()))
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


def value_lines(value: Feedback, paths: Paths, state: int, steps: Tensor) -> Values:
    """Across the band of one state at these steps. The slopes are those of the lines."""
    visited = torch.from_numpy(band(paths.states.numpy()))
    shares, levels, values = torch.linspace(0, 1, _VALUES, dtype=torch.float64), [], []
    for step in steps.tolist():
        low, high = (
            visited[::2, step, state]
            if visited[0, step, state] < visited[2, step, state]
            else _ends(paths.states, visited)[state]
        )
        levels.append(line := low + shares * (high - low))
        values.append(_vary(value, paths.times[step, None], visited[1, step, None], torch.tensor(state), line)[:, 0])
    slopes = [np.gradient(value.numpy(), level.numpy()) for value, level in zip(values, levels, strict=True)]
    return Values(state, paths.times[steps].numpy(), np.array(levels), np.array(values), np.array(slopes))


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
