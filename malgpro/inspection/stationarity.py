"""With no end, neither a method nor the policy may depend on the time."""

import torch

from malgpro.errors import InputError
from malgpro.problems.sets import project
from malgpro.sde.system import System

_POINTS = 4
# Every whole time that may be simulated, and fractional ones, early and late.
_TIMES = torch.cat([torch.arange(1.0, 4097.0), torch.logspace(-4, 7, 56) * 1.2345]).double()


@torch.no_grad()
def check_stationary(system: System) -> None:
    model, generator = system.model, torch.Generator().manual_seed(0)
    x, u = (
        centre + (1 + centre.abs()) * torch.randn(_POINTS, len(centre), generator=generator, dtype=torch.float64)
        for centre in (model.start, model.rest)
    )
    x[::2], u = model.start, project(model.constraint, u, 1.0)
    times = model.tensor(torch.cat([torch.zeros(1), _TIMES.ceil() if model.staged else _TIMES]))
    for method, function in system.functions.items():
        points = [x, u]
        if model.disturbance is not None and method in model.STEP:
            points, function = [x, u, model.disturbance.examples[:_POINTS]], getattr(model.problem, method)
        over_times = torch.vmap(torch.vmap(function, (None, *[0] * len(points))), (0, *[None] * len(points)))
        for count in (_POINTS, 1):  # The others may lie beyond the end of a table of states. The start does not.
            try:
                values = over_times(times, *(model.tensor(part[:count]) for part in points))
                still = bool(((values == values[:1]) | values.isnan()).all())
                break
            except (IndexError, InputError):
                still = False
        if not still:
            raise InputError(
                f"{system.label(method)} depends on t, but with horizon=math.inf nothing may. Discount with the "
                "keyword for it, carry a season or a clock as a state, or give the problem an end."
            )
