"""Learn how the noise acts, by trying random controls at some states under every node of a quadrature."""

import functools
from collections.abc import Iterator

import numpy as np

from malgpro.dynamic.exploration import Setting
from malgpro.dynamic.quadrature import Quadrature, cut_at, finest, quadrature, tiled
from malgpro.dynamic.stepper import Use, use_of
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid

_POINTS, _SCANNED = 256, 256  # Tried at each stage, and under the finest rule over all the stages, at least.
_ABRUPT = 8  # Times the changes on either side. A kink gives at most 1, and the start of a square root 2.4.
_ROUNDING = 1e-6  # Of an outcome's size, since a model may compute in float32.


class Trials:
    """What the noise does at one stage alone must not be lost, so every stage is tried."""

    def __init__(self, setting: Setting, stages: list[TimeGrid], nodes: np.ndarray, shape: list[int]) -> None:
        """`nodes` are the states of a grid that has this `shape`."""
        self.shape = shape
        self.setting, self.stages, self.nodes, self.random = setting, stages, nodes, np.random.default_rng(0)
        self.model, self._ranges = setting.stepper.model, setting.ranges_at(nodes)

    def rule(self, level: int) -> Quadrature:
        """Gauss's rule cannot resolve a threshold in w, least of all a rare one, so the law is cut at each."""
        rule = quadrature(self.model, self.stages[0].steps, level)
        if not self.model.staged:
            return self._merged(rule)
        if self.stages[0].steps > 1 or not any(self._use_of_w(method).switched_on for method in self.model.STEP):
            return rule
        if (fine := finest(self.model)) is None or not len(thresholds := self._thresholds(fine)):
            return rule
        return cut_at(self.model, thresholds, level)

    def noisy(self, rule: Quadrature) -> np.ndarray:
        """The states that noise moves."""
        moved = np.zeros(self.setting.stepper.n, bool)
        for outcomes in self._outcomes(rule, max(2 * LANES, _POINTS // len(self.stages))):
            if (moved := moved | (outcomes != outcomes[:, :1]).any((1, 2))[: len(moved)]).all():
                break
        return moved

    def separable(self, rule: Quadrature, noisy: np.ndarray) -> bool:
        """Whether the noise moves only states that nothing else does, and costs nothing by itself."""
        if self._use_of_w("stage_cost").read or not noisy.any():
            return False
        for stage in self.stages:
            places, half = np.array(np.unravel_index(self._points(_POINTS), self.shape)), _POINTS // 2
            places[noisy, half:] = places[noisy, :half]
            outcomes = self._tried(rule, stage, np.ravel_multi_index(tuple(places), self.shape))[: len(places)]
            moved, still = outcomes[noisy], outcomes[~noisy]
            if (moved[..., :half] != moved[..., half:]).any() or (still != still[:, :1]).any():
                return False
        return True

    def _use_of_w(self, method: str) -> Use:
        model = self.model
        function = functools.partial(model.call, method, *map(model.tensor, (model.time, model.start, model.rest)))
        return use_of(function, model.increment(model.example_noise, model.tensor(1.0)))

    def _thresholds(self, fine: Quadrature) -> np.ndarray:
        """The nodes after which an outcome jumps, once for each time that it is seen to."""
        found = []
        for outcomes in self._outcomes(fine, _SCANNED // len(self.stages)):
            lines = np.ascontiguousarray(outcomes.swapaxes(1, 2)).reshape(-1, len(fine.weights))
            changes = np.abs(np.diff(lines))
            beside = _ABRUPT * np.maximum(changes[:, :-2], changes[:, 2:])
            line, node = np.nonzero(changes[:, 1:-1] > beside)
            found.append(node[changes[line, node + 1] > _ROUNDING * np.abs(lines[line, node + 1])] + 1)
        return np.concatenate(found)

    def _merged(self, rule: Quadrature) -> Quadrature:
        """Nodes with the same outcomes become one, as where a step has no diffusion or a jump ignores its mark."""
        groups = [b"" if rule.fired is None else rule.fired[:, node].tobytes() for node in range(len(rule.weights))]
        for outcomes in self._outcomes(rule, _POINTS):
            keys, seen = zip(groups, outcomes.swapaxes(0, 1), strict=True), dict[bytes, bytes]()
            groups = [seen.setdefault(group + key.tobytes(), len(seen).to_bytes(4, "big")) for group, key in keys]
            if len(seen) == len(groups):
                return rule
        _, first, group = np.unique(groups, return_index=True, return_inverse=True)
        return Quadrature(
            rule.noise[first], np.bincount(group, rule.weights), None if rule.fired is None else rule.fired[:, first]
        )

    def _outcomes(self, rule: Quadrature, points: int) -> Iterator[np.ndarray]:
        for stage in self.stages:
            yield np.nan_to_num(self._tried(rule, stage, self._points(LANES * max(1, points // LANES))), copy=False)

    def _points(self, count: int) -> np.ndarray:
        """No node comes twice before each has come once."""
        return np.resize(self.random.permutation(self.nodes.shape[1]), count)

    def _tried(self, rule: Quadrature, stage: TimeGrid, points: np.ndarray) -> np.ndarray:
        """(outcomes, Q, P): the next state, the applied control and the cost."""
        x, ranges, count = self.nodes[:, points], self._ranges(stage.start).of(points), len(rule.weights)
        low, high = ranges.closed(ranges.sizes)
        u = low + self.random.random(low.shape) * (high - low)
        u = np.where(ranges.whole[:, None], u.round(), u)
        after, costs = self.setting.stepper(stage, x, u, tiled(rule, x.shape[1] // LANES))
        return np.vstack([after, costs]).reshape(-1, count, x.shape[1])
