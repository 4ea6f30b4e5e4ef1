"""Find the units of a policy's inputs and outputs, which the policy itself changes as it learns."""

from collections.abc import Iterator

import torch
from torch import Tensor

from malgpro.controls.policies import LinearFeedback, NeuralFeedback
from malgpro.inspection.relevance import relevant_states
from malgpro.optimise.base import Monitor, require_bounded
from malgpro.optimise.curvature import local_curvature
from malgpro.optimise.lbfgs import Secants
from malgpro.optimise.objective import Estimate, Objective, standard_error
from malgpro.optimise.policy import saturation
from malgpro.optimise.policy.coordinates import Coordinates, FeedbackCoordinates
from malgpro.optimise.policy.multipliers import Multipliers
from malgpro.optimise.settings import SIGNIFICANT
from malgpro.optimise.starts import NUDGE

_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 8  # A state that stands still under the first control may move in the second round.
_STEPS, _TRIALS = 4, 10  # In a round, and in a line search.
_FLATTENING, _LONGER, _SHORTER = 0.5, 4.0, 0.1  # A step that leaves more than this share of the slope is too short.
_SUFFICIENT = 0.01  # Of the fall that the slope promises.
_CHANGED = 3  # A round that changes the curvature by this factor began far from the optimum, so another follows.
_SEEN_PATHS, _SEEN_TIMES = 64, 32
_LEAST_SHARE, _MOST_SHARE = 0.3, 10.0  # How far the size that the cost suggests may pull the control's own.


