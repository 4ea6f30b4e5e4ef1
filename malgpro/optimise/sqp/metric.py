"""The units of one step of SQP: of the control, of the objective and of each constraint."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from malgpro.optimise.objective import Estimate
from malgpro.optimise.scale import effort, objective_scale
from malgpro.optimise.sqp.model import Model

_THROUGH_STATES = 0.01  # Of the effort that acts through the states, which is huge on a sensitive plant.
_CLEAR = 0.01  # Of its size: an entry this far from zero is not beside a pole there.
_VANISHING = 0.9  # An entry that a step shrinks to this share is on its way to zero.
_TRUSTED = 10  # In units: how far an entry's curvature says anything about the objective.
_NARROW = 0.1  # A control within finite bounds is at least this share of their width in size.


class Metric:
    def __init__(self, model: Model, point: Tensor, here: Estimate) -> None:
        self.model, self.point, self.here = model, point, here
        variables, curvatures = model.variables, torch.from_numpy(model.space.diagonal).abs()
        self.slopes = here.gradient - model.pull(here.multipliers)  # Of the objective alone.
        self.displacement = point - torch.cat(
            [variables.model.rest.repeat(variables.table[0]), 0 * variables.designs.start]
        )
        self.sizes = self._sizes(curvatures)
        # Damping is relative to each entry's own curvature and slope, so discounting does not slow it.
        self.local = curvatures + self.slopes.abs() / self.sizes
        # The typical entry's cost of moving by its size. One that is beside a pole must not set it.
        costs = self.local * self.sizes**2
        clear = point.abs() > _CLEAR * self.sizes
        typical = float(costs[clear | ~clear.any()].median() + (self.local * point**2).mean()) or float(costs.mean())
        self.cost = len(point) * typical or abs(here.objective) + here.spread or 1.0
        self.uniform = self.cost / len(point) / self.sizes**2
        self.units = (self.local / self.uniform).clamp(min=1).rsqrt() * self.sizes  # Moves that cost no more than that.

    def ridge(self, damping: float) -> Tensor:
        return damping * (self.local + min(1.0, damping) * self.uniform)

    @functools.cached_property
    def scale(self) -> float:
        """Of the objective."""
        space, displacement = self.model.space, self.displacement.clamp(-_TRUSTED * self.units, _TRUSTED * self.units)
        local = effort(self.here.gradient, torch.from_numpy(space.diagonal), displacement)
        indirect = float((self.slopes * displacement).abs().sum()) + abs(space.bend(displacement.numpy())) / 2
        found = objective_scale(self.here, local + _THROUGH_STATES * indirect)
        return max(found, self.model.variables.margin)

    @functools.cached_property
    def responses(self) -> np.ndarray:
        """What a few moves of the point by its units do to every variable, as (moves, width)."""
        shapes = np.random.default_rng(0).uniform(-1, 1, (3, len(self.point)))
        shapes[0] = 1 + shapes[0] / 2
        return self.model.space.lift(shapes * self.units.numpy())

    @functools.cached_property
    def reaches(self) -> Tensor:
        """For each constraint, what such a move does to its component, or else how large that is."""
        layout, here = self.model.layout, self.here
        if not layout.count:
            return layout.floors
        moved = layout.largest(torch.from_numpy(np.abs(self.model.rows @ self.responses.T).max(1)))
        own = layout.largest(here.means.abs())
        return torch.where(moved > self.model.variables.clearance * own, moved, torch.where(own > 0, own, 1.0))

    def residual(self, move: Tensor) -> float:
        """The largest slope that a Newton step answers, relative to a typical one. A pole has it with no gain."""
        vanishing = (
            self.point + move
        ).abs() < _VANISHING * self.point.abs()  # An optimum at zero has no size to settle on.
        return float((self.local * move.abs() * ~vanishing / (self.uniform * self.sizes)).max())

    def relative(self, moves: Tensor) -> float:
        """The joint length of moves (..., size), relative to the control or to each design, whichever is more."""
        variables, squares = self.model.variables, moves.reshape(-1, len(self.point)).square().sum(0)
        moved, sizes = (variables.values(part / self.sizes**2).sum() for part in (squares, self.point**2))
        designs = variables.designs.of(squares / self.sizes**2)
        return math.sqrt(max([float((moved / sizes).nan_to_num(0.0, math.inf)), *designs.tolist()]))

    def _sizes(self, curvatures: Tensor) -> Tensor:
        """Of each entry. A component at zero takes the length of a Newton step, or else that of the largest."""
        variables = self.model.variables
        sizes, bounds = variables.values(self.point).abs().amax(0), variables.box
        if bounds is not None:
            widths = variables.values(bounds[1] - bounds[0])[0]
            sizes = torch.where(widths.isfinite(), sizes.clamp(_NARROW * widths, widths), sizes)
        slopes, bends = (variables.values(part).sum(0) for part in (self.here.gradient.abs(), curvatures))
        sizes = sizes.maximum((slopes / bends).nan_to_num(0.0, 0.0) * (sizes <= variables.margin))
        largest = float(sizes.max())
        sizes = torch.where(sizes > variables.margin, sizes, largest if largest > variables.margin else 1.0)
        designs = variables.designs.sizes(self.point).maximum(_NARROW * variables.designs.start.abs())
        return torch.cat([sizes.repeat(variables.table[0]), designs])
