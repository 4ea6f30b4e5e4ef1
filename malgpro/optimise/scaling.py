"""Find the units of a policy's inputs and outputs, which the policy itself changes as it learns."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from malgpro.controls.policies import LinearFeedback, NeuralFeedback
from malgpro.engines.base import Job
from malgpro.engines.runner import states_of
from malgpro.optimise import saturation
from malgpro.optimise.base import Monitor
from malgpro.optimise.coordinates import FeedbackCoordinates, ModuleCoordinates
from malgpro.optimise.curvature import local_curvature
from malgpro.optimise.descent import Descent
from malgpro.optimise.line_search import LineSearch
from malgpro.optimise.objective import Estimate, Objective

_ROUNDS, _STEPS = 2, 4  # A state that stands still under the first control may move in the second round.
_ROUNDING = 1e-6  # Of a sample's cost, with a network in float32.
_SEEN_PATHS, _SEEN_TIMES = 64, 32
_LEAST_SHARE, _MOST_SHARE = 0.3, 10.0  # How far the size that the cost suggests may pull the control's own.


class Scaling:
    STATE = ("curvature",)

    def __init__(
        self, objective: Objective, monitor: Monitor, coordinates: FeedbackCoordinates | ModuleCoordinates, batch: int
    ) -> None:
        self.objective, self.monitor, self.coordinates, self.batch = objective, monitor, coordinates, batch
        self.variables = coordinates.variables
        self.curvature = torch.ones(0, dtype=torch.float64)

    def search(self, point: Tensor) -> Iterator[tuple[Tensor, Estimate]]:
        """A few quasi-Newton steps for the linear part, on one sample. They need no scale, and so reveal it."""
        objective, coordinates = self.objective, self.coordinates
        sample, estimator = objective.sample(self.batch, 0, keep=True), objective.engine.estimator

        def function(point: Tensor, multipliers: Tensor | None = None) -> Estimate:
            self.monitor(sample.paths, multipliers is not None)
            return objective.estimate(point, sample)

        descent = Descent(function, lambda point: point, point, LineSearch(_ROUNDING, estimator.pathwise, True))
        descent.settle(point, function(point))
        if not descent.here.finite:
            raise objective.explain(point, sample)
        yield point, descent.here
        if isinstance(coordinates, ModuleCoordinates):
            return
        self.curvature = local_curvature(self.variables, point, descent.here, function)
        descent.model.precondition = lambda g: coordinates.linear_step(g.flatten(), self.curvature).view_as(g)
        for _ in range(_ROUNDS):
            states = self._states(descent.point)
            coordinates.observe(states)
            descent.model.forget()
            descent.project = functools.partial(self._within, descent.point, self._half_widths(states))
            for _ in range(_STEPS):
                if not descent.stuck:
                    descent.advance(descent.model.direction(descent.point, descent.here.gradient, lambda point: point))
                    yield descent.point, descent.here

    def settle(self, searched: Tensor, best: Tensor, here: Estimate) -> Tensor:
        """The point to start from. Even if the search fitted only noise, it shows how far the control can move."""
        released = self.adapt(searched, here)
        point = released if best is searched else self.adapt(best, here, resize=False)
        policy = self.variables.policy
        self.variables.coefficients(point)
        if isinstance(self.coordinates, FeedbackCoordinates) and isinstance(policy, NeuralFeedback):
            return point if policy.readout.any() else self.coordinates.with_fresh_layers(point)
        return point

    def adapt(self, point: Tensor, here: Estimate, resize: bool = True) -> Tensor:
        """Take the units from the paths of `point`, and return it with no knot left wholly beyond its bounds."""
        coordinates, system = self.coordinates, self.objective.engine.system
        if isinstance(coordinates, ModuleCoordinates):
            coordinates.adapt(point)
            return point
        states = self._states(point)
        if resize:
            coordinates.observe(states)
            size = self._size(coordinates.policy, states, here.spread)
            coordinates.size = torch.where(size > 0, size, coordinates.size)
        if saturation.bounded(system):
            point = point.clone()
            self.variables.split(point)[0].sub_(
                saturation.excess(system, saturation.at_knots(coordinates.policy, states))
            )
        return point

    @torch.no_grad()
    def _size(self, policy: LinearFeedback, states: Tensor, spread: float) -> Tensor:
        """Of each control: between what it is now and what the cost suggests."""
        model, stride = self.objective.model, -(-len(states) // _SEEN_TIMES)
        times = model.tensor(self.variables.grid.times[::stride, None])
        proposed = policy.propose(policy.coefficients(times), times, model.tensor(states[::stride])).to(states)
        own = (proposed - model.rest).square().mean((0, 1)).sqrt()
        # A control of this size would change the cost, by its curvature alone, as much as the noise does.
        priced = (2 * spread / model.control_dim / self.curvature.sum(0)).sqrt().nan_to_num(0, 0, 0)
        size = torch.where(own > 0, priced.clamp(_LEAST_SHARE * own, _MOST_SHARE * own), priced)
        return torch.minimum(size, self._half_widths(states))

    def _within(self, origin: Tensor, half_widths: Tensor, point: Tensor) -> Tensor:
        """A step that crossed the whole range of a control would leave it saturated, with no gradient to return by."""
        assert isinstance(self.coordinates, FeedbackCoordinates)
        reach = float((self.coordinates.reach(point - origin) / half_widths).max())
        return point if reach <= 1 else torch.lerp(origin, point, 1 / reach)

    def _half_widths(self, states: Tensor) -> Tensor:
        system = self.objective.engine.system
        if not saturation.bounded(system):
            return states.new_full((system.model.control_dim,), torch.inf)
        return saturation.half_widths(system, states[:: -(-len(states) // _SEEN_TIMES), 0])

    def _states(self, point: Tensor) -> Tensor:
        objective = self.objective
        job = Job(self.variables.grid, self.variables.coefficients(point))
        return states_of(objective.engine, objective.sample(_SEEN_PATHS, 0), job).nan_to_num(0, 0, 0)
