"""Say where a rate of jumps, or a pair of control bounds, has no meaning."""

from collections.abc import Sequence

import torch
from torch import Tensor

from malgpro.errors import InputError
from malgpro.messages import listed
from malgpro.problems.bounds import crossed, limits
from malgpro.problems.names import names_of
from malgpro.sde.jumps import ADVISED_CHANCE
from malgpro.sde.model import Model


def check_points(model: Model, dt: float, t: Tensor, x: Tensor, u: Tensor) -> None:
    """At the starts of steps, (points,), (points, n) and (points, k), in the order of time."""
    states, controls = names_of(model.original)

    def place(faulty: Tensor) -> tuple[int, str]:
        first = int(faulty.any(1).nonzero()[0])
        return first, f"at t={float(t[first]):.4g} with x={_shown(x[first], states)}"

    if model.has_bounds:
        low, high = torch.vmap(lambda t, x: limits(model.problem, t, x))(t, x).unbind(1)
        if (faulty := crossed(low, high)).any():
            first, where = place(faulty)
            within = "" if model.constraint is None else f" within {model.constraint}"
            raise InputError(
                f"{model.name}.control_bounds gave low={_shown(low[first], controls)} above "
                f"high={_shown(high[first], controls)}{within} {where}. "
                "Leave room for a control at every state, as in high = torch.maximum(low, high)."
            )
    if model.sources:
        rates = torch.vmap(lambda *point: model.call("jump_rate", *point))(t, x, u)
        if (faulty := (rates < 0) | (rates.isnan() & (x.sum(1) + u.sum(1)).isfinite()[:, None])).any():
            first, where = place(faulty)
            raise InputError(
                f"{model.name}.jump_rate gave {_shown(rates[first])} {where} and u={_shown(u[first], controls)}. "
                "A rate cannot be negative or NaN: use rate.clamp(min=0), or a constraint on the control."
            )
        if (faulty := rates * dt > 1).any():
            largest = float(rates[faulty].max())
            raise InputError(
                f"{model.name}.jump_rate reaches {largest:.3g}, which is too high for dt={dt:.3g}: a source fires at "
                f"most once a step. It first is {place(faulty)[1]}. Use dt={ADVISED_CHANCE / largest:.2g} or less."
            )


def _shown(vector: Tensor, names: Sequence[str] = ()) -> str:
    return f"({listed(vector, names, digits=3)})"
