"""What the time step does to a fit's objective and to its control."""

import math

import torch

from malgpro.optimise.objective import FINEST, RICHARDSON, Objective
from malgpro.optimise.open_loop import OpenLoopMetric
from malgpro.optimise.settings import Stream
from malgpro.optimise.variables import OpenLoopVariables

# For each way to combine grids, the change from halving Δt once more, scaled by the order of the method.
BIAS_WEIGHTS = {(1.0,): (-2.0, 2.0), FINEST: (0.0, -2.0, 2.0), RICHARDSON: (4 / 3, -4.0, 8 / 3)}
_PATHS = 128  # Both grids share their noise, so few paths show the difference.
_NOISE = 4  # Variances that are taken off a squared move: two standard errors.
_LAYER = 0.01  # A control that moves by this share may have a layer thinner than a step.


def refinement(metric: OpenLoopMetric, objective: Objective) -> tuple[float, float]:
    """How far halving the time step would move the optimum, relative to its size, and what that is worth.

    It compares the gradient with that of the returned control on a halved grid, under the same noise.
    """
    variables, point, k = metric.variables, metric.descent.point, objective.model.control_dim
    if variables.designs.size or objective.settings.control_dt:
        return 0.0, 0.0
    grid = variables.grid.refined(2)
    halved = OpenLoopVariables(objective.model, grid, variables.control(point)(grid.midpoints), linear=False)
    finer = Objective(objective.engine, halved, objective.settings)
    finer.weights = objective.weights
    sample = finer.sample(_PATHS, Stream.DISCRETISATION)
    # The first row of each is the gradient, and the others are its noise.
    before, after = (
        torch.cat([estimate.gradient[None], estimate.deviations])
        for estimate in (objective.estimate(point, sample), finer.estimate(halved.start, sample))
    )
    halves = after.unflatten(-1, (-1, 2, k))
    changes = halves.sum(-2).flatten(1) - before
    shifts = metric.shifts(changes)
    squared = metric.relative(shifts[0]) ** 2 - _NOISE * metric.relative(shifts[1:]) ** 2
    squared, worth = squared if 0 < squared < math.inf else 0.0, float(shifts[0] @ changes[0]) / 2
    if squared >= _LAYER**2 and variables.linear:
        # A thin layer shows mostly in the difference between a step's halves, where curvature is local.
        steps = ((halves - halves.flip(-2)) / metric.diagonal.view(-1, 1, k)).flatten(1)
        moves = (halved.project(halved.start - steps) - halved.start).square().sum(1) / halved.start.square().sum()
        squared += max(0.0, float(moves[0] - _NOISE * moves[1:].sum()))
    return math.sqrt(squared), worth
