"""Keep a control off a pole of the problem, such as log u and √u have at 0."""

import torch
from torch import Tensor

from malgpro.controls.policies import LinearFeedback, Policy
from malgpro.problems.bounds import limits
from malgpro.problems.sets import Box, project
from malgpro.sde.model import Model
from malgpro.sde.steps import derivative

_SHIFTS = (0.0, 0.1, -0.1)  # Of the default start.
_MARGIN = 1e-6  # Of a control's range, or else of its start.


def default_start(model: Model) -> Tensor:
    """The feasible control nearest to zero, unless the problem has a pole there."""
    starts = (project(model.constraint, model.rest[None] + shift, model.horizon)[0] for shift in _SHIFTS)
    return next((start for start in starts if _is_regular(model, start)), model.rest)


def clear_of_poles(model: Model, policy: Policy) -> None:
    """A policy that is clipped would meet a pole on its bound, so its Box ends just short of one.

    One that has not been trained starts off the pole, too.
    """
    if type(model.constraint) not in (Box, type(None)):
        return
    box, start = model.constraint or Box(), default_start(model)
    assert isinstance(box, Box)
    ends = torch.stack([end.expand(model.control_dim) for end in (box.low, box.high)])
    reached = ends
    if model.has_bounds:
        reached = limits(model.problem, model.tensor(model.time), model.tensor(model.start)).detach().to(ends)
    ranges = reached.diff(dim=0)[0]
    # A bound that moves with the state is often a stock, which the start must not use up before the end.
    share = torch.where((reached == ends).all(0), 0.5, 0.5 / max(1.0, model.horizon))
    inwards = model.rest + (start - model.rest).sign() * share * ranges
    inside = torch.where((start != model.rest) & ranges.isfinite(), inwards, start)
    if not _is_regular(model, inside):
        return
    margins = _MARGIN * torch.where(ranges.isfinite(), ranges, (inside - model.rest).abs())
    for side, component in reached.isfinite().nonzero().tolist():
        bound = reached[side, component]
        fixed = bound in (ends[side, component], 0)  # One that moves with the state is no place for a Box.
        if fixed and not _is_regular(model, inside.index_put((torch.tensor(component),), bound)):
            ends[side, component] = bound + (-1) ** side * margins[component]
            policy.constraint = Box(*ends)
    if isinstance(policy, LinearFeedback) and not policy.gain.any() and (policy.offset.to(start) == model.rest).all():
        policy.offset.detach().copy_(inside)


@torch.enable_grad()
def _is_regular(model: Model, control: Tensor) -> bool:
    t, x, u = model.tensor(model.time), model.tensor(model.start), model.tensor(control).clone().requires_grad_()
    total = sum(model.function(method)(t, x, u).sum() for method in model.STEP)
    return bool((total + derivative(model.tensor(total), u)).isfinite().all())
