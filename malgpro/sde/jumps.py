"""The jumps of one step. Source i fires with probability λᵢ Δt, and sees what the sources before it have done."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

ADVISED_CHANCE = 0.25  # Of a jump in one step. The variance that one jump a step loses is then safe to extrapolate.


class Jumped(NamedTuple):
    x: Tensor
    score: Tensor  # Zero, with the derivative of the log-probability of what happened.


class Scoring(NamedTuple):
    """For rates that the control moves, which have no pathwise derivative."""

    others: list[Tensor]  # Controls that show whether a rate can be raised.
    horizon: float
    floor: float  # As in `Smoothing`.


def jump(
    call: Callable[..., Tensor],
    t: Tensor,
    dt: Tensor,
    x: Tensor,
    u: Tensor,
    uniforms: Tensor,
    z: Tensor,
    scoring: Scoring | None,
) -> Jumped:
    """`call(method, ...)` runs a method of the problem. `uniforms` and the standard normals z are (m,)."""
    score = x.new_zeros(())
    for source, uniform in enumerate(uniforms):
        chance = used = call("jump_rate", t, x, u)[source] * dt
        if scoring is not None:
            for other in scoring.others:
                attainable = call("jump_rate", t, x, other)[source].clamp(max=1 / scoring.horizon)
                used = torch.where(scoring.floor * attainable * dt > used, scoring.floor * attainable * dt, used)
        fired = uniform < used
        if scoring is not None:  # ∇p / p if it fired, and −∇p / (1 − p) if not.
            score = score + (chance - chance.detach()) / torch.where(fired, used, used - 1).detach()
        x = torch.where(fired, x + call("jump", t, x, u, z)[:, source], x)
        x = torch.where((chance >= 0) & (chance <= 1), x, torch.nan)  # `faults` then says what went wrong.
    return Jumped(x, score)
