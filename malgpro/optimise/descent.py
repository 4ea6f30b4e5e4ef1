"""Minimise one deterministic function: a direction, then a step length."""

from collections.abc import Callable

from torch import Tensor

from malgpro.optimise.line_search import LineSearch, Trial
from malgpro.optimise.objective import Estimate
from malgpro.optimise.quadratic import Map
from malgpro.optimise.quasi_newton import QuasiNewton

_FAILURES = 2  # The first failure clears the model, so the second is that of a plain gradient step.
_VANISHING = 1e-6  # A step that is cut to this share of its direction has met a kink.
_ASTRAY = 0.25  # Of a path's spread. On hundreds of paths, good steps do not raise the cost by this much in all.
_LEAPS = (1.0, -1.0, 0.1, -0.1, 0.01)  # Shares of a move to try.


class Descent:
    STATE = ("point", "latest", "best", "best_point", "origin", "gain", "count", "failures")

    def __init__(self, function: Callable[[Tensor], Estimate], project: Map, start: Tensor, search: LineSearch) -> None:
        self.function, self.project, self.search = function, project, search
        self.model = QuasiNewton(len(start))
        self.bounds: Callable[[], Tensor | None] = lambda: None  # The same set as (2, size), if it is a box.
        self.point = start
        self.latest: Estimate | None = None
        self.best: Estimate | None = None  # The lowest since the function last changed, and its point.
        self.best_point = start
        self.origin, self.gain = start, 0.0  # Where the work on this sample began, and what it has gained since.
        self.count = self.failures = 0  # Steps, and failed searches in a row, since the function last changed.

    @property
    def here(self) -> Estimate:
        assert self.latest is not None
        return self.latest

    @property
    def stuck(self) -> bool:
        return self.failures >= _FAILURES

    def settle(self, point: Tensor, estimate: Estimate) -> None:
        """Stand at a point that no search found, or go on with a function that has changed."""
        self.point, self.latest = self.best_point, self.best = point, estimate

    def direction(self) -> Tensor:
        return self.model.direction(self.point, self.here.gradient, self.project, self.bounds())

    def advance(self, direction: Tensor) -> None:
        here = self.here
        found = self.search(Trial(self.point, here), direction, self.function, self.project)
        self.count += 1
        if found is None:
            self.failures += 1
            self.model.forget()
            return
        step, change = found.point - self.point, found.estimate.gradient - here.gradient
        by_slopes = -float(step @ here.gradient) - float(step @ change) / 2
        self.gain += here.value - found.estimate.value if self.search.pathwise else by_slopes
        self.point, self.latest = found
        vanishing = step.norm() <= max(self.search.rounding * self.point.norm(), _VANISHING * direction.norm())
        self.failures = self.failures + 1 if vanishing else 0
        if not self.model.learn(step, change, by_slopes):  # It is flat here, so start the next search as far out.
            self.model.scale *= max(1.0, float(step.norm() / direction.norm()))
        self._keep_best()

    def leap(self, move: Tensor) -> None:
        """Go this far, or else as far the other way, or else less far, so long as the objective is finite there."""
        for share in _LEAPS:
            point = self.project(self.point + share * move)
            if not point.equal(self.point) and (estimate := self.function(point)).finite:
                self.settle(point, estimate)
                return

    def _keep_best(self) -> None:
        """A gradient that is only right on average may vanish nowhere on a small sample, and lead uphill for ever.

        Each step's rise then passes for noise, so it is their sum that sends the point back and ends the descent.
        """
        here, best, search = self.here, self.best, self.search
        if best is None or here.value <= best.value:
            self.best_point, self.best = self.point, here
        elif search.unbiased and not search.pathwise and here.value - best.value > _ASTRAY * best.spread > 0:
            self.point, self.latest, self.failures = self.best_point, best, _FAILURES
            self.model.forget()
