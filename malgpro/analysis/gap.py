"""How much better the best of all policies is than a result."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch

from malgpro.analysis.solved import Solved
from malgpro.controls.policies import NeuralFeedback
from malgpro.controls.rules import Rules
from malgpro.dynamic.following import Following
from malgpro.dynamic.simulation import guide_of, stages_of, walk
from malgpro.dynamic.solver import DynamicProgramming, objection, on_a_grid
from malgpro.dynamic.stepper import Stepper, by_survival
from malgpro.engines.threads import session, side_by_side
from malgpro.errors import InputError, MalgproWarning
from malgpro.messages import warn
from malgpro.optimise.settings import Stream
from malgpro.problems.base import Problem, has_no_gradient
from malgpro.problems.sets import Budget
from malgpro.sde.generator import LANES
from malgpro.sde.noise import Sample
from malgpro.training.result import Result
from malgpro.training.trainer import Trainer

_PATHS = 16384  # On which two policies are compared.
_OUTER, _INNER_NUMBERS = 512, 1e8  # Of the dual bound: its paths, and the numbers that all inner steps may hold.
_FEWEST_INNER, _MOST_INNER = 64, 1024


class Gap(NamedTuple):
    """In the objective's units, and positive if the best policy is better."""

    value: float
    stderr: float
    method: str  # "gap", "bound" if the gap is at most this, or "estimate" if it may be more.


@session()
def optimality_gap(problem: Problem, result: Result) -> Gap:
    """How much better the best of all policies is than this result, as a record of `value`, `stderr` and `method`.

    | `method` | When | How |
    |---|---|---|
    | "bound" | Dynamic programming chose only when to stop, by a horizon, with no Scenarios | The dual bound |
    | "gap" | Dynamic programming can use a grid | Against its policy, on common noise |
    | "estimate" | Otherwise | Against a policy that is fitted afresh, which may itself fall short |

    >>> import malgpro
    >>> problem = malgpro.problems.Reservoir(horizon=8)
    >>> gap = optimality_gap(problem, malgpro.solve(problem))  # What a schedule loses by not watching the level.
    >>> gap.method, gap.value > 3 * gap.stderr
    ('gap', True)
    """
    solved = Solved(problem, result)
    model, settings, control = solved.model, solved.settings, result.control
    if not (model.control_dim or model.endless or model.scenarios) and isinstance(control, Rules):
        return _dual_bound(solved, control)
    if isinstance(model.constraint, Budget):
        raise InputError("No policy can keep a Budget on every path, so there is none to compare this schedule with.")
    observed = getattr(control, "observed", None)
    keywords = {
        "dt": settings.dt,
        "control_dt": settings.control_dt,
        "seed": settings.seed + 1,
        "engine": settings.engine,
    }
    trainer = Trainer(DynamicProgramming(), **keywords)  # type: ignore[arg-type]
    exhaustive = on_a_grid(model) and observed is None and objection(model, None, trainer._settings) is None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MalgproWarning)  # Whether it converged is told below.
        if exhaustive or has_no_gradient(problem):
            rival = trainer.fit(solved.problem)
        else:
            rival = Trainer(**keywords).fit(solved.problem, NeuralFeedback(solved.problem, observed=observed))  # type: ignore[arg-type]
        keywords |= {"dt": None if model.staged else min(rival.dt, result.dt)}
        judge, paths = Trainer(**keywords), None if model.scenarios else _PATHS  # type: ignore[arg-type]
        ours, theirs = (judge.evaluate(problem, each, paths) for each in (control, rival.control))
    if not rival.converged:
        warn(f"The policy that this gap is measured against did not converge. {rival.message}")
    value, stderr = ours.difference(theirs)
    left = (rival.errors.optimisation or 0.0) if rival.converged else 0.0
    method = "gap" if exhaustive and rival.converged else "estimate"
    return Gap(max(0.0, model.sign * value), math.hypot(stderr, left), method)


@np.errstate(all="ignore")
def _dual_bound(solved: Solved, policy: Rules) -> Gap:
    """No rule can beat E min_j (Z_j − M_j), for the cost Z_j of stopping at j and any martingale M that starts at 0.

    M adds up how the policy's own value surprises its mean, which inner steps estimate without bias. The policy's
    Z − M at its own time of stopping has the mean of its objective, so the difference has little noise.
    """
    stepper, grid = Stepper(by_survival(solved.model), solved.grid, solved.settings.engine), solved.grid
    model, seed, rule, guide = stepper.model, solved.settings.seed, Following(policy), guide_of(policy, stepper)
    stages = stages_of(grid, solved.settings.control_dt)
    inner = int(np.clip(_INNER_NUMBERS / (_OUTER * grid.steps * stepper.n), _FEWEST_INNER, _MOST_INNER))

    def worth(t: float, after: np.ndarray, cost: np.ndarray) -> np.ndarray:
        return cost + stepper.discount(t) * stepper.alive(after) * guide(t, after[: stepper.n])

    def gaps(part: int) -> np.ndarray:
        outer = Sample(model, grid.steps, _OUTER // LANES, "iid", seed, Stream.EVALUATION + 200 + part)
        total, least, own = np.zeros(outer.paths), np.full(outer.paths, np.inf), np.full(outer.paths, np.nan)
        for index, stage in enumerate(walk(stepper, rule, stages, outer.chunk(range(outer.rows)))):
            t, end = stage.grid.start, stage.grid.start + stage.grid.horizon
            stopped = total + stepper.discount(t) * stepper.alive(stage.x) * stepper.payoff(t, stage.x)
            least, own = (
                np.minimum(least, stopped),
                np.where(np.isnan(own) & rule.stops_at(t, stage.x[: stepper.n]), stopped, own),
            )
            draws = Sample(model, stage.grid.steps, inner, "antithetic", seed, 2**33 + part * len(stages) + index)
            noise = np.tile(draws.chunk(range(draws.rows)).normals, (outer.paths, 1, 1, 1))
            x = stage.x.repeat(draws.paths, 1)
            mean = worth(end, *stepper(stage.grid, x, x[:0], noise)).reshape(outer.paths, -1).mean(1)
            total = total + stage.cost - (worth(end, stage.after, stage.cost) - mean)
        ended = total + stepper.terminal(stage.after)
        return np.where(np.isnan(own), ended, own) - np.minimum(least, ended)

    found = torch.from_numpy(np.stack(list(side_by_side(gaps, range(LANES)))))
    # The paths of a part share their inner noise, so only the parts are independent.
    return Gap(float(found.mean()), float(found.mean(1).std()) / math.sqrt(LANES), "bound")
