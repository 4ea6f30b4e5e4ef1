"""When Mal-GPro may integrate by parts across the kink where a policy meets its bounds.

That leaves out a point mass in H, whose weight is E[g | x] at the kink. If the best control reaches its bound
continuously, the weight is zero there, so a policy that can take the best one's shape settles at the same optimum. A
linear policy cannot. Nor is the best control continuous if the cost to go is concave somewhere: it then switches from
one bound to the other. Convex costs only suggest a convex cost to go, so training checks the answer with the pathwise
gradient, and goes on with that if it must.
"""

import torch

from malgpro.controls.policies import NeuralFeedback
from malgpro.sde.steps import hessian, over_points
from malgpro.sde.system import Paths, System

_MOST_STATES = 3  # H takes a pass through the network for each state. Beyond this many, more paths are cheaper.
_POINTS, _WIDENINGS = 64, (1.0, 3.0)  # The paths spread out as the policy learns, so look beyond them too.
_ROUNDING = 1e-9


def is_continuous_at_bounds(system: System, paths: Paths | None) -> bool:
    """Whether the policy is a network of a few states, under costs that are convex in x near the paths."""
    if paths is None or not isinstance(system.policy, NeuralFeedback) or system.model.state_dim > _MOST_STATES:
        return False
    return has_convex_costs(system, paths)


@torch.enable_grad()
def has_convex_costs(system: System, paths: Paths) -> bool:
    model, index = system.model, torch.arange(_POINTS)
    path, step = index % len(paths.states), index * (len(paths.times) - 1) // _POINTS
    t, seen, u = paths.times[step + 1], paths.states[path, step + 1], paths.controls[path, step]
    for method in {"running_cost", "terminal_cost"} & set(system.functions):
        for widening in _WIDENINGS:
            x = torch.lerp(seen.mean(0).expand_as(seen), seen, widening).requires_grad_()
            costs = model.sign * over_points(1)(system.functions[method], t, x, u)
            curvatures = torch.linalg.eigvalsh(hessian(costs, x)[costs.isfinite()].nan_to_num(0, 0, 0))
            if curvatures.numel() and curvatures.min() < -_ROUNDING * curvatures.abs().max():
                return False
    return True
