"""Say where a simulation left the finite numbers."""

import functools

import numpy as np
import torch

from malgpro.engines.base import Engine, Job
from malgpro.engines.eager import simulate
from malgpro.errors import NumericalError
from malgpro.inspection.stiffness import StiffnessError, stiffness_along
from malgpro.messages import listed
from malgpro.problems.base import ARGUMENTS, TERMINAL
from malgpro.problems.names import names_of
from malgpro.sde.noise import Sample
from malgpro.sde.steps import over_points
from malgpro.sde.system import Paths, System

_DOMAIN = (
    "Keep its argument in its domain, as in torch.sqrt(x.clamp(min=1e-12)): Euler steps can leave a region that "
    "the exact solution stays in. A smaller dt, a constraint or another starting control may also help."
)
_OVERFLOW = "The state blew up. Use a smaller dt, a smaller lr, or a constraint on the control."
_IN_STAGES = (
    "Keep its argument in its domain and off any pole, as in torch.sqrt(u + 1e-9), or bound the control. "
    "DynamicProgramming() needs no derivative."
)


def explain(engine: Engine, sample: Sample, jobs: list[Job]) -> NumericalError:
    """The error for a sample on which these jobs gave a NaN or an infinity."""
    system, suspect = engine.system, None
    size = max(2, int(2e6 / (sample.steps * system.size)))
    for start in range(0, sample.rows, size):
        chunk = sample.chunk(range(start, min(start + size, sample.rows)))
        for job in jobs:
            task = engine.prepare(job._replace(gradient=engine.model.risk is None and job.gradient))
            if all(np.isfinite(part).all() for part in task.finish(*task.run(chunk, None, None))):
                continue
            paths = simulate(system, job.grid, job.coefficients, chunk)
            states = paths.states[:, :-1, : len(system.model.start)]
            worst = states.nan_to_num(torch.inf).abs().amax((1, 2)).argmax()
            if stiffness := stiffness_along(system.model, job.grid, states[worst], paths.controls[worst]):
                return StiffnessError(stiffness.explanation(system.model))
            suspect = _first_failure(system, paths, False) or _first_failure(system, paths, True)
            return NumericalError(suspect or f"{system.model.name} overflowed. {_OVERFLOW}")
    return NumericalError(f"The objective or gradient of {system.model.name} is not finite. {_OVERFLOW}")


@torch.enable_grad()
def _first_failure(system: System, paths: Paths, derivative: bool) -> str | None:
    controls = torch.cat([paths.controls, paths.controls[:, -1:]], 1).requires_grad_(derivative)
    states = paths.states.clone().requires_grad_(derivative)
    healthy = states.isfinite().all(-1)
    failures = []
    for order, (method, function) in enumerate(system.functions.items()):
        if method == "policy":
            values = controls
        elif ARGUMENTS.get(method) == "txuw":
            w, stage = (
                torch.cat([paths.increments, paths.increments[:, -1:]], 1),
                functools.partial(system.model.call, method),
            )
            values = over_points(2)(
                stage, paths.times.clamp(max=paths.times[-2]).expand(len(states), -1), states, controls, w
            )
        else:
            values = over_points(2)(function, paths.times.expand(len(states), -1), states, controls)
        if derivative:
            if not values.requires_grad:
                continue
            values = torch.cat(torch.autograd.grad(values.sum(), [states, controls], materialize_grads=True), -1)
        bad = healthy & ~values.reshape(*healthy.shape, -1).isfinite().all(-1)
        if method in TERMINAL:
            bad[:, :-1] = False
        elif method in ("drift", "diffusion", "transition", "stage_cost"):
            bad[:, -1] = False
        if bad.any():
            failures.append((int(bad.any(0).nonzero()[0]), -1 if method == "policy" else order, method, bad))
    if not failures:
        return None
    step, _, method, bad = min(failures, key=lambda failure: failure[:2])
    state = paths.states[bad[:, step], step][0]
    shown = listed(state, names_of(system.model.original).states, 3)
    remedy = _OVERFLOW if state.abs().max() > 1e12 * (1 + paths.states[:, 0].abs().max()) else _DOMAIN
    remedy = _IN_STAGES if system.model.staged else remedy
    subject = f"The derivative of {system.label(method)}" if derivative else system.label(method)
    return (
        f"{subject} gave NaN or infinity on {float(bad.any(1).double().mean()):.1%} of {len(bad)} paths, "
        f"first at t={float(paths.times[step]):.4g} with x=({shown}). {remedy}"
    )
