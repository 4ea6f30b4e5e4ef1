"""The paper's iteration: u ← P(u − lr · g), on fresh paths each time."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from malgpro.errors import InputError, NumericalError
from malgpro.messages import percent
from malgpro.optimise.base import Monitor, Optimiser, Part, Verdict, require_bounded
from malgpro.optimise.objective import Estimate, Objective
from malgpro.optimise.settings import ACCEPTABLE

# Changes of the objective, in its first scale, that fail a fit: at once, at its end.
_EXPLODED, _DIVERGING = 1e12, 10
# A point that has this share of gradient left, yet moves by that, is frozen.
_PULL, _STILL = 1e-6, 1e-12
_FIRST_WINDOW = 8  # Fewer iterations say nothing about the jitter.
_WINDOW_SHARE = 0.3  # Of the iterations before it, so that a slow drift shows in the end.
_VANISHED = 1e-3  # A control that shrinks below this share of its start is measured against that.
_SHIFT_SHARE, _SLOWING = 0.3, 0.6  # Shifts that shrink by the second, from the first's share, add up to the tolerance.
# From window to window, a steady drift moves the mean by three times the jitter and a random walk by two.
_WALK, _JOINT_WALK = 2, 0.9  # So each component may move by the first, and all together by the second.
_DYING = 0.5  # A jitter that shrinks by this factor is an oscillation that is dying away, and not noise.
_CALM_WINDOWS = 2  # In a row, since one may look settled by chance.


class Windows:
    """Stopping, by comparing the mean point of successive windows of iterations, component by component.

    A component has settled if its mean moves less than the point jitters within a window, or if it moves less than
    the tolerance and is slowing down. A tiny lr does neither, so it is never mistaken for convergence.
    """

    STATE = ("window", "origin", "total", "squares", "mean", "middle", "speed", "jitter", "calm")

    def __init__(self, start: Tensor, components: int, aim: float) -> None:
        self.components, self.aim, self.least = components, aim, _VANISHED * float(start.norm())
        self.mean: Tensor | None = None
        self.speed: Tensor | None = None
        self.middle, self.jitter, self.calm = 0.0, 0.0, 0
        self.open(0, start)

    def open(self, count: int, point: Tensor) -> None:
        self.window = count, count + max(_FIRST_WINDOW, 2 * math.ceil(_WINDOW_SHARE * count / 2))
        # The sums of the points' offsets from the origin, and of their squares.
        self.origin, self.total, self.squares = point, torch.zeros_like(point), torch.zeros_like(point)

    def add(self, count: int, point: Tensor) -> float | None:
        """Take the point after `count` iterations. Once the points have settled, their relative jitter."""
        offset = point - self.origin
        self.total, self.squares = self.total + offset, self.squares + offset.square()
        if count < self.window[1]:
            return None
        length, middle = count - self.window[0], sum(self.window) / 2
        offset = self.total / length
        mean, jitter = self.origin + offset, self._norms((self.squares / length - offset.square()).clamp(min=0).sqrt())
        before, elapsed, earlier_speed = self.mean, middle - self.middle, self.speed
        self.mean, self.middle, earlier_jitter, self.jitter = mean, middle, self.jitter, float(jitter.norm())
        self.open(count, point)
        if before is None:
            return None
        shift = self._norms(mean - before)
        self.speed = shift / elapsed
        if earlier_speed is None or self.aim == 0:
            return None
        size = max(float(mean.norm()), self.least)
        slowing = (shift <= _SHIFT_SHARE * self.aim * size) & (self.speed <= _SLOWING * earlier_speed)
        steady = (slowing | (shift <= _WALK * jitter)).all() and shift[~slowing].norm() <= _JOINT_WALK * self.jitter
        self.calm = self.calm + 1 if steady and (slowing.all() or self.jitter > _DYING * earlier_jitter) else 0
        return None if self.calm < _CALM_WINDOWS else self.jitter and self.jitter / size

    def _norms(self, values: Tensor) -> Tensor:
        return values.view(-1, self.components).norm(dim=0)


class FixedStep:
    STATE = ("point", "latest", "stream", "first")
    RECORDS: ClassVar = {"latest": Estimate._make}
    DEFAULT_ITERATIONS = 20_000

    def __init__(self, objective: Objective, monitor: Monitor) -> None:
        if objective.model.has_mean_constraints:
            raise InputError('Constraints on means need the step rule lr="auto"; a fixed lr cannot hold them.')
        self.objective, self.monitor = objective, monitor
        self.variables, self.settings = objective.variables, objective.settings
        self.rate = float(self.settings.lr) / self.variables.duration
        self.point, self.multipliers, self.stream = self.variables.start, objective.layout.floors, 0
        self.latest: Estimate | None = None
        self.first: tuple[float, float] | None = None  # The objective at the start, and a scale for its changes.
        tabular = self.variables.policy is None and not self.variables.designs.size
        components = objective.model.control_dim if tabular else 1
        self.stopping = Windows(self.point, components, self.settings.aim)
        self.parts: dict[str, Part] = {"loop": self, "stopping": self.stopping}

    def step(self) -> Verdict | None:
        sample = self.objective.sample(self.settings.batch_size, self.stream)
        self.monitor(sample.paths, False)
        estimate = self.objective.estimate(self.point, sample)
        if not estimate.finite:
            cause = self.objective.explain(self.point, sample)
            raise cause if self.first is None else NumericalError(f"{self._diverged()} {cause}")
        move = self.rate * estimate.gradient
        if self.first is None:
            scale = abs(estimate.value) + estimate.spread + float(estimate.gradient @ move)
            self.first = estimate.value, scale or math.inf
        if abs(estimate.value - self.first[0]) > _EXPLODED * self.first[1]:
            raise NumericalError(self._diverged())
        self.point, self.latest = require_bounded(self.variables.project(self.point - move)), estimate
        self.stream += 1
        error = self.stopping.add(self.stream, self.point)
        return None if error is None or self._frozen(estimate) else self._judge(error, estimate)

    def halt(self) -> None:
        if self.first and self.latest and self.latest.value - self.first[0] > _DIVERGING * self.first[1]:
            raise NumericalError(self._diverged())

    def warm_start(self, point: Tensor, multipliers: Tensor | None, previous: Optimiser | None = None) -> None:
        self.point, self.stream = point, previous.stream if isinstance(previous, FixedStep) else 0
        self.stopping.open(self.stream, point)

    def _judge(self, error: float, estimate: Estimate) -> Verdict:
        if error > 1 and estimate.spread > 0:  # An optimum at zero has no size, so the jitter is judged by its cost.
            cost = float((self.rate * estimate.gradient.square()).sum()) / 4
            error = min(error, math.sqrt(cost / estimate.spread))
        if error <= (self.settings.tolerance or ACCEPTABLE):
            return Verdict("converged", accuracy=error)
        self.halt()
        advice = 'Lower lr, raise batch_size, or use lr="auto".'
        return Verdict("noise", f"The control keeps jumping by {percent(error)}. {advice}", error)

    def _frozen(self, estimate: Estimate) -> bool:
        start, pull = self.variables.start, self.variables.projected(self.point, estimate.gradient)
        still = (self.point - start).norm() < _STILL * start.norm()
        return bool(still and pull.norm() > _PULL * estimate.gradient.norm())

    def _diverged(self) -> str:
        return (
            f'The iteration diverged after {self.stream} steps at lr={self.settings.lr:g}. Lower lr, or use lr="auto".'
        )
