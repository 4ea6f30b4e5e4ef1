"""How moves of a feedback's parameters are scaled, and how it gets off its bounds."""

from collections.abc import Callable

import torch
from torch import Tensor

from malgpro.controls.policies import LinearFeedback
from malgpro.engines.base import Job
from malgpro.engines.runner import states_of
from malgpro.optimise import saturation
from malgpro.optimise.curvature import local_curvature
from malgpro.optimise.descent import Descent
from malgpro.optimise.objective import Estimate
from malgpro.optimise.policy_variables import PolicyVariables
from malgpro.optimise.sampled import Sampled
from malgpro.optimise.settings import Stream
from malgpro.optimise.whitening import Whitening
from malgpro.problems.sets import Box
from malgpro.sde.noise import Sample

_PILOT_PATHS = 512  # Enough for a covariance to about 5%.
_FIRST_STEP = 0.01  # With no curvature to go by, the first step moves the parameters by this share of their size.
_LEAST_SCALE = 0.1  # Kinks shrink the model's scale, so on a rough objective each sample starts with at least this.


class FeedbackMetric:
    """Whitening for the built-in policies, and no preconditioner for a user's module."""

    STATE = ("curvature",)

    def __init__(self, function: Sampled, descent: Descent, negligible: Callable[[], float]) -> None:
        self.function, self.descent, self.negligible = function, descent, negligible
        assert isinstance(function.objective.variables, PolicyVariables)
        self.variables = function.objective.variables
        self.curvature: Tensor | None = None
        self._whitening: Whitening | None = None

    def precondition(self, gradients: Tensor) -> Tensor:
        if self.curvature is None:
            return gradients
        if self._whitening is None:
            states = self._states(self.descent.origin)
            self._whitening = Whitening(
                self.variables, states, self.curvature, self.function.stream == 0, self.design_metric
            )
        return self._whitening(gradients.flatten()).view_as(gradients)

    @property
    def design_metric(self) -> Tensor:
        """As if a change of a design by its own size cost as much as the objective and its spread."""
        here = self.descent.here
        return self.variables.designs.sizes(self.descent.origin).square() / (abs(here.objective) + here.spread or 1.0)

    def measure(self) -> None:
        point, here = self.descent.point, self.descent.here
        if self.variables.table is None:
            self.descent.model.scale = _FIRST_STEP * (float(point.norm()) or 1.0) / (float(here.gradient.norm()) or 1.0)
        else:
            self.curvature = local_curvature(self.variables, point, here, self.function.probe)

    def renew(self, previous: Estimate | None) -> None:
        """On a new sample. The last one's kinks would hold the point still."""
        self._whitening = None
        self._release()
        if self.function.objective.rough and self.curvature is not None:
            self.descent.model.scale = max(self.descent.model.scale, _LEAST_SCALE)
            self.descent.model.forget()

    def refresh(self) -> None:
        """Nothing changes within a sample."""

    def cross_kinks(self) -> bool:
        """The paths smooth a feedback's kinks, so none holds it."""
        return False

    @torch.no_grad()
    def _release(self) -> None:
        """Move saturated knots back until a few paths are free, and keep those whose gradient then points inwards."""
        descent, policy, split = self.descent, self.variables.policy, self.variables.split
        system = self.function.objective.engine.system
        if not (isinstance(policy, LinearFeedback) and saturation.bounded(system)):
            return
        if not (excess := saturation.excess(system, self._states(descent.point))).any():
            return
        released = descent.point.clone()
        split(released)[0].sub_(excess)
        inwards = split(self.function.probe(released).gradient)[0] * excess
        inwards = inwards if isinstance(policy.constraint, Box | None) else inwards.sum(1, keepdim=True)
        if (inwards > 0).any():
            split(released)[0].add_(excess * ~(inwards > 0))
            if (estimate := self.function(released)).value <= descent.here.value + self.negligible():
                descent.gain = descent.here.value - estimate.value
                descent.settle(released, estimate)

    def _states(self, point: Tensor) -> Tensor:
        """At the policy's knots."""
        objective, policy = self.function.objective, self.variables.policy
        assert isinstance(policy, LinearFeedback)
        sample = Sample(objective.model, self.variables.grid.steps, _PILOT_PATHS, "iid", 0, Stream.PILOT)
        job = Job(self.variables.grid, self.variables.coefficients(point))
        return saturation.at_knots(policy, states_of(objective.engine, sample, job))
