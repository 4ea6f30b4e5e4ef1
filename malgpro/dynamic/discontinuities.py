"""Whether the best policy may sit on an edge.

Where a problem jumps, the best control can be one exact value. Refining the grid and the search then gains by fits and
starts, so what the last refinement gained says nothing of what is left, or little if noise blurs the edge.
"""

import math
from typing import Literal

import numpy as np
import torch

from malgpro.controls.rules import TablePolicy
from malgpro.dynamic.axes import is_discrete
from malgpro.dynamic.exploration import Setting, explore
from malgpro.dynamic.following import Constant
from malgpro.dynamic.simulation import Stage, walk
from malgpro.frontend.discontinuities import is_discontinuous
from malgpro.optimise.settings import Stream
from malgpro.problems.sets import whole_numbers
from malgpro.sde.model import Function
from malgpro.sde.system import System

_PATHS, _SEGMENTS = 512, 256  # Segments are shared out over the stages, and each stage gets at least two.
_BLUR = 0.25  # Of a cell: noise that moves a state this far in one stage spreads an edge over the nodes beside it.
_SHORT = 1e-3  # Of a range. On a shorter segment, rounding can look like a jump.
_USUAL = 0.9  # The quantile that gives a method's size. Its largest values are those of wild controls.
_ROUNDING = 1e-9  # Of a state's range.


@np.errstate(all="ignore")
def find_edge(system: System, setting: Setting, policy: TablePolicy) -> Literal["sharp", "blurred"] | None:
    """A jump of a method with a continuous control, which is sharp, or with a state that the controls move.

    It looks along the policy's paths and those of random controls, which reach the ends of their ranges.
    """
    n, k = policy.states, policy.control_dim
    if not k or not any(part.switches_on for part in system.structure.values()):
        return None
    stages, kinds = explore(setting, policy, _PATHS, Stream.PILOT, scouting=True)

    def jumps(argument: str, moving: np.ndarray, values: np.ndarray) -> bool:
        rows = 1 + n * (argument == "u") + np.flatnonzero(moving)
        starts, ends = _segments(stages, n, rows, values[moving])
        methods = [method for method, part in system.structure.items() if argument in part.switches_on]
        return bool(starts.size) and any(_jumps(system.functions[method], n, starts, ends) for method in methods)

    controls = _finite(np.hstack([stage.after[len(stage.x) :] for stage in stages]))
    if jumps("u", ~whole_numbers(system.model.constraint, k).numpy(), controls):
        return "sharp"
    paths = np.stack([stages[0].x[:n], *(stage.after[:n] for stage in stages)], 1)
    states, own = (_finite(each.reshape(n, -1)) for each in (paths, paths[..., kinds.faithful]))
    steered = ~np.array(list(map(_on_the_nodes, policy.axes, states, own))) & _steered(setting, stages, states)
    if not jumps("x", steered, states):
        return None
    blurs = _blurs(setting, stages)
    cells = np.array([np.median(np.diff(nodes)) if len(nodes) > 1 else 0.0 for nodes in map(np.asarray, policy.axes)])
    if jumps("x", placed := steered & ~(blurs > _BLUR * cells), states):
        return "sharp"
    for index in np.flatnonzero(steered & ~placed):  # The outer cells are wider.
        for ends in _unblurred(np.asarray(policy.axes[index]), blurs[index]):
            if jumps("x", np.arange(n) == index, states.clip(*ends)):
                return "sharp"
    return "blurred"


def _on_the_nodes(nodes: torch.Tensor, explored: np.ndarray, own: np.ndarray) -> bool:
    """Whether a state is discrete, with a node at each value within the range of the policy's `own` paths."""
    values = np.unique(explored[(own.min() <= explored) & (explored <= own.max())])
    return is_discrete(explored) and np.abs(values[:, None] - nodes.numpy()).min(1).max() <= _ROUNDING * np.ptp(
        explored
    )


def _steered(setting: Setting, stages: list[Stage], states: np.ndarray) -> np.ndarray:
    """The states that the controls move."""
    stepper, n, chunk = setting.stepper, len(states), setting.chunk(_PATHS, Stream.PILOT)
    held = (Constant(np.roll(stages[0].u, shift, 1)) for shift in (0, _PATHS // 3))
    one, other = (np.stack([stage.after[:n] for stage in walk(stepper, rule, setting.stages, chunk)]) for rule in held)
    # Bounds may pin the first controls, so each stage also tries those of other paths.
    steered = [each.after[:n] - stepper(each.grid, each.x, np.roll(each.u, 2, 1), each.noise)[0][:n] for each in stages]
    return (np.abs(np.hstack([*(one - other), *steered])) > _ROUNDING * np.ptp(states, axis=1)[:, None]).any(1)


def _blurs(setting: Setting, stages: list[Stage]) -> np.ndarray:
    """How far continuous noise typically moves each state, in the stage where that is least."""
    stepper, n = setting.stepper, setting.stepper.n
    if (law := stepper.model.disturbance) is not None and len(law.examples.unique(dim=0)) < len(law.examples):
        return np.zeros(n)  # A law with atoms moves an edge, and leaves it sharp.
    moves = [
        stage.after[:n] - stepper(stage.grid, stage.x, stage.u, np.roll(stage.noise, 2, 0))[0][:n] for stage in stages
    ]
    return np.nanmin(np.nanmedian(np.abs(np.stack(moves)), 2), 0)


def _unblurred(nodes: np.ndarray, blur: float) -> list[tuple[float, float]]:
    """The ends of each run of cells that are too wide for this much noise to spread an edge over."""
    wide = np.pad(_BLUR * np.diff(nodes) > blur, 1)
    return [(low, high) for low, high in nodes[np.flatnonzero(np.diff(wide))].reshape(-1, 2)]


def _segments(stages: list[Stage], n: int, rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From points (t, x, u) of each stage to the same with other `values` in these rows, half of them extreme."""
    random, count, points = np.random.default_rng(0), max(2, math.ceil(_SEGMENTS / len(stages))), []
    for stage in stages:
        visited = np.vstack([np.full(stage.x.shape[1], stage.grid.start), stage.x[:n], stage.after[len(stage.x) :]])
        points.append(visited[:, random.integers(visited.shape[1], size=count)])
    starts = _finite(np.hstack(points))
    starts[rows] = starts[rows].clip(values.min(1, keepdims=True), values.max(1, keepdims=True))
    ends, count = starts.copy(), starts.shape[1]
    ends[rows] = values[:, random.integers(values.shape[1], size=count)]
    ends[rows, 1::4], ends[rows, 3::4] = values.min(1, keepdims=True), values.max(1, keepdims=True)
    long = (np.abs(ends - starts)[rows] > _SHORT * np.ptp(values, axis=1)[:, None]).any(0)
    return starts[:, long], ends[:, long]


def _jumps(function: Function, n: int, starts: np.ndarray, ends: np.ndarray) -> bool:
    def at(point: torch.Tensor) -> torch.Tensor:
        return function(point[0], point[1 : 1 + n], point[1 + n :])

    # A height is judged beside the values, so they are lifted: where all are next to zero, a steep ramp is no jump.
    first, last = torch.from_numpy(starts).T, torch.from_numpy(ends).T
    usual = torch.vmap(at)(first).nan_to_num(0.0, 0.0, 0.0).abs().quantile(_USUAL)
    return is_discontinuous(lambda point: at(point) + usual, first, last)


def _finite(points: np.ndarray) -> np.ndarray:
    return points[:, np.isfinite(points).all(0)]
