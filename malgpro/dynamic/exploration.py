"""Where the paths go under varied controls, and how large a control with no bounds should be."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from malgpro.controls.rules import Rules
from malgpro.dynamic.axes import is_discrete
from malgpro.dynamic.following import Constant, Following
from malgpro.dynamic.quadrature import quadrature
from malgpro.dynamic.search import LADDER, Ranges
from malgpro.dynamic.simulation import Rule, Stage, stages_of, walk
from malgpro.dynamic.stepper import Stepper
from malgpro.optimise.settings import Stream
from malgpro.problems.sets import whole_numbers
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid
from malgpro.sde.noise import Chunk, Sample

_MAGNITUDES = 10 ** np.arange(-9, 9.1, 0.5)
_PROBE_PATHS, _NEARLY = 32, 0.01
_SCOUTS, _RARE = 8, 0.25  # On a grid, one random path in this many scouts. It does a rare thing this often.
_PULSES = 2  # Of a scout, on average. More would pile up, and stretch the grid over states that take long to leave.
_ON_ITS_OWN = 4  # One path in this many follows random controls alone. As many again are jolted now and then.
_JOLTS = 0.1  # The share of the time that those spend under a random control.
_SPELLS = 16  # A random control is held for this share of the horizon, or for all of it.


class Setting(NamedTuple):
    """The problem as one round of dynamic programming sees it."""

    stepper: Stepper
    grid: TimeGrid
    period: float | None  # The time between two decisions, if that is not each step.
    sizes: np.ndarray  # Of each control.
    seed: int

    @property
    def stages(self) -> list[TimeGrid]:
        return stages_of(self.grid, self.period)

    def ranges(self, t: float, x: np.ndarray) -> Ranges:
        whole = whole_numbers(self.stepper.model.constraint, self.stepper.k).numpy()
        return Ranges(self.stepper.bounds(t, x), whole, self.sizes)

    def ranges_at(self, x: np.ndarray) -> Callable[[float], Ranges]:
        """For states that are asked about at many times. Most bounds are the same at all of them."""
        if self.stepper.timed_bounds:
            return lambda t: self.ranges(t, x)
        ranges = self.ranges(0.0, x)
        return lambda t: ranges

    def chunk(self, paths: int, stream: int) -> Chunk:
        """Recorded scenarios repeat, to meet other controls."""
        sample = Sample(self.stepper.model, self.grid.steps, paths, "antithetic", self.seed, stream)
        chunk = sample.chunk(range(sample.rows))
        repeats = max(1, paths // sample.paths) if self.stepper.k else 1
        x0 = chunk.x0 if len(chunk.x0) == 1 else np.tile(chunk.x0, (repeats, 1, 1))
        return Chunk(
            np.tile(chunk.normals, (repeats, 1, 1, 1)) if repeats > 1 else chunk.normals, x0, chunk.paths, stream
        )


class Kinds(NamedTuple):
    """Of paths."""

    faithful: np.ndarray  # They follow the policy throughout.
    extreme: np.ndarray  # Each of their controls is at an end of its range.


class Varied:
    """Random controls on some paths, and a policy's on the others, if there is one yet."""

    def __init__(self, setting: Setting, policy: Rules | None, paths: int, scouting: bool) -> None:
        self.setting, self.policy, self.random = (
            setting,
            None if policy is None else Following(policy),
            np.random.default_rng(setting.seed),
        )
        kind = np.arange(paths) // (2 * LANES) % _ON_ITS_OWN
        self.alone, self.jolted = (kind == 0) | (policy is None), kind == 1
        self.steady, self.spell = self.random.random(paths) < 0.5, -1
        self.kinds = Kinds(~(self.alone | self.jolted), self.alone & (self.random.random(paths) < 0.5))
        self.shares = self._shares(paths)
        self.scouts = (
            np.flatnonzero(self.alone & ~self.kinds.extreme)[:: _SCOUTS // 2] if scouting else np.zeros(0, int)
        )

    def controls_at(self, t: float, x: np.ndarray) -> np.ndarray:
        if not self.setting.stepper.k:
            return x[:0]
        if (spell := int(t / self.setting.grid.horizon * _SPELLS)) != self.spell or self.setting.stepper.model.staged:
            self.spell, self.shares = spell, np.where(self.steady & self.alone, self.shares, self._shares(x.shape[1]))
            self.straying = self.alone | (self.jolted & (self.random.random(x.shape[1]) < _JOLTS))
        self._to_the_frontier(x)
        ranges, reach = self.setting.ranges(t, x), np.full(x.shape[1], 2.0)
        chance = min(_RARE, _PULSES / self.setting.grid.steps) * self.setting.stepper.model.staged
        pulses = self.scouts[1::2][self.random.random(len(self.scouts[1::2])) < chance]
        reach[pulses] = LADDER ** self.random.random(len(pulses))
        low, high = ranges.closed(reach * ranges.sizes)
        u = low + self.shares * (high - low)
        u = np.where(ranges.whole[:, None], np.round(u), u)
        return u if self.policy is None else np.where(self.straying, u, self.policy.controls_at(t, x))

    def stops_at(self, t: float, x: np.ndarray) -> None:
        return None

    def _to_the_frontier(self, x: np.ndarray) -> None:
        """A count may need a long run of right choices, so the scouts go on from the paths that got furthest."""
        if not (len(self.scouts) and self.setting.stepper.model.staged):
            return
        if counts := [index for index, values in enumerate(x) if is_discrete(values)]:
            furthest = np.concatenate([x[counts].argmin(1), x[counts].argmax(1)])
            x[:, self.scouts[::2]] = x[:, self.random.choice(furthest, len(self.scouts[::2]))]

    def _shares(self, paths: int) -> np.ndarray:
        shares = self.random.random((self.setting.stepper.k, paths))
        return np.where(self.kinds.extreme, shares.round(), shares)


@np.errstate(all="ignore")
def explore(
    setting: Setting, policy: Rules | None, paths: int, stream: int, scouting: bool
) -> tuple[list[Stage], Kinds]:
    """Each stage of some paths, and their kinds. Scouts try what chance would not: large controls and rare draws."""
    chunk, model = setting.chunk(paths, stream), setting.stepper.model
    rule = Varied(setting, policy, len(chunk.normals) * LANES, scouting)
    if model.staged:
        scout, stage = np.nonzero(rule.random.random((len(rule.scouts), setting.grid.steps)) < _RARE)
        row, lane = divmod(rule.scouts[scout], LANES)
        if len(row):
            chunk.normals[row, stage, :, lane] = rule.random.choice(quadrature(model, 1, 0).noise[:, 0], len(row))
    return list(walk(setting.stepper, rule, setting.stages, chunk)), rule.kinds


@np.errstate(all="ignore")
def control_sizes(setting: Setting) -> np.ndarray:
    """For each control, the constant that does best, or else the least that changes the cost as much as the noise."""
    stepper, model = setting.stepper, setting.stepper.model
    sizes, first = np.ones(stepper.k), setting.ranges(0.0, model.start.numpy()[:, None])
    base = setting.chunk(_PROBE_PATHS, Stream.PILOT)
    moves = np.concatenate([[0.0], _MAGNITUDES, -_MAGNITUDES])
    x0 = base.x0 if len(base.x0) == 1 else np.tile(base.x0, (len(moves), 1, 1))
    chunk = Chunk(np.tile(base.normals, (len(moves), 1, 1, 1)), x0, base.paths, base.stream)
    for index in np.flatnonzero(np.isinf(first.high - first.low)[:, 0]):
        u = np.repeat(first.rest, len(moves), 1)
        u[index] = (u[index] + moves).clip(first.low[index], first.high[index])
        costs = _totals(setting, Constant(u.repeat(len(base.normals) * LANES, 1)), chunk).reshape(len(moves), -1)
        means = np.nan_to_num(costs.mean(1), nan=np.inf, posinf=np.inf, neginf=np.inf)
        distances = np.abs(u[index] - first.rest[index])
        # A fixed charge falls on the least move, so that is what the others are compared with.
        means = np.where(distances > 0, means, np.inf)
        best, least = means.argmin(), means[np.where(distances > 0, distances, np.inf).argmin()]
        gain = least - means[best] if np.isfinite(least) else 0.0
        felt = np.abs(means - least) > ((costs[best].std() + gain) / 2 or _NEARLY * abs(least))
        nearly = means <= means[best] + _NEARLY * gain  # Where the cost levels off, the nearest of the best counts.
        sizes[index] = max(distances[nearly].min(), distances[felt & (distances > 0)].min(initial=np.inf))
    return np.where(np.isfinite(sizes), sizes, 1.0)


def _totals(setting: Setting, rule: Rule, chunk: Chunk) -> np.ndarray:
    stepper, total = setting.stepper, np.zeros(1)
    for stage in walk(stepper, rule, setting.stages, chunk):
        total = total + stage.cost * (stepper.model.weights.at(stage.grid.start) if stepper.model.endless else 1)
    if stepper.model.endless:
        return total
    last = stage.after[: len(stage.x)]
    usable = np.isfinite(last).all(0)
    try:
        return total + np.where(usable, stepper.terminal(np.where(usable, last, last[:, :1])), np.nan)
    except IndexError:  # An enormous control has led a state off the end of a table.
        return total
