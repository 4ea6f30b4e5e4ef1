"""What the time step does to a fit's objective, to its constraints and to its control."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.optimise.constraints import AugmentedLagrangian
from malgpro.optimise.objective import FINEST, RICHARDSON, Estimate, Objective, difference_error
from malgpro.optimise.open_loop import OpenLoopMetric
from malgpro.optimise.settings import SIGNIFICANT, Stream
from malgpro.optimise.variables import OpenLoopVariables, Variables
from malgpro.problems.sets import Budget

# For each way to combine grids, the change from halving Δt once more, scaled by the order of the method.
BIAS_WEIGHTS = {(1.0,): (-2.0, 2.0), FINEST: (0.0, -2.0, 2.0), RICHARDSON: (4 / 3, -4.0, 8 / 3)}
_NOISE = 4  # Variances that are taken off a squared move: two standard errors.
_LEVEL_END = (1 - 2**-1.5) / 24**0.5  # A level half step misses a line by its rise / √24, and falls like Δt^1.5.


class Change(NamedTuple):
    """What halving the time step changes, beyond noise."""

    objective: float = 0.0  # Extrapolated to Δt = 0, with the worth of the constraints' change.
    violation: float = 0.0  # The largest, relative to its constraint's size.
    worse: bool = False  # Whether the objective rises.
    between: float = 0.0  # The largest violation along the path halfway through a step, likewise relative.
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
        return _with_move(change, metric, halved, before, after)

    def _finer(self, variables: Variables) -> Objective:
        split = self.grid.steps // variables.grid.steps
        finer = Objective(self.objective.engine, variables, self.objective.settings, split)
        finer.weights = self.objective.weights
        return finer

    def _change(self, before: Estimate, after: Estimate) -> Change:
        if not (before.finite and after.finite):
            return Change(math.inf)
        shift = abs(after.objective - before.objective) - SIGNIFICANT * difference_error(before, after)
        violation = between = 0.0
        if self.constraints is not None:
            penalty, noise = self.constraints.penalty, SIGNIFICANT * before.errors
            path, terminal = after.means.tensor_split([2 * penalty.along])
            means = torch.cat([path.view(penalty.steps, 2, -1)[:, 1].flatten() if len(path) else path, terminal])
            missed = (means.maximum(penalty.floors) - before.means.maximum(penalty.floors)).abs() - noise
            violation = float((missed / self.constraints.scales).max())
            if len(path) and penalty.steps > 1:  # The first step may have to mend a start that is not feasible.
                halfway = path.view(penalty.steps, 2, -1)[:, 0].flatten() - noise[: penalty.along]
                between = float((halfway / self.constraints.scales[: penalty.along]).view(penalty.steps, -1)[1:].max())
            if self.constraints.met:
                multipliers = self.constraints.descent.here.multipliers
                shift = max(shift, float((multipliers @ (means - before.means)).abs() - multipliers.abs() @ noise))
        order = 2 if self.objective.weights == RICHARDSON or self.objective.second_order else 1
        return Change(
            max(0.0, shift) / (1 - 0.5**order), max(0.0, violation), after.objective > before.objective, between
        )


def _with_move(
    change: Change, metric: OpenLoopMetric, halved: OpenLoopVariables, before: Estimate, after: Estimate
) -> Change:
    """One quasi-Newton step, from the change in the gradient."""
    variables = metric.variables
    # The first row of each is the gradient, and the others are its noise.
    coarse, fine = (torch.cat([estimate.gradient[None], estimate.deviations]) for estimate in (before, after))
    halves = halved.values(fine).unflatten(1, (variables.pieces.steps, -1))
    changes = torch.cat([halves.sum(2).flatten(1), halved.designs.of(fine)], 1) - coarse
    free = metric.resting() == 0  # On a kink, the slope changes with the slightest move.
    changes, halves = changes * free, halves * variables.values(free)[:, None]
    shifts = metric.shifts(changes)
    weights = metric.diagonal.sqrt()
    real = _real_share(shifts * weights)
    squared, worth = real * metric.relative(shifts[0]) ** 2, real * float(shifts[0] @ changes[0]) / 2
    squared = squared if squared < math.inf else 0.0
    moved = math.sqrt(real) * float((shifts[0] * weights).abs().sum())
    if variables.linear:
        # A thin layer shows mostly in the difference between a step's halves, where curvature is local.
        local = variables.values(metric.diagonal)[:, None]
        level = halves[:1].mean(2, keepdim=True)  # It presses both halves against any bound that binds.
        steps = torch.cat([level.expand_as(halves[:1]), level + halves - halves.flip(2)]) / local
        targets = halved.project(halved.start - torch.nn.functional.pad(steps.flatten(1), (0, halved.designs.size)))
        moves = halved.values(targets[1:] - targets[0]).unflatten(1, (-1, 2))
        weighted = moves * local.sqrt()
        real = _real_share(weighted.flatten(1))
        squared += real * float(
            moves[0].square().sum() / halved.values(halved.start).square().sum().clamp(min=variables.margin)
        )
        moved += math.sqrt(real) * float(weighted[0].abs().sum()) / 2
        worth += real * float(weighted[0].square().sum()) / 4
    size = float((metric.descent.point * weights).abs().sum())
    ends = _level_ends(variables, metric.descent.point)
    worth += ends**2 * float((metric.descent.point * weights).square().sum()) / 2
    return change._replace(
        control=math.sqrt(squared + ends**2), spread_out=moved / (size or math.inf) + ends, worth=worth
    )


def _level_ends(variables: OpenLoopVariables, point: Tensor) -> float:
    """Under a Budget the first and last half steps are level. How much halving would change that, relatively."""
    values = variables.values(point)
    if not (variables.linear and isinstance(variables.model.constraint, Budget) and len(values) > 1 and values.any()):
        return 0.0
    return _LEVEL_END * float((values[[0, -1]] - values[[1, -2]]).norm() / values.norm())


def _real_share(rows: Tensor) -> float:
    """The share of the first row's squared length that its noise, in the other rows, leaves. In doubt, 0."""
    products = rows @ rows.T
    noise = products[1:, 1:]
    real = float(products[0, 0] - noise.trace())
    variance = 4 * products[0, 1:].square().sum() + 2 * (noise.square().sum() - noise.diagonal().square().sum())
    return real / float(products[0, 0]) if real > math.sqrt(_NOISE * variance.clamp(min=0)) else 0.0
