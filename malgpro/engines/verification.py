"""A mis-traced step would be silently wrong, so an engine that traces is first compared with plain PyTorch."""

import numpy as np
import torch

from malgpro.engines.base import Engine, Job
from malgpro.engines.eager import TorchEngine
from malgpro.engines.graph import Unsupported
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid
from malgpro.sde.noise import Sample

_STEPS = 24


def verify(engine: Engine, grid: TimeGrid) -> None:
    """Both run a few paths at an arbitrary control. Raises Unsupported if they differ."""
    model, steps = engine.model, min(grid.steps, _STEPS)
    random = np.random.default_rng(0).random
    rows = engine.system.row + model.tensor(0.1 * random((steps, len(engine.system.row))))
    multipliers = random((steps, model.path_count)), random(model.terminal_count)
    job = Job(TimeGrid(steps * grid.dt, steps), rows, True, True, *multipliers)
    chunk = Sample(model, steps, LANES, "iid", 0, 0).chunk(range(1))
    weights = None if model.risk is None else random((1, 2, LANES))
    # PyTorch rounds where a problem has float32 constants, and a kernel does not.
    tolerance = 1e-6 if model.dtype == torch.float64 else 1e-4
    results = (each.prepare(job)(chunk, weights, 1) for each in (engine, TorchEngine(engine.estimator)))
    for ours, theirs in zip(*results, strict=True):
        finite = np.isfinite(theirs.ravel())
        ours, theirs = ours.ravel()[finite], theirs.ravel()[finite]
        if not np.allclose(ours, theirs, rtol=tolerance, atol=tolerance * np.abs(theirs).max(initial=1e-300)):
            raise Unsupported("the traced step does not agree with PyTorch on this problem")
