"""The states that the best policy has no use for, such as one that only adds up the cost."""

import torch
from torch import Tensor

from malgpro.problems.sets import project
from malgpro.sde.system import System

_POINTS = 128
_REACH = 3  # Standard deviations by which a state is moved.
_ROWS = ("drift", "diffusion", "jump", "transition")  # The methods that return a row for each state.
_AVERAGED = ("running_cost", "stage_cost", "terminal_cost", "exit_cost")
_CONSTRAINED = ("path_constraints", "terminal_constraints", "terminal_equalities")


@torch.no_grad()
def relevant_states(system: System, times: Tensor, states: Tensor, sizes: Tensor, known: Tensor) -> Tensor:
    """For each component of `states` (times, paths, n), whether it may matter. Those that are `known` to, do.

    A state does not if it enters every method with a constant coefficient, and moves only states like itself. The
    value function is then linear in it, with a slope that no control changes. `sizes` (k,) are those of the controls.
    """
    model, index, relevant = system.model, torch.arange(_POINTS), known.clone()
    if known.all():
        return known
    step, generator = index * len(states) // _POINTS, torch.Generator().manual_seed(0)
    u = model.rest + sizes * torch.randn(_POINTS, len(sizes), generator=generator, dtype=torch.float64)
    t, x, u = map(model.tensor, (times[step], states[step, index % states.shape[1]], project(model.constraint, u, 1.0)))
    spread, (suspects,) = states.flatten(0, 1).std(0), (~known).nonzero(as_tuple=True)
    moves = model.tensor(torch.diag(_REACH * spread)[suspects])
    moved = torch.cat([x[None], x + moves[:, None], x - moves[:, None]])
    drives = torch.zeros(len(suspects), len(known), dtype=torch.bool)
    for method, function in system.functions.items():
        if method == "policy":
            continue
        try:
            values = torch.vmap(torch.vmap(function), (None, 0, None))(model.clock(t), moved, u).cpu()
        except IndexError:  # A state indexes a table, and has been moved off it.
            return torch.ones_like(known)
        if method == "boundary":  # It returns the state, within the walls.
            values = values - moved.cpu()
        values = values.reshape(len(moved), _POINTS, values.shape[2] if values.ndim > 2 else 1, -1)
        up, down = (values[1:] - values[0]).chunk(2)
        changes, rounding = torch.cat([up, -down], 1), torch.finfo(x.dtype).eps ** 0.75 * values.abs().amax((0, 1))
        linear = method in _ROWS + _CONSTRAINED or (method in _AVERAGED and model.original.risk is None)
        varying = ~((changes - changes[:, :1] * linear).abs() <= rounding)
        relevant[suspects] |= varying.flatten(1).any(1)
        if method in _ROWS:
            drives |= (changes != 0).any(3).any(1)
            if method not in ("drift", "transition"):  # The noise's size counts wherever the cost is not linear.
                relevant[suspects] |= (changes != 0).flatten(1).any(1)
    for _ in suspects:
        relevant[suspects] |= (drives & relevant).any(1)
    return relevant
