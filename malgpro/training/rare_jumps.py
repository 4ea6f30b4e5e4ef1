"""A jump that a sample has hardly seen is missing from its standard error. Its rate is known, so it can be forced."""

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.base import Job
from malgpro.engines.runner import recorded
from malgpro.optimise.objective import Objective
from malgpro.optimise.settings import Stream
from malgpro.sde.generator import LANES
from malgpro.sde.noise import Sample

_PATHS = 512
_SEEN = 100  # With this many jumps expected, a sample's own standard error is to be trusted.
_CERTAIN = 1e15  # 1/|Z| of a draw that fires at any rate above zero.


@torch.no_grad()
def variance_of_jumps(objective: Objective, point: Tensor, paths: int) -> float:
    """What rare sources add to the variance of a mean of `paths` costs: E ∫ rate · (a jump's effect)² dt / paths."""
    model, variables, system = objective.model, objective.variables, objective.engine.system
    assert model.events is not None
    grid, job = variables.grid, Job(variables.grid, variables.coefficients(point))
    sample = Sample(model, grid.steps, _PATHS, "iid", objective.settings.seed, Stream.PILOT)
    chunk = sample.chunk(range(sample.rows))
    base, path = recorded(objective.engine, chunk, job), torch.arange(_PATHS)
    step = path * grid.steps // _PATHS
    t, x, coefficients = map(model.tensor, (grid.times[step], base.states[step, path], job.coefficients[step]))
    u = torch.vmap(system.act)(coefficients, t, x)
    rates = torch.vmap(lambda t, x, u: model.call("jump_rate", model.clock(t), model.observe(x), u))(t, x, u)
    counts = rates.to("cpu", torch.float64).nan_to_num(0.0, 0.0) * variables.horizon(point)
    first, variance = model.brownian_dim + 2 * model.events.draws.bridges, 0.0
    for source, count in enumerate(counts.T):
        if 0 < paths * count.mean() < _SEEN:
            normals = chunk.normals.copy()
            heavy, marked = ((path // LANES, step, first + source + more, path % LANES) for more in (0, model.sources))
            normals[marked] *= _CERTAIN / np.sqrt(normals[heavy])
            normals[heavy] = _CERTAIN**2
            effects = recorded(objective.engine, chunk._replace(normals=normals), job).costs - base.costs
            variance += float((count * effects.square()).nan_to_num(torch.inf, torch.inf).mean())
    return variance / paths
