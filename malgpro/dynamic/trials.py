"""Learn how the noise acts, by trying random controls at a few nodes under every node of a quadrature."""

import numpy as np

from malgpro.dynamic.exploration import Setting
from malgpro.dynamic.quadrature import Quadrature, finest, tiled
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid

_STAGES = 8  # At which outcomes are compared.
_FEW_OUTCOMES = 64


class Trials:
    def __init__(self, setting: Setting, stages: list[TimeGrid], nodes: np.ndarray) -> None:
        self.setting, self.stages, self.nodes, self.random = setting, stages, nodes, np.random.default_rng(0)

    def needed(self, rule: Quadrature) -> Quadrature:
        """With the nodes merged that have the same outcomes.

        In stages that is done only if w acts through thresholds alone, whose probabilities are then exact.
        """
        if not self.setting.stepper.model.staged:
            return self._merged(rule)
        if self.stages[0].steps > 1 or (fine := finest(self.setting.stepper.model)) is None:
            return rule
        if len(self._merged(rule).weights) == len(rule.weights):
            return rule
        first, second = self._merged(fine), self._merged(fine)  # A threshold that moves with x or u differs in two.
        fixed = 1 < len(first.weights) <= _FEW_OUTCOMES and np.array_equal(
            np.sort(first.weights), np.sort(second.weights)
        )
        return first if fixed else rule

    def noisy(self, rule: Quadrature) -> np.ndarray:
        """The states that noise moves."""
        outcomes = self._outcomes(rule)[: self.setting.stepper.n]
        return np.asarray((outcomes != outcomes[:, :1]).any((1, 2)))

    def separable(self, rule: Quadrature, noisy: np.ndarray) -> bool:
        """Whether the noise moves only states that nothing else does, and costs nothing by itself."""
        for stage in self.stages:
            x = self._points(2 * LANES)
            x[noisy, LANES:] = x[noisy, :LANES]
            outcomes = self._tried(rule, stage, x)
            moved, still = outcomes[: len(x)][noisy], np.concatenate([outcomes[: len(x)][~noisy], outcomes[-1:]])
            if (moved[..., :LANES] != moved[..., LANES:]).any() or (still != still[:, :1]).any():
                return False
        return True

    def _merged(self, rule: Quadrature) -> Quadrature:
        keys = self._outcomes(rule).swapaxes(0, 1).reshape(len(rule.weights), -1)
        keys = keys if rule.fired is None else np.hstack([keys, rule.fired.T])
        groups = dict[bytes, int]()
        group = np.array([groups.setdefault(key.tobytes(), len(groups)) for key in keys])
        first = np.unique(group, return_index=True)[1]
        return Quadrature(
            rule.noise[first], np.bincount(group, rule.weights), None if rule.fired is None else rule.fired[:, first]
        )

    def _outcomes(self, rule: Quadrature) -> np.ndarray:
        stages = self.stages[:: -(-len(self.stages) // _STAGES)]
        points = LANES * max(1, _STAGES // len(stages) // 2)
        return np.nan_to_num(
            np.concatenate([self._tried(rule, stage, self._points(2 * points)) for stage in stages], 2)
        )

    def _points(self, count: int) -> np.ndarray:
        return self.nodes[:, self.random.integers(self.nodes.shape[1], size=count)]

    def _tried(self, rule: Quadrature, stage: TimeGrid, x: np.ndarray) -> np.ndarray:
        """(outcomes, Q, P): the next state, the applied control and the cost."""
        ranges, count = self.setting.ranges(stage.start, x), len(rule.weights)
        low, high = ranges.closed(ranges.sizes)
        u = low + self.random.random(low.shape) * (high - low)
        u = np.where(ranges.whole[:, None], u.round(), u)
        after, costs = self.setting.stepper(
            stage, np.tile(x, count), np.tile(u, count), tiled(rule, x.shape[1] // LANES)
        )
        return np.vstack([after, costs]).reshape(-1, count, x.shape[1])
