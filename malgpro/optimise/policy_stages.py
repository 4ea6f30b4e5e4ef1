"""When lr="auto" has found a policy: a fresh sample has little left to gain.

Many parameters give the same policy, so the distance between points says nothing, and the cost is judged instead.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from malgpro.controls.policies import LinearFeedback
from malgpro.optimise.auto_step import AutoStep
from malgpro.optimise.base import Verdict
from malgpro.optimise.line_search import difference_error
from malgpro.optimise.objective import Objective
from malgpro.optimise.quasi_newton import QuasiNewton
from malgpro.optimise.variables import PolicyVariables
from malgpro.optimise.whitening import Whitening, states_at_knots
from malgpro.problems.sets import Box
from malgpro.sde.system import Paths
from malgpro.training.preparation import pilot

_STAGE_STEPS = 20


class PolicyStages(AutoStep):
    STATE = (*AutoStep.STATE, "first", "noisy", "calm")
    DEAR_SECONDS = 1.0
    GROWTH = 8
    variables: PolicyVariables

    def __init__(self, objective: Objective, before_estimate: Callable[[], None]) -> None:
        super().__init__(objective, before_estimate)
        if self.multipliers is not None:  # On a few paths a policy would meet the constraints by fitting their noise.
            self.paths = max(self.paths, min(self.dear, 2048))
        self.first = math.nan  # The objective at the start.
        self.noisy = 0  # Stages at the largest sample whose gain was mostly noise.
        self.calm = 0  # Steps in a row that promised next to nothing.
        self._whitening: Whitening | None = None

    @property
    def worth(self) -> float:
        """What a gain is measured against: the objective or its improvement, whichever is smaller."""
        here = self.here
        smaller = min(abs(here.objective), abs(self.first - here.objective))
        return max(smaller, 0.05 * here.spread, 1e-3 * abs(here.objective) * (here.spread == 0), 1e-300)

    def precondition(self, gradients: Tensor) -> Tensor:
        if self.curvature is None:
            return gradients
        if self._whitening is None:
            paths = self._pilot(self.anchor)
            self._whitening = Whitening(self.variables, paths, self.curvature, self.stream == 0)
        return self._whitening(gradients.flatten()).view_as(gradients)

    def open_stage(self) -> None:
        super().open_stage()
        if self.stream == 0:
            self.first = self.here.objective
        elif self._overfitted():
            return
        self.anchor, self.gain, self.calm, self._whitening = self.point, 0.0, 0, None
        self._release()
        if self.rough and self.curvature is not None:  # The last sample's kinks would hold the point still.
            self.scale = max(self.scale, 0.1)
            self._forget()

    def solved(self, model: QuasiNewton, direction: Tensor) -> bool:
        promised = -float(self.here.gradient @ direction) / 2
        # A stiff penalty turns a small error into a wrong price, but only a pathwise gradient can remove that error.
        share = 1e-5 if self.multipliers is not None and self.objective.engine.estimator.pathwise else 0.005
        self.calm = self.calm + 1 if promised <= share * max(self.gain, self.allowed * self.worth) else 0
        if self.curvature is None:  # With no preconditioner, a calm spell may only precede a flat direction.
            return promised <= 1e-3 * self.rounding * self.worth or self.count >= 2 * _STAGE_STEPS
        return promised <= 0 or self.count >= _STAGE_STEPS or (self.calm >= 3 and self.count >= 3)

    def review(self, model: QuasiNewton, direction: Tensor) -> Verdict | None:
        # The gain on a sample overstates both what was left at its start and what fitting its noise has cost.
        error = self.gain / self.worth
        if self.multipliers is not None:
            at_stake = float(self.here.prices.abs() @ self.here.errors) / self.worth
            error = max(error, self.multipliers.noise(self.here) / 3, at_stake / 3)
        if self.stream > 0 and error <= self.allowed and self.aim > 0:
            if self.failures and -float(self.here.gradient @ direction) > self.allowed * self.worth:
                return Verdict(
                    "stalled", "No step improves the objective, yet its gradient is not zero. Smooth any kink."
                )
            return Verdict("converged", f"Fresh paths improved the objective by only {abs(self.gain):.1g}.")
        if self.noisy >= 2 and self.aim > 0:
            return Verdict(
                "noise",
                f"The policy still fits the noise of {self.paths:,} paths, by up to {self.gain:.2g} in the objective. "
                "Raise max_batch_size or tolerance, or use a policy with fewer parameters.",
            )
        self.noisy += self.paths >= self.limit and self.gain / self.worth < error
        self.next_stage(self.paths * (4 if self.gain / self.worth < error else 1))
        return None

    def _overfitted(self) -> bool:
        """Try the last stage's gain on these fresh paths. If it was mostly noise, move on to a larger sample."""
        if self.gain == 0:
            return False
        before = self.objective.estimate(self.anchor, self.sample, self.multipliers, gradient=False)
        real, claimed = before.value - self.here.value, self.gain
        if not before.finite or real - difference_error(before, self.here) > claimed / 2:
            return False
        if real < 0:
            self.point = self.anchor
        self.anchor, self.gain = self.point, 0.0
        self.noisy += self.paths >= self.limit
        # The gap between the claimed and the real gain falls as one over the number of paths.
        self.next_stage(self.paths * min(8.0, max(2.0, (claimed - real) / ((self.allowed or 1e-16) * self.worth))))
        return True

    @torch.no_grad()
    def _release(self) -> None:
        """Where the constraint cuts off nearly every path, the gradient is zero even if the optimum lies inside.

        So move such knots back until a few paths are free, and keep those whose gradient then points inwards.
        """
        policy = self.variables.policy
        if policy.constraint is None or not isinstance(policy, LinearFeedback):
            return
        states = states_at_knots(policy, self._pilot(self.point))
        arguments = policy.rows(policy.times), policy.times, states
        proposed, taken = (torch.vmap(torch.vmap(f, (None, None, 0)))(*arguments) for f in (policy.propose, policy.act))
        excess = (proposed - taken).to("cpu", torch.float64)
        side = excess.mean(1).sign()
        excess = 1.001 * side * (side[:, None] * excess).quantile(0.02, dim=1).clamp(min=0)
        if not excess.any():
            return
        released = self.point.clone()
        self.variables.split(released)[0].sub_(excess)
        inwards = self.variables.split(self.evaluate(released).gradient)[0] * excess
        inwards = inwards if isinstance(policy.constraint, Box) else inwards.sum(1, keepdim=True)
        if (inwards > 0).any():
            self.variables.split(released)[0].add_(excess * ~(inwards > 0))
            if (estimate := self.evaluate(released)).value <= self.here.value + 0.1 * self.aim * self.worth:
                self.gain, self.point, self.current = self.here.value - estimate.value, released, estimate

    def _pilot(self, point: Tensor) -> Paths:
        return pilot(self.objective.engine.system, self.variables.grid, self.variables.rows(point), 512)
