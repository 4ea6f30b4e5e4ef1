"""The errors of a policy from dynamic programming, each by simulation. None is read off the table."""

import functools
import math
from collections.abc import Callable

import torch

from malgpro.controls.rules import Rules, TablePolicy
from malgpro.dynamic.following import Following
from malgpro.dynamic.rounds import COMPARED, Rounds
from malgpro.optimise.objective import PLAIN, grid_weights, standard_error
from malgpro.optimise.scale import scale_of
from malgpro.optimise.settings import SIGNIFICANT, Stream
from malgpro.sde.grid import TimeGrid
from malgpro.training.backtest import Backtest
from malgpro.training.evaluation import Evaluation
from malgpro.training.sources.grid import BIAS
from malgpro.training.spans import FAR_PATHS, farthest

_COMPARING, _REPORTING = 2e6, 3e7  # The most steps of paths in one comparison and in the report, counting each state.
_TABLE_SLACK = 2  # A table's own value is further off than its policy is.
_MOST_EFFORT, _NOTHING = 100, 1e-150  # Times the objective's size, and the scale where nothing costs anything.
_PRECISION = 0.5  # Of what is allowed: the report's standard error that is enough.


class Measures:
    """Each is in the objective's units, and comes with its standard error."""

    def __init__(self, rounds: Rounds, policy: Rules, tolerance: float) -> None:
        self.rounds, self.policy, self.model = rounds, policy, rounds.setting.stepper.model
        self.here = rounds.simulate(policy, policy)
        # Doing nothing may be ruinous, which says little about what a good control is worth.
        effort = min(abs(rounds.idle - self.here.mean), _MOST_EFFORT * (abs(self.here.mean) + self.here.spread))
        self.scale = scale_of(self.here.mean, self.here.spread, effort) or _NOTHING
        if not rounds.tabular:  # A regression sees the optimum only through the noise of its paths.
            self.scale = max(self.scale, min(abs(self.here.mean), self.here.spread))
        self.allowed = tolerance * self.scale

    def gain_over(self, other: Rules) -> tuple[float, float]:
        def gain(paths: int) -> tuple[float, float]:
            here = self.here if paths == COMPARED else self.rounds.simulate(self.policy, self.policy, paths=paths)
            return self.rounds.simulate(other, self.policy, paths=paths).less(here)

        return self._until_clear(gain)

    def mismatch(self) -> float:
        return mismatch(self.rounds, self.policy, self.here.mean, standard_error(self.here.lanes))

    def cut_off(self) -> tuple[float, float]:
        """Twice the change when the span is doubled, as in `sources/truncation.py`."""
        grid = self.rounds.setting.grid

        def change(span: TimeGrid, paths: int) -> tuple[float, float]:
            shorter, longer = (self.rounds.simulate(self.policy, self.policy, each, paths) for each in (grid, span))
            value, noise = longer.less(shorter)
            return 2 * abs(value), 2 * noise

        if far := farthest(self.model, grid):
            value, noise = change(far, FAR_PATHS)
            if value - SIGNIFICANT * noise > 2 * self.allowed:
                return value, noise
        return self._until_clear(functools.partial(change, TimeGrid(2 * grid.horizon, 2 * grid.steps)))

    def time_step(self, reported: tuple[float, ...], refit: float | None) -> tuple[float, float]:
        """The bias in the reported objective, and what a policy for a finer grid would gain.

        `refit` is what the last such policy gained. Without it, the loss is of second order. At an absorbing wall the
        error falls more slowly than extrapolation assumes, so a share of what that removes counts on every grid.
        """
        if self.model.staged:
            return 0.0, 0.0
        bias, absorbing = BIAS[reported], self.model.events is not None and self.model.events.absorbing
        lanes = torch.stack([each.lanes for each in self.rounds.on_halved_grids(self.policy, len(bias), absorbing)])
        found, removed = (lanes.new_tensor(weights) @ lanes[: len(weights)] for weights in (bias, BIAS[PLAIN]))
        # What extrapolation leaves is less than what it removes, which has less noise.
        found = min(found, removed, key=lambda each: abs(each.mean()) + 2 * standard_error(each))
        left, doubt = abs(float(found.mean())), 0.0
        if refit is None or (absorbing and refit < abs(float(removed.mean()))):
            share = 1.0 if absorbing else min(1.0, abs(float(removed.mean())) / self.scale)
            refit, doubt = share * abs(float(removed.mean())), share * standard_error(removed)
        # Noise can explain the bias away, but no more than that, or it would hide a clear gain from a finer policy.
        return left + refit / 2, min(standard_error(found), left / 2) + doubt / 2

    def _until_clear(self, measure: Callable[[int], tuple[float, float]]) -> tuple[float, float]:
        paths = COMPARED
        while True:
            value, noise = measure(paths)
            clear = 2 * noise <= max(self.allowed, abs(value) - self.allowed)
            if clear or self.model.scenarios is not None or 4 * paths > _affordable(self.rounds, _COMPARING):
                return value, noise
            paths *= 4


def mismatch(rounds: Rounds, policy: Rules, simulated: float, stderr: float) -> float:
    """A share of how far a table's own value is from the `simulated` signed objective, beyond noise."""
    if not isinstance(policy, TablePolicy):
        return 0.0
    promised, noise = rounds.promise(policy)
    return max(0.0, abs(promised - simulated) - SIGNIFICANT * math.hypot(stderr, noise)) / _TABLE_SLACK


def report(rounds: Rounds, policy: Rules, tolerance: float, scale: float) -> Evaluation:
    """On paths that nothing before has seen. They are added while cheap to resolve the scale, and then the size."""
    setting, settings = rounds.setting, rounds.settings
    kind = Evaluation if setting.stepper.model.scenarios is None else Backtest
    engine, weights = rounds.simulator(Following(policy), policy, setting, True), grid_weights(settings.extrapolate)
    evaluation = kind(engine, setting.grid, policy, settings, 2 * COMPARED, Stream.OBJECTIVE, weights)
    for size, steps in ((scale, _COMPARING), (max(scale, abs(evaluation.objective)), _REPORTING)):
        most = _affordable(rounds, steps) / (2 * len(weights) - 1)
        while (
            kind is Evaluation
            and (ratio := evaluation.objective_stderr / (_PRECISION * tolerance * size or _NOTHING)) > 1
        ):
            if (room := most - (paths := len(evaluation.costs))) < paths:
                break
            evaluation._extend(int(min(room, max(1.0, min(ratio, 4) ** 2 - 1) * paths)))
    return evaluation


def _affordable(rounds: Rounds, steps: float) -> float:
    return steps / rounds.setting.grid.steps / math.sqrt(rounds.setting.stepper.n)
