"""A mis-traced step would be silently wrong, so each new rendering is first compared with plain PyTorch.

This tries the estimator's whole sweep, with second derivatives and risk weights, once for each rendering. `guard.py`
tries the step and its first derivatives in each fit, on the states that the fit visits.
"""

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.base import Engine, Job
from malgpro.engines.eager import EagerEngine
from malgpro.engines.graph import Unsupported
from malgpro.engines.visits import TOLERANCES
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid
from malgpro.sde.noise import Sample

DISAGREES = "the traced step does not agree with PyTorch on this problem"
_STEPS = 5


class _Hops(TimeGrid):
    """Short steps at times all over a horizon, so that a change of regime in t is tried too."""

    span: float

    @property
    def times(self) -> Tensor:
        return TimeGrid(self.span, self.steps, self.start).times


def verify(engine: Engine, grid: TimeGrid, precision: torch.dtype) -> None:
    """Both run a few paths at an arbitrary control. Raises Unsupported if they differ."""
    model, random, hops = engine.model, np.random.default_rng(0).random, _Hops(_STEPS * grid.dt, _STEPS, grid.start)
    hops.span = grid.horizon
    coefficients = engine.system.coefficients + model.tensor(0.1 * random((_STEPS, len(engine.system.coefficients))))
    job = Job(hops, coefficients, True, random((_STEPS, model.path_count)), random(model.terminal_count))
    chunk = Sample(model, _STEPS, LANES, "iid", 0, 0).chunk(range(1))
    weights = None if model.risk is None else random((1, 2, LANES))
    tasks = (each.prepare(job) for each in (engine, EagerEngine(engine.estimator)))
    tolerance = TOLERANCES[precision]
    for ours, theirs in zip(*(task.finish(*task.run(chunk, weights, None)) for task in tasks), strict=True):
        finite = np.isfinite(theirs.ravel())
        ours, theirs = ours.ravel()[finite], theirs.ravel()[finite]
        if not np.allclose(ours, theirs, rtol=tolerance, atol=tolerance * np.abs(theirs).max(initial=1e-300)):
            raise Unsupported(DISAGREES)
