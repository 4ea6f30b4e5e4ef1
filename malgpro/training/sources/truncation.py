"""What it costs to simulate a problem with no end for a finite span: the change when that span is longer.

A control whose effect comes later than the span would show no change. So the state must also have forgotten its
start by the end of the burn-in, which the adjoint tells.
"""

import copy
import functools
import math

import torch

from malgpro.engines.base import Job
from malgpro.engines.runner import recorded
from malgpro.engines.selection import choose_engine
from malgpro.inspection.widths import controlled_states
from malgpro.messages import two_digits
from malgpro.optimise.base import Verdict
from malgpro.optimise.objective import Objective, standard_error
from malgpro.optimise.settings import SIGNIFICANT, Stream
from malgpro.sde.grid import TimeGrid
from malgpro.sde.weights import BURN_IN
from malgpro.solvers.adsgd import Pathwise
from malgpro.training.approximation import Approximation
from malgpro.training.sources.base import Answer, Finding
from malgpro.training.spans import FAR_PATHS, FIRST_STEPS, MOST_STEPS, farthest

_FIRST_PATHS, _GROWTH, _SECONDS = 1024, 4, 0.5  # The sample grows until the change is clear, or would take this long.
_MEMORY_PATHS = 128
_REMEMBERED, _FORGOTTEN = 0.2, 0.01  # Shares of the adjoint at the end of the burn-in.
_STRIDE = 4  # By which a span is changed that is far too long or too short.
_LONGEST = 2**20  # In units of time, or of dt.
DRIFTS_AWAY = (
    "The objective still changes as the simulated time grows. The state may drift away, and then there is no long-run "
    "average and no finite total; or it moves in a cycle or towards its rest too slowly. Let the control or a wall "
    "hold it, or give the problem a stronger discount or an end."
)


class Truncated:
    def __init__(self, answer: Answer) -> None:
        self.answer, self.fit = answer, answer.fit
        self.span, self.steps = self.fit.grid.horizon, self.fit.grid.steps
        self.stretchable = self.fit.settings.dt is None and not self.fit.model.staged

    def finding(self) -> Finding:
        if not self.fit.model.endless:
            return Finding(0.0)
        if rescaled := self.rescaled():
            return Finding(math.inf, math.inf, lambda: rescaled)
        lasting = self._lasting
        change, noise = self._change()
        # At worst it falls as one over the span, and the doubled span has half of it left.
        error, excess = 2 * change, 2 * (change - SIGNIFICANT * noise) / self.answer.allowed
        factor = _STRIDE if excess > _STRIDE**2 else 2
        return Finding(
            error,
            max(excess, 2.0 * lasting),
            lambda: self._with(factor * self.span, factor * self.steps) or self._with(2 * self.span, 2 * self.steps),
            Verdict("biased", DRIFTS_AWAY) if excess > 1 else None,
            f"The paths were cut off at t={self.span:.4g}, which moves the objective by up to {two_digits(error)}."
            + " They still remember their start, so a control that pays off later may be missed." * lasting,
            change,
            lasting,
        )

    def rescaled(self) -> Approximation | None:
        """While the span is still a guess at the problem's time scale: a better one, if it is far off."""
        if not (self.fit.model.endless and self.stretchable and self.steps == FIRST_STEPS):
            return None
        if self._lasting:
            return self._with(_STRIDE * self.span, self.steps)
        fleeting = self._memory[-1] > 0 and self._memory[-len(self._memory) // _STRIDE**2 - 1] < _FORGOTTEN
        return self._with(self.span / _STRIDE, self.steps) if fleeting else None

    @property
    def _lasting(self) -> bool:
        return self.fit.model.weights.beyond * self._memory[0] > _REMEMBERED

    def _with(self, span: float, steps: int) -> Approximation | None:
        possible = steps <= MOST_STEPS and 1 / _LONGEST < span / (self.fit.settings.dt or 1.0) < _LONGEST
        return self.fit.approximation._replace(span=span, steps=steps) if possible else None

    def _change(self) -> tuple[float, float]:
        """Its size, and its standard error."""
        answer, paths = self.answer, _FIRST_PATHS
        if far := farthest(self.fit.model, self.fit.grid):
            change, noise = self._change_to(far, FAR_PATHS)
            if change - SIGNIFICANT * noise > answer.allowed:
                return change, noise
        while True:
            change, noise = self._change_to(TimeGrid(2 * self.span, 2 * self.steps), paths)
            clear = 2 * SIGNIFICANT * noise <= max(answer.allowed, 2 * change - answer.allowed)
            if clear or 2 * _GROWTH * paths > answer.affordable(_SECONDS):
                return change, noise
            paths *= _GROWTH

    def _change_to(self, grid: TimeGrid, paths: int) -> tuple[float, float]:
        fit = self.fit
        longer = fit.at(fit.approximation._replace(span=grid.horizon, steps=grid.steps), self.answer.point)
        changes = self._lanes(longer.exact, paths) - self._lanes(fit.exact, paths)
        return (abs(float(changes.mean())), standard_error(changes)) if changes.isfinite().all() else (math.inf, 0.0)

    def _lanes(self, objective: Objective, paths: int) -> torch.Tensor:
        samples = (objective.sample(paths // 2, Stream.DISCRETISATION + 80 + index) for index in range(2))
        return torch.cat([objective.estimate(self.answer.point, sample, gradient=False).lanes for sample in samples])

    @functools.cached_property
    def _memory(self) -> list[float]:
        """At each step of the burn-in, how much a state that the control moves matters to the average after it.

        It is the largest mean |p|, as a share of the largest that this state has there.
        """
        fit, point = self.fit, self.answer.point
        model = copy.copy(fit.model)
        model.discount_rate = 0.0
        choice = "torch" if fit.settings.engine == "torch" else "auto"
        engine = choose_engine(choice, Pathwise(fit.engine.system.updated(model)), fit.grid, announce=False)
        sample = fit.objective.sample(_MEMORY_PATHS, Stream.PILOT)
        job = Job(fit.grid, fit.variables.coefficients(point), gradient=True)
        adjoints = recorded(engine, sample.chunk(range(sample.rows)), job).adjoints[: self.steps // BURN_IN + 1]
        controlled = controlled_states(fit.exact.engine.system, fit.paths(point)).cpu()
        sizes = adjoints[..., : len(controlled)].nan_to_num(0.0, 0.0, 0.0).abs().mean(1) * controlled
        return (sizes / sizes.amax(0)).nan_to_num(0.0).amax(1).tolist()
