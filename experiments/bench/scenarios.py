"""A noisy problem with constraints on means, on the same scenarios as CasADi's IPOPT and fatrop."""

from typing import Any

import numpy as np

import malgpro
from experiments.bench import drawn, duel
from experiments.bench.casadi_program import SetUp
from experiments.bench.casadi_steps import Grid
from experiments.bench.tasks import LIMITED_OSCILLATOR as TASK
from experiments.bench.timing import STEPS, Effort
from experiments.report import Table

_SCENARIOS, _JUDGED_PATHS, _TARGET = 128, 20_000, 10
# Single shooting with an exact Hessian pays for a dense one at every iteration, and is slower.
_SETUPS = [
    SetUp("IPOPT", "single", "limited-memory", "interpreted"),
    SetUp("fatrop", functions="interpreted"),
    SetUp("IPOPT", functions="interpreted"),
]


def scenarios(effort: Effort) -> list[Table]:
    count, steps, setups = (32, 20, _SETUPS[:2]) if effort.quick else (_SCENARIOS, STEPS, _SETUPS)
    settings = {"dt": TASK.horizon / steps, "scheme": "euler", "extrapolate": False}
    settings |= {"batch_size": count, "max_batch_size": count}
    normals = _scenarios(settings, (count, steps, len(TASK.x0)))
    attempts = [duel.ours(TASK, steps, **settings), *(duel.theirs(TASK, setup, steps, normals) for setup in setups)]
    fresh = np.random.default_rng(0).standard_normal((_JUDGED_PATHS // 2, *normals.shape[1:]))
    rows, shared = (
        duel.rows(attempts, Grid(TASK, steps, np.concatenate([fresh, -fresh])), _TARGET),
        Grid(TASK, steps, normals),
    )
    for row, attempt in zip(rows, attempts, strict=True):
        if attempt.values is not None:
            cost, violation = shared.score(attempt.values)
            row |= {"Cost on the scenarios": f"{cost:#.6g}", "Violation on them": violation}
    note = (
        "Van der Pol's oscillator from (0, 1), with T = 3, σ = 0.1 and |u| ≤ 2, under E x₁ ≥ −0.15 and E x₀² ≤ 0.6 at "
        f"every step. Both sides optimise on the same {count} scenarios and {steps} Euler steps. The cost and the "
        f"violation are those of one simulation of {_JUDGED_PATHS:,} fresh paths on that grid. No set-up is "
        f"compiled, since single shooting's Jacobian comes to tens of megabytes of C. {duel.METHOD}"
    )
    return [Table("A noisy problem with constraints on means", rows, note)]


def _scenarios(settings: dict[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    """Those that an untimed fit ends on. The seed alone decides them, so the timed fits have the same."""
    runs: list[Any] = []
    malgpro.solve(TASK.problem(), callbacks=[runs.append], **settings)
    normals = drawn.normals(runs[-1]._loop.fit.objective)
    if normals.shape != shape:
        raise RuntimeError(f"malgpro ended on draws of shape {normals.shape}; the comparison needs {shape}.")
    return normals
