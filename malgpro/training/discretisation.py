"""What the time step does to a fit's objective, to its constraints and to its control."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.optimise.constraints import AugmentedLagrangian
from malgpro.optimise.objective import FINEST, RICHARDSON, Estimate, Objective, difference_error
from malgpro.optimise.open_loop import OpenLoopMetric
from malgpro.optimise.settings import SIGNIFICANT, Stream
from malgpro.optimise.variables import OpenLoopVariables, Variables

# For each way to combine grids, the change from halving Δt once more, scaled by the order of the method.
BIAS_WEIGHTS = {(1.0,): (-2.0, 2.0), FINEST: (0.0, -2.0, 2.0), RICHARDSON: (4 / 3, -4.0, 8 / 3)}
_NOISE = 4  # Variances that are taken off a squared move: two standard errors.
_LAYER = 0.01  # A control that moves by this share may have a layer thinner than a step.


class Change(NamedTuple):
    """What halving the time step changes, beyond noise."""

    objective: float = 0.0  # Extrapolated to Δt = 0, with the worth of the constraints' change.
    violation: float = 0.0  # The largest, relative to its constraint's size.
    control: float = 0.0  # How far the optimum would move, relative to its size,
    spread_out: float = 0.0  # the same in the L¹ norm, in which a switch that moves by a step counts little,
    worth: float = 0.0  # and what the objective would gain by it.


class Halving:
    """Compares a point's estimate with those on a halved grid, under the same noise."""

    def __init__(
        self, objective: Objective, point: Tensor, paths: int, constraints: AugmentedLagrangian | None = None
    ) -> None:
        self.objective, self.point, self.constraints = objective, point, constraints
        self.grid = objective.variables.grid.refined(2)
        self.sample = self._finer(objective.variables).sample(paths, Stream.DISCRETISATION, keep=True)

    def of_steps(self) -> Change:
        """For the control as it is trained, which shows the error of the scheme alone."""
        before = self.objective.estimate(self.point, self.sample, gradient=False)
        return self._change(
            before, self._finer(self.objective.variables).estimate(self.point, self.sample, None, False)
        )

    def of_control(self, halved: OpenLoopVariables, metric: OpenLoopMetric | None) -> Change:
        """For the control as it is returned, which is `halved.start`. With a metric, also how far it would move."""
        before, after = (
            objective.estimate(point, self.sample, gradient=metric is not None)
            for objective, point in ((self.objective, self.point), (self._finer(halved), halved.start))
        )
        change = self._change(before, after)
        if metric is None or change.objective == math.inf:
            return change
        return change._replace(**_move(metric, halved, before, after))

    def _finer(self, variables: Variables) -> Objective:
        variables = copy.copy(variables)
        variables.grid = self.grid
        finer = Objective(self.objective.engine, variables, self.objective.settings)
        finer.weights = self.objective.weights
        return finer

    def _change(self, before: Estimate, after: Estimate) -> Change:
        if not (before.finite and after.finite):
            return Change(math.inf)
        shift = abs(after.objective - before.objective) - SIGNIFICANT * difference_error(before, after)
        violation = 0.0
        if self.constraints is not None:
            penalty, noise = self.constraints.penalty, SIGNIFICANT * before.errors
            path, terminal = after.means.tensor_split([2 * penalty.along])
            means = torch.cat([path.view(penalty.steps, 2, -1)[:, 1].flatten() if len(path) else path, terminal])
            missed = (means.maximum(penalty.floors) - before.means.maximum(penalty.floors)).abs() - noise
            violation = float((missed / self.constraints.scales).max())
            if self.constraints.met:
                multipliers = self.constraints.descent.here.multipliers
                shift = max(shift, float((multipliers @ (means - before.means)).abs() - multipliers.abs() @ noise))
        order = 2 if self.objective.weights == RICHARDSON else 1
        return Change(max(0.0, shift) / (1 - 0.5**order), max(0.0, violation))


def _move(metric: OpenLoopMetric, halved: OpenLoopVariables, before: Estimate, after: Estimate) -> dict[str, float]:
    """One quasi-Newton step, from the change in the gradient."""
    variables = metric.variables
    # The first row of each is the gradient, and the others are its noise.
    coarse, fine = (torch.cat([estimate.gradient[None], estimate.deviations]) for estimate in (before, after))
    halves = halved.values(fine).unflatten(1, (variables.pieces.steps, -1))
    changes = torch.cat([halves.sum(2).flatten(1), halved.designs.of(fine)], 1) - coarse
    shifts = metric.shifts(changes)
    squared = metric.relative(shifts[0]) ** 2 - _NOISE * metric.relative(shifts[1:]) ** 2
    squared, worth = squared if 0 < squared < math.inf else 0.0, float(shifts[0] @ changes[0]) / 2
    if squared >= _LAYER**2 and variables.linear:
        # A thin layer shows mostly in the difference between a step's halves, where curvature is local.
        steps = ((halves - halves.flip(2)) / variables.values(metric.diagonal)[:, None]).flatten(1)
        moves = halved.project(halved.start - torch.nn.functional.pad(steps, (0, halved.designs.size))) - halved.start
        shares = moves.square().sum(1) / halved.values(halved.start).square().sum()
        squared += max(0.0, float(shares[0] - _NOISE * shares[1:].sum()))
    weights = variables.values(metric.diagonal).sqrt()
    lengths = [float((variables.values(part) * weights).abs().sum()) for part in (shifts[0], metric.descent.point)]
    return {"control": math.sqrt(squared), "spread_out": lengths[0] / (lengths[1] or math.inf), "worth": worth}