class Units:
    STATE = ("relevant",)

    def __init__(
        self, objective: Objective, monitor: Monitor, coordinates: Coordinates, multipliers: Multipliers, batch: int
    ) -> None:
        self.objective, self.monitor, self.coordinates, self.multipliers = objective, monitor, coordinates, multipliers
        self.variables, self.system = coordinates.variables, objective.engine.system
        self.sample = objective.sample(batch, 0, keep=True)
        # Any state may tell of one that is hidden, or of what a recorded path will do next.
        policy = self.variables.policy
        self.readable = policy.readable if isinstance(policy, LinearFeedback) else torch.tensor(True)
        telling = objective.model.scenarios is not None or not self.readable.all()
        self.relevant = torch.full((len(objective.model.start),), telling)

    def probe(self, point: Tensor, multipliers: Tensor) -> Estimate:
        self.monitor(self.sample.paths, True)
        return self.objective.estimate(point, self.sample, multipliers)

    def search(self, point: Tensor) -> Iterator[tuple[Tensor, Estimate]]:
        """A few quasi-Newton steps for the linear part, on one sample. They need no scale, and so reveal it."""
        coordinates, before = self.coordinates, None
        for number in range(_MOST_ROUNDS):
            states = self._observe(point)
            point = self._released(point, states)
            if not (here := self._estimate(point)).finite:
                raise self.objective.explain(point, self.sample)
            if not (number or here.gradient.any()):
                point, here = self._off_the_flat(point, here, states)
            yield point, here
            curvature = self.measure(point, here).sum(0)
            settled = before is not None and (curvature / before).log().abs().max() < torch.tensor(_CHANGED).log()
            if not coordinates.searchable or (number >= _FEWEST_ROUNDS and settled):
                return
            if self.multipliers.rho.any():
                here = self._estimate(point)
            secants, origin, before, widths = Secants.none(len(point)), point, curvature, self._half_widths(states)
            for _ in range(_STEPS):
                if (found := self._descend(point, here, secants, origin, widths)) is None:
                    break
                secants = secants.add(found[0] - point, found[1].gradient - here.gradient)
                point, here = found
                yield found
            self.multipliers.values = here.multipliers

    def measure(self, point: Tensor, here: Estimate) -> Tensor:
        """The curvature in each offset, and the penalties that go with it. `here` is on this object's sample."""
        coordinates, curvature = self.coordinates, torch.ones(1, 1)
        if isinstance(coordinates, FeedbackCoordinates):
            curvature = coordinates.curvature = local_curvature(self.variables, point, here, self.probe)
        self.multipliers.measure(point, self.probe, coordinates.precondition)
        return curvature

    def settle(self, searched: Tensor, best: Tensor, spread: float) -> Tensor:
        """The point to start from. Even if the search fitted only noise, it shows how far the control can move."""
        self.adapt(searched, spread)
        point, policy = self._released(best, self._states(best)), self.variables.policy
        self.variables.coefficients(point)
        if isinstance(self.coordinates, FeedbackCoordinates) and isinstance(policy, NeuralFeedback):
            return point if policy.readout.any() else self.coordinates.with_fresh_layers(point)
        return point

    @torch.no_grad()
    def adapt(self, point: Tensor, spread: float) -> None:
        """Take the units from the paths of `point`. A control's is between its own size and what the cost suggests."""
        coordinates, model, states = self.coordinates, self.objective.model, self._states(point)
        stride, grid = -(-len(states) // _SEEN_TIMES), self.variables.grid
        coefficients = model.tensor(self.variables.coefficients(point)[::stride])
        u = saturation.applied(
            self.system, coefficients, model.tensor(grid.times[:-1:stride]), model.tensor(states[:-1:stride])
        )
        size = (u.to(states) - model.rest).square().mean((0, 1)).sqrt()
        if isinstance(coordinates, FeedbackCoordinates):
            # A control of this size would change the cost, by its curvature alone, as much as the noise does.
            priced = (2 * spread / model.control_dim / coordinates.curvature.sum(0)).sqrt().nan_to_num(0, 0, 0)
            size = torch.where(size > 0, priced.clamp(_LEAST_SHARE * size, _MOST_SHARE * size), priced)
            widths = self._half_widths(states)  # All that tells the size of a control that nothing has moved yet.
            size = torch.where((size > 0) | widths.isinf(), size.minimum(widths), widths)
        coordinates.size = torch.where(size > 0, size, coordinates.size)
        self._observe(point, states)

    def _observe(self, point: Tensor, states: Tensor | None = None) -> Tensor:
        states, size = self._states(point) if states is None else states, self.coordinates.size
        exact = self.system.updated(self.system.model.smoothed(None))
        self.relevant = relevant_states(exact, self.variables.grid.times, states, size, self.relevant)
        # A state that is the same on all paths tells no more than the time does, unless the policy ignores that.
        moving = states != (states[0, 0] if self.system.model.endless else states[:, :1])
        self.coordinates.observe(point, states, self.relevant & self.readable & moving.any(1).any(0))
        return states

    def _estimate(self, point: Tensor) -> Estimate:
        """With the augmented Lagrangian as its value."""
        objective, multipliers = self.objective, self.multipliers
        self.monitor(self.sample.paths, False)
        if not multipliers.rho.any():
            return objective.estimate(point, self.sample, multipliers.values)
        means = objective.estimate(point, self.sample, gradient=False).means
        found = objective.estimate(point, self.sample, multipliers.at(means))
        return found._replace(value=found.objective + multipliers.penalty(means)) if found.finite else found

    def _descend(
        self, point: Tensor, here: Estimate, secants: Secants, origin: Tensor, widths: Tensor
    ) -> tuple[Tensor, Estimate] | None:
        """One step, by a line search that crosses many decades in a few trials."""

        def initial(gradients: Tensor) -> Tensor:
            return scale * self.coordinates.precondition(gradients[0])[None]

        scale, best, length = 1.0, None, 1.0
        if len(secants.steps):
            scale = float(
                secants.steps[-1] @ secants.changes[-1] / (initial(secants.changes[-1:]) @ secants.changes[-1])
            )
        direction = -secants.solve(here.gradient[None], initial)[0]
        for trial in range(1, _TRIALS + 1):
            target = self._within(origin, widths, point + length * direction)
            if not (before := float(here.gradient @ (target - point))) < 0:
                break
            there = self._estimate(require_bounded(target))
            after, rise = float(there.gradient @ (target - point)), there.value - here.value
            # A gradient that is only right on average is believed, as far as the cost's noise allows.
            doubt = 0.0 if self.objective.engine.estimator.pathwise else standard_error(there.lanes - here.lanes)
            doubt *= SIGNIFICANT * (after < -before)
            if (
                there.finite
                and rise - doubt < _SUFFICIENT * before
                and (best is None or there.value - doubt < best[1].value)
            ):
                stopped, best = best is not None and target.allclose(best[0]), (target, there)
                if after > _FLATTENING * before or length < 1 or stopped:
                    break
                length *= _LONGER**trial
            elif best is not None:
                break
            else:
                length *= max(
                    min(0.5, before / (before - after)) if there.finite and after > 0 else _SHORTER**trial,
                    _SHORTER**trial,
                )
        return best

    def _off_the_flat(self, point: Tensor, here: Estimate, states: Tensor) -> tuple[Tensor, Estimate]:
        """A start with no gradient at all may be a saddle, or lie where a clamp hides the slope."""
        if self.variables.table is None:
            return point, here
        widths = self._half_widths(states)
        for sign in (1, -1):
            moved = point.clone()
            self.variables.split(moved)[0].add_(sign * torch.where(widths.isfinite(), widths / len(states), NUDGE))
            if (there := self._estimate(moved)).finite and there.value < here.value:
                return moved, there
        return point, here

    def _released(self, point: Tensor, states: Tensor) -> Tensor:
        """With no knot left wholly beyond its bounds."""
        if not (isinstance(self.coordinates, FeedbackCoordinates) and saturation.bounded(self.system)):
            return point
        self.variables.coefficients(point := point.clone())
        self.variables.split(point)[0].sub_(
            saturation.excess(self.system, saturation.at_knots(self.coordinates.policy, states))
        )
        return point

    def _within(self, origin: Tensor, half_widths: Tensor, point: Tensor) -> Tensor:
        """A step that crossed the whole range of a control would leave it saturated."""
        if not isinstance(self.coordinates, FeedbackCoordinates):
            return point
        reach = float((self.coordinates.reach(point - origin) / half_widths).max())
        return point if reach <= 1 else torch.lerp(origin, point, 1 / reach)

    def _half_widths(self, states: Tensor) -> Tensor:
        if not (isinstance(self.coordinates, FeedbackCoordinates) and saturation.bounded(self.system)):
            return states.new_full((self.system.model.control_dim,), torch.inf)
        return saturation.half_widths(self.system, states[:: -(-len(states) // _SEEN_TIMES), 0])

    def _states(self, point: Tensor) -> Tensor:
        return self.objective.states(point, self.objective.sample(_SEEN_PATHS, 0)).nan_to_num(0, 0, 0)
