"""Dynamic programming on a grid of states.

    V_j(x) = min over u of E[cost_j(x, u, w) + discount · V_{j+1}(F(x, u, w))],  and with stopping, min with its cost

With no end it is modified policy iteration (Puterman and Shin), on relative values where no path ever ends.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch

from malgpro import checks
from malgpro.controls.interpolation import CUBIC, LINEAR, Interpolator
from malgpro.controls.rules import Rules, TablePolicy
from malgpro.dynamic.axes import Axis, axis
from malgpro.dynamic.exploration import Kinds, Setting
from malgpro.dynamic.quadrature import tiled
from malgpro.dynamic.simulation import Stage
from malgpro.dynamic.trials import Trials
from malgpro.engines.threads import side_by_side
from malgpro.errors import NumericalError
from malgpro.problems.sets import Box
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid

MOST_STATES = 3
_NODES = (0, 48, 20, 10)  # Along each axis at the first level, by the number of states.
_SEEN = 2**16  # Visits that the nodes are placed by.
_SCANNING = 8e6  # Steps that a denser scan of the controls may take. Only the first grid is fine wherever they lead.
_BLOCK = 2**14  # Points in one call of the kernel, whose arrays stay in the cache.
_SHARED_POINTS = 2**11  # A stage with this many for each control is worth two threads.
_IMPROVEMENTS, _SWEEPS = 200, 64  # With no end: the most searches, and the sweeps under a fixed policy after each.
_SETTLED = 1e-7  # Of the values' range: a change in a sweep that is small even if it takes thousands to die out.
_LAZY = 0.1  # The share of old values that a sweep keeps, so that a periodic chain settles too.
_TIE = 1e-4  # Of the premiums. Within it a path goes on, as an option does that is worthless either way.
_INSIDE = 0.02  # Of a cell: a node on an absorbing wall would have no best control.


class Solution(NamedTuple):
    policy: Rules
    settled: bool = True  # Whether an iteration with no end has.


def grid_of(setting: Setting, stages: list[Stage], kinds: Kinds, level: int) -> list[Axis]:
    stepper, n = setting.stepper, setting.stepper.n
    states = np.stack([stages[0].x, *(stage.after[: len(stage.x)] for stage in stages)], 1)
    usable = np.isfinite(states).all(0)
    usable[1:] &= np.stack([np.isfinite(stage.cost) & (stepper.alive(stage.x) > 0) for stage in stages])
    usable = np.logical_and.accumulate(usable)
    count, axes = round(_NODES[n] * 2 ** (level / math.sqrt(n))), []
    for values in states[:n]:
        groups = kinds.faithful | ~kinds.faithful.any(), True, kinds.extreme
        visited, explored, extreme = (_thinned(values[usable & paths]) for paths in groups)
        axes.append(axis(visited, explored, extreme, count))
    if (events := stepper.model.events) is not None and events.absorbing and events.walls is not None:
        for (nodes, discrete), low, high in zip(
            axes, events.walls.low.tolist(), events.walls.high.tolist(), strict=True
        ):
            if not discrete:
                nodes[0] += _INSIDE * (nodes[1] - nodes[0]) * (nodes[0] <= low)
                nodes[-1] += _INSIDE * (nodes[-2] - nodes[-1]) * (nodes[-1] >= high)
    return axes


def _thinned(values: np.ndarray) -> np.ndarray:
    return np.append(values[:: len(values) // _SEEN | 1], [values.min(), values.max()])


def _mean(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of values (Q · P,) with weights (Q, P or 1)."""
    return np.einsum("qp,qp->p", weights, values.reshape(len(weights), -1))


