"""The paper's iteration: u ← P(u − lr · g), on fresh paths each time."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from malgpro.errors import InputError, NumericalError
from malgpro.messages import percent
from malgpro.optimise.base import ACCEPTABLE, Rule, Verdict
from malgpro.optimise.objective import Objective

_FIRST_WINDOW = 8
_WINDOW_SHARE = 0.3  # Each window is this share of the iterations before it.


class FixedStep(Rule):
    """It stops by comparing the mean point of successive windows of iterations, component by component.

    A component has settled if its mean moves less than the point jitters within a window, or if it moves less than
    the tolerance and is slowing down. A tiny lr does neither, so it is never mistaken for convergence.
    """

    STATE = (*Rule.STATE, "first", "window", "origin", "total", "squares", "mean", "middle", "speed", "jitter", "calm")
    DEFAULT_ITERATIONS = 20_000
    total: Tensor  # The window's sum of the points' offsets from its origin, and likewise of their squares.
    squares: Tensor

    def __init__(self, objective: Objective, before_estimate: Callable[[], None]) -> None:
        super().__init__(objective, before_estimate)
        if objective.model.has_mean_constraints:
            raise InputError('Constraints on means need the step rule lr="auto"; a fixed lr cannot hold them.')
        self.rate = float(self.settings.lr) / self.variables.duration
        self.columns = objective.model.control_dim if self.variables.policy is None else 1
        self.first: tuple[float, float] | None = None  # The objective at the start, and a scale for its changes.
        self.mean: Tensor | None = None
        self.speed: Tensor | None = None
        self.middle = self.jitter = 0.0
        self.calm = 0  # Windows in a row that looked settled.
        self._open_window()

    def step(self) -> Verdict | None:
        sample = self.objective.sample(self.paths, self.stream)
        estimate = self.estimate(self.point, sample)
        if not estimate.finite:
            cause = self.objective.explain(self.point, sample)
            raise cause if self.stream == 0 else NumericalError(f"{self._diverged()} {cause}")
        if self.first is None:
            gain = float(estimate.gradient @ (self.rate * estimate.gradient))
            self.first = estimate.value, abs(estimate.value) + estimate.spread + gain or math.inf
        if abs(estimate.value - self.first[0]) > 1e12 * self.first[1]:
            raise NumericalError(self._diverged())
        self.keep(self.variables.project(self.point - self.rate * estimate.gradient), estimate)
        self.stream += 1
        self.abandon_extrapolation(estimate)
        offset = self.point - self.origin
        self.total, self.squares = self.total + offset, self.squares + offset.square()
        return self._review() if self.stream == self.window[1] else None

    def halt(self) -> None:
        if self.first and self.current and self.current.value - self.first[0] > 10 * self.first[1]:
            raise NumericalError(self._diverged())

    def _review(self) -> Verdict | None:
        count, middle = self.window[1] - self.window[0], sum(self.window) / 2
        offset = self.total / count
        mean, jitter = self.origin + offset, self._norms((self.squares / count - offset.square()).clamp(min=0).sqrt())
        before, elapsed, earlier_speed = self.mean, middle - self.middle, self.speed
        self.mean, self.middle, earlier_jitter, self.jitter = mean, middle, self.jitter, float(jitter.norm())
        self._open_window()
        if before is None:
            return None
        shift = self._norms(mean - before)
        self.speed = shift / elapsed
        if earlier_speed is None or self.aim == 0:
            return None
        # An optimum at zero has no size of its own. There, the jitter is judged by what it costs.
        size = max(float(mean.norm()), 1e-3 * float(self.variables.start.norm()))
        slowing = (shift <= 0.3 * self.aim * size) & (self.speed <= 0.6 * earlier_speed)
        # A steady drift moves the mean by three times the jitter, and a random walk by two.
        steady = (slowing | (shift <= 2 * jitter)).all() and shift[~slowing].norm() <= 0.9 * jitter.norm()
        steady &= slowing.all() or self.jitter > 0.5 * earlier_jitter  # An oscillation that is dying away is not noise.
        self.calm = self.calm + 1 if steady and not self._frozen() else 0
        if self.calm < 2:
            return None
        error = float(jitter.norm()) / size if jitter.any() else 0.0
        if error > 1 and self.current is not None and self.current.spread > 0:
            excess = float((self.rate * self.current.gradient.square()).sum()) / 4
            error = min(error, math.sqrt(excess / self.current.spread))
        if error <= (self.settings.tolerance or ACCEPTABLE):
            return Verdict("converged", f"The control has settled, to within about {percent(error)}.")
        self.halt()
        return Verdict(
            "noise",
            f'The control keeps jumping by {percent(error)}. Lower lr, raise batch_size, or use lr="auto".',
        )

    def _frozen(self) -> bool:
        """Whether the point stands still only because the steps are lost in rounding."""
        assert self.current is not None
        start = self.variables.start
        pull = self.variables.projected(self.point, self.current.gradient)
        return bool(
            pull.norm() > 1e-6 * self.current.gradient.norm() and (self.point - start).norm() < 1e-12 * start.norm()
        )

    def _open_window(self) -> None:
        self.window = self.stream, self.stream + max(_FIRST_WINDOW, 2 * math.ceil(_WINDOW_SHARE * self.stream / 2))
        self.origin, self.total, self.squares = self.point, torch.zeros_like(self.point), torch.zeros_like(self.point)

    def _norms(self, values: Tensor) -> Tensor:
        return values.view(-1, self.columns).norm(dim=0)

    def _diverged(self) -> str:
        return (
            f'The iteration diverged after {self.stream} steps at lr={self.settings.lr:g}. Lower lr, or use lr="auto".'
        )
