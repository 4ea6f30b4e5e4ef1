"""The first grid of a problem with no end."""

import math

import torch

from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model
from malgpro.sde.steps import jacobian
from malgpro.sde.weights import BURN_IN

FIRST_STEPS, _FIRST_STAGES = 128, 64
MOST_STEPS, FAR_PATHS = 4096, 128
_TIME_SCALES = 12  # In the span, so that the burn-in has three.
_NEGLIGIBLE = 7  # In factors of e: a discount beyond which nothing counts.
_STAGES_A_STATE = 8  # A chain of states, such as orders on their way, delays a control's effect.


def first_grid(model: Model, dt: float | None) -> TimeGrid:
    """A guess from the problem's start. `sources/truncation.py` corrects it."""
    counts = _NEGLIGIBLE / model.discount_rate if model.discount_rate else math.inf
    if model.staged:
        span, dt = min(counts, max(_FIRST_STAGES, _STAGES_A_STATE * len(model.start))), 1.0
    else:
        span = min(counts, _TIME_SCALES * _time_scale(model))
    if dt is None:
        return TimeGrid(span, FIRST_STEPS)
    steps = BURN_IN * math.ceil(min(max(span / dt, min(counts / dt, _FIRST_STAGES)), MOST_STEPS) / BURN_IN)
    return TimeGrid(steps * dt, steps)


def farthest(model: Model, grid: TimeGrid) -> TimeGrid | None:
    """The longest grid with this step, on which a few paths look for what only begins late. None if nothing can."""
    factor = MOST_STEPS // grid.steps
    counts = math.exp(-model.discount_rate * grid.horizon) > math.exp(-2 * _NEGLIGIBLE)
    return TimeGrid(factor * grid.horizon, factor * grid.steps) if factor > 2 and counts else None


@torch.enable_grad()
def _time_scale(model: Model) -> float:
    """Of the drift's quickest mode, or else 1."""
    t, x, u = (model.tensor(part).clone() for part in (0.0, model.start, model.rest))
    slopes = jacobian(model.drift(t, x.requires_grad_(), u), x).nan_to_num(0.0, 0.0, 0.0)
    return 1 / (float(torch.linalg.eigvals(slopes).abs().max()) or 1.0)