class Tabulation:
    def __init__(self, setting: Setting, axes: list[Axis], level: int) -> None:
        self.setting, self.stepper, self.level, model = setting, setting.stepper, level, setting.stepper.model
        self.stages = setting.stages[:1] if model.endless else setting.stages
        self.axes, self.count = (
            [torch.from_numpy(each.nodes) for each in axes],
            math.prod(len(each.nodes) for each in axes),
        )
        size = 8 * self.count * (len(self.stages) + 1) * (self.stepper.k + 2)
        checks.fits_in_memory(f"A table of {self.count:,} states", size, "Use fewer stages, a larger dt, or MalGPro().")
        nodes = np.stack(np.meshgrid(*(each.nodes for each in axes), indexing="ij")).reshape(len(axes), -1)
        self.x = self.stepper.extended(np.pad(nodes, ((0, 0), (0, -self.count % (2 * LANES))), "edge"))
        trials = Trials(setting, self.stages, self.x[:, : self.count], list(map(len, self.axes)))
        self.rule = trials.rule(level)
        noisy = trials.noisy(self.rule)
        # A line adds a false diffusion at each step. But in stages, a state with no noise keeps the kinks.
        self.widths = [
            LINEAR if each.discrete or (model.staged and not blurred) else CUBIC
            for each, blurred in zip(axes, noisy, strict=True)
        ]
        self.reader = Interpolator(self.axes, self.widths, extrapolate=True)
        self.apart = (
            noisy if model.staged and len(self.rule.weights) > 1 and trials.separable(self.rule, noisy) else None
        )
        self._noise = functools.cache(lambda rows, nodes: tiled(self.rule, rows)[: nodes * rows])
        self.discount = math.exp(-model.discount_rate * self.stages[0].horizon)
        halves = 2 if self.count * self._nodes >= _SHARED_POINTS and self.stepper.engine.releases_gil else 1
        size = self.x.shape[1] // halves
        self.parts = [slice(start, start + size) for start in range(0, self.x.shape[1], size)]
        self._ranges = setting.ranges_at(self.x)

    @property
    def _nodes(self) -> int:
        """Of the quadrature, for each control that is tried."""
        return len(self.rule.weights) if self.apart is None else 1

    @property
    def work(self) -> float:
        """In steps of one point under one control."""
        return (
            self.count
            * len(self.rule.weights)
            * self.stages[0].steps
            * (len(self.stages) if len(self.stages) > 1 else 32)
        )

    @np.errstate(all="ignore")
    def solve(self, start: Rules | None) -> Solution:
        """With no end it iterates from the `start`, if there is one."""
        model, stages, settled, increment = self.stepper.model, self.stages, True, 0.0
        values, controls = np.empty((len(stages) + 1, self.count)), np.empty((len(stages), self.stepper.k, self.count))
        margins = np.empty((len(stages), self.count))
        if model.endless:
            guess = np.zeros(self.count) if start is None else start.to_go(0, self.x[: self.stepper.n, : self.count])
            values[:], controls[0], margins[0], increment, settled = self._without_end(guess)
        else:
            values[-1] = self._filled(
                self.stepper.terminal(self.x)[: self.count] / self.stepper.discount(model.horizon)
            )
            for j in reversed(range(len(stages))):
                values[j], controls[j], margins[j] = self._improved(stages[j], values[j + 1])
        assert model.constraint is None or isinstance(model.constraint, Box)
        horizon, stopping = (
            math.inf if model.endless else model.horizon,
            torch.from_numpy(margins) if self.stepper.stopping else None,
        )
        tables = torch.from_numpy(controls), stopping, torch.from_numpy(values[:-1])
        return Solution(TablePolicy(model.constraint, horizon, self.axes, *tables, self.widths, increment), settled)

    def _improved(self, stage: TimeGrid, later: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, the controls and the premiums of one stage."""
        ranges = self._ranges(stage.start)
        if self.apart is not None:  # The mean over the noise is then taken once, and not for each control.
            _, after, weights = self._outcomes(stage, self.x, ranges.rest)
            after[~self.apart] = np.tile(self.x[: self.stepper.n][~self.apart], len(weights))
            later = self._filled(self._expected(later, np.zeros(1), after, weights)[: self.count])

        affordable = int(_SCANNING / self.work)

        def search(part: slice) -> tuple[np.ndarray, np.ndarray]:
            costs = functools.partial(self._costs, stage, later, self.x[:, part])
            with np.errstate(all="ignore"):
                return ranges.of(part).best(costs, self.level, affordable)

        u, values = (
            np.concatenate(part, -1)[..., : self.count] for part in zip(*side_by_side(search, self.parts), strict=True)
        )
        u, values = self._filled(np.where(np.isfinite(values), u, np.nan)), self._filled(values)
        if not self.stepper.stopping:
            return values, u, values
        payoff = self._filled(self.stepper.payoff(stage.start, self.x)[: self.count])
        premium = values - payoff
        tie = _TIE * min(np.abs(premium).max(), 100 * max(0.0, premium.max()))
        return np.minimum(values, payoff), u, premium - tie

    def _costs(self, stage: TimeGrid, later: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The expected cost to go (C, P) of the controls (k, C, P) at the states x."""
        _, candidates, points = u.shape
        x, u = np.tile(x, candidates) if candidates > 1 else x, u.reshape(len(u), candidates * points)
        found, size = np.empty(x.shape[1]), LANES * max(1, _BLOCK // (LANES * self._nodes))
        outcomes = self._outcomes if self.apart is None else self._before_the_noise
        for start in range(0, len(found), size):
            block = slice(start, start + size)
            found[block] = self._expected(later, *outcomes(stage, x[:, block], u[:, block]))
        return found.reshape(candidates, points)

    def _outcomes(self, stage: TimeGrid, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The expected cost (P,) of a stage, its next states (n, Q · P), and their discounted weights (Q, P or 1)."""
        stepper, rule, nodes = self.stepper, self.rule, len(self.rule.weights)
        after, costs = stepper(stage, x, u, self._noise(x.shape[1] // LANES, nodes))
        weights = rule.weights[:, None]
        if rule.fired is not None:
            for chance, fired in zip(stepper.chances(stage, x, u), rule.fired, strict=True):
                weights = weights * np.where(fired[:, None], chance, 1 - chance)
        cost = _mean(weights, costs) / stepper.discount(stage.start)
        if not isinstance(alive := stepper.alive(after), float):
            weights = weights * alive.reshape(nodes, -1)
        return cost, after[: stepper.n], self.discount * weights

    def _before_the_noise(
        self, stage: TimeGrid, x: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Likewise, for the state in which the control has acted and the noise has not."""
        after, costs = self.stepper(stage, x, u, self._noise(x.shape[1] // LANES, 1))
        after[: len(x)][self.apart] = x[self.apart]
        return costs / self.stepper.discount(stage.start), after[: len(x)], np.ones((1, 1))

    def _expected(self, later: np.ndarray, cost: np.ndarray, after: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return cost + _mean(weights, self.reader.quickly(later, after))

    def _without_end(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, bool]:
        """The values, the controls, the premiums, what each stage adds to the values, and whether they settled."""
        stepper, stage, events = self.stepper, self.stages[0], self.stepper.model.events
        relative = not (stepper.stopping or (events is not None and events.absorbing))
        payoff = self._filled(stepper.payoff(0.0, self.x)[: self.count]) if stepper.stopping else np.inf
        for _ in range(_IMPROVEMENTS):
            better, u, margins = self._improved(stage, values)
            increment = relative * float(np.median(better - values))
            change = np.ptp(better - values) if relative else np.abs(better - values).max()
            if settled := bool(change <= _SETTLED * (np.ptp(better) if relative else np.abs(better).max())):
                break
            outcomes = self._outcomes(stage, self.x, np.pad(u, ((0, 0), (0, self.x.shape[1] - self.count)), "edge"))
            for _ in range(_SWEEPS * (1 if stepper.model.staged else self.setting.grid.steps // 16)):
                swept = np.minimum(self._expected(better, *outcomes)[: self.count], payoff)
                better = np.where(np.isfinite(swept), swept + _LAZY * (better - swept), better)
            values = better - relative * better.min()
        return values, u, margins, increment, settled

    def _filled(self, values: np.ndarray) -> np.ndarray:
        """(..., nodes). A node outside the problem's domain, as a corner may be, takes its nearest neighbour's."""
        if np.isfinite(values).all():
            return values
        from scipy import ndimage

        missing = ~np.isfinite(values).reshape(-1, *map(len, self.axes)).all(0)
        if missing.all():
            raise NumericalError(
                f"{self.stepper.model.name} gives NaN or infinity at every state and control that was tried, at some "
                "time. Keep each method's argument in its domain, or bound the control."
            )
        nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
        return np.ascontiguousarray(values[..., np.ravel_multi_index(nearest, missing.shape).ravel()])
