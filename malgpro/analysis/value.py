"""The objective still to come under a result's control, from any time and state.

It is simulated from each point that is asked for, on the same noise. So it holds wherever the control is defined, and
not only where the fit's paths went.
"""

import copy
import functools
import math

import numpy as np
import torch
from torch import Tensor

from malgpro import checks
from malgpro.analysis.solved import Solved
from malgpro.controls.policies import Policy
from malgpro.dynamic.following import needs_simulator, simulator_for
from malgpro.dynamic.simulation import paths_on
from malgpro.dynamic.stepper import at_the_horizon
from malgpro.engines.base import Engine, Job
from malgpro.engines.runner import recorded
from malgpro.engines.threads import session, side_by_side
from malgpro.errors import InputError
from malgpro.messages import warn
from malgpro.optimise.objective import grid_weights
from malgpro.optimise.settings import Stream
from malgpro.problems.base import Problem
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid
from malgpro.sde.noise import Chunk, Sample
from malgpro.sde.system import System
from malgpro.solvers.adsgd import AdSGD
from malgpro.training.preparation import exact_engine, make_engine, read_control
from malgpro.training.result import Result

_PATHS = 2048
_CHUNK_NUMBERS = 2**21
_STEP = 0.1  # Of a state's spread along the paths: the half-width of a difference, where a path's cost can jump.
_ON_TIME = 1e-6  # Of a step.


class ValueFunction:
    """What `value_function` returns. Call it as V(t, x), with x of shape (n,) or (..., n)."""

    def __init__(self, solved: Solved, paths: int) -> None:
        model, self._grid, self._settings = copy.copy(solved.model), solved.grid, solved.settings
        self._control, self._paths = read_control(model, solved.result.control, solved.settings), paths
        # An average has no total. What a start is worth is then its cost over the span, less that of x0.
        self._relative = model.endless and not model.discount_rate
        self._stationary, model.endless = model.endless, model.endless and not self._relative
        self._engine: Engine
        if needs_simulator(model, self._control):
            self._engine, self._smooth = simulator_for(model, self._grid, self._control, self._settings), False
        else:
            system = System(solved.held(model), self._control if isinstance(self._control, Policy) else None)
            engine = make_engine(AdSGD(), system, self._grid, self._coefficients(self._grid), self._settings, False)
            self._engine, self._smooth = (
                exact_engine(engine, self._grid, self._settings),
                not engine.model.discontinuous,
            )

    @session()
    def __call__(self, t: float | Tensor, x: object) -> Tensor:
        """(...), in the money of time t."""
        return self._at(t, x, slopes=False)[..., 0]

    @session()
    def gradient(self, t: float | Tensor, x: object) -> Tensor:
        """(..., n): what one more unit of each state is worth."""
        return self._at(t, x, slopes=True)

    def _at(self, t: float | Tensor, x: object, slopes: bool) -> Tensor:
        model, n = self._engine.model, len(self._engine.model.start)
        times, states = checks.array("t", t), torch.atleast_1d(checks.array("x", x))
        if states.shape[-1] != n:
            raise InputError(f"x has shape {tuple(states.shape)}; expected ({n},), or (..., n) for many.")
        if not self._stationary and ((times < 0) | (times > model.horizon * (1 + _ON_TIME))).any():
            raise InputError(f"t must lie between 0 and the horizon {model.horizon:g}.")
        if model.problem.boundary is not None:
            model.problem.boundary.check(states)
        shape = torch.broadcast_shapes(times.shape, states.shape[:-1])
        times, states = times.expand(shape).flatten() * (not self._stationary), states.expand(*shape, n).reshape(-1, n)
        found = states.new_empty(len(states), n if slopes else 1)
        for time in times.unique().tolist():
            points = states[times == time]
            if slopes and not self._smooth:
                found[times == time] = self._differences(time, points)
            else:
                found[times == time] = self._simulated(time, points, slopes)
        if self._relative and not slopes:
            found -= self._simulated(0.0, model.start[None], False)
        return found.view(*shape, -1)

    def _differences(self, t: float, points: Tensor) -> Tensor:
        """Central, but within the range that the paths cover, or the point's own place beyond it."""
        steps, low, high = self._ranges
        above, below = (points[:, None] + sign * steps.diag() for sign in (1, -1))
        above, below = above.minimum(high.maximum(points)[:, None]), below.maximum(low.minimum(points)[:, None])
        values = self._simulated(t, torch.cat([above, below]).flatten(0, 1), False).view(2, *points.shape)
        return (values[0] - values[1]) / (above - below).diagonal(dim1=1, dim2=2)

    @functools.cached_property
    def _ranges(self) -> tuple[Tensor, Tensor, Tensor]:
        """Of each state: a step, which is 1 for whole numbers, and the ends of the range."""
        sample = Sample(self._engine.model, self._grid.steps, 256, "iid", 0, Stream.PILOT)
        states = paths_on(
            self._engine, Job(self._grid, self._coefficients(self._grid)), sample.chunk(range(sample.rows))
        ).states.flatten(0, 1)
        low, high = states.aminmax(dim=0)
        steps = torch.where((states == states.round()).all(0), 1.0, _STEP * states.std(0))
        still = high - low < steps
        steps = torch.where(steps > 0, steps, _STEP * states[0].abs())
        return steps, low - still * steps, high + still * steps

    def _simulated(self, t: float, points: Tensor, slopes: bool) -> Tensor:
        model, period = self._engine.model, self._settings.control_dt or (1.0 if self._engine.model.staged else None)
        if period is not None:  # The value between two decisions would depend on the one that is being held.
            if abs(t / period - round(t / period)) > _ON_TIME:
                raise InputError(f"t={t:g} is no time of decision. Those are the multiples of {period:g}.")
            t = round(t / period) * period
        if (steps := math.ceil((self._grid.horizon - t) / self._grid.dt - _ON_TIME)) <= 0:
            ends = points.clone().requires_grad_()
            values = torch.vmap(functools.partial(at_the_horizon, model))(ends) + 0 * ends.sum(1)
            return torch.autograd.grad(values.sum(), ends)[0] if slopes else values.detach()[:, None]
        weights, grid = grid_weights(self._settings.extrapolate), TimeGrid(self._grid.horizon - t, steps, t)
        grids = [grid.refined(2**level) for level in range(len(weights))]
        jobs = [Job(each, self._coefficients(each), slopes) for each in grids]
        sample = Sample(
            model,
            grids[-1].steps + round(t) * model.staged,
            self._paths,
            "sobol",
            self._settings.seed,
            Stream.EVALUATION,
        )
        noise = sample.chunk(range(sample.rows)).normals[:, round(t) * model.staged :]
        thresholds = (torch.arange(sample.rows * LANES, dtype=torch.float64) * (math.sqrt(5) - 1) / 2 + 0.5) % 1

        def of_block(block: Tensor) -> Tensor:
            starts = model.extended(block[:, None].expand(-1, len(thresholds), -1), thresholds.expand(len(block), -1))
            x0 = starts.reshape(-1, LANES, starts.shape[-1]).mT.contiguous().numpy()
            chunk = Chunk(np.tile(noise, (len(block), 1, 1, 1)), x0, x0.shape[0] * LANES, sample.stream)
            total = sum(weight * self._outcomes(chunk, job) for weight, job in zip(weights, jobs, strict=True))
            return torch.as_tensor(total).view(len(block), len(thresholds), -1)[:, : sample.paths].mean(1)

        blocks = points.split(
            max(1, _CHUNK_NUMBERS // (noise.size + sample.paths * grids[-1].steps * model.state_dim * slopes))
        )
        return model.sign * torch.cat(list(side_by_side(of_block, blocks))) * math.exp(model.discount_rate * t)

    def _outcomes(self, chunk: Chunk, job: Job) -> Tensor:
        """Each path's cost, or with a gradient its derivative in the start, which is the adjoint."""
        if job.gradient:
            return recorded(self._engine, chunk, job).adjoints[0, :, : len(self._engine.model.start)]
        with np.errstate(all="ignore"):
            return torch.from_numpy(self._engine.prepare(job).run(chunk, None, None)[0]).reshape(-1, 1)

    @torch.no_grad()
    def _coefficients(self, grid: TimeGrid) -> Tensor:
        control = self._control
        return control.coefficients(grid.times[:-1]) if isinstance(control, Policy) else control(grid.midpoints)


@session()
def value_function(problem: Problem, result: Result, *, paths: int = _PATHS) -> ValueFunction:
    """V(t, x), the objective still to come under the result's control, discounted to t, and `V.gradient(t, x)`.

    For a long-run average it is the relative value: how much more a start at x costs in all than one at x0.

    Args:
        problem: The problem that was solved.
        result: From any solver.
        paths: Simulated from each point.

    >>> import malgpro
    >>> problem = malgpro.problems.LQR(A=[[0.0]], B=[[1.0]], R=1.0)
    >>> value = value_function(problem, malgpro.solve(problem, control=malgpro.LinearFeedback(problem), dt=0.1))
    >>> print(f"{value.gradient(0.0, [1.0])[0]:.1f}")  # x tanh 1
    0.8
    """
    solved = Solved(problem, result)
    if solved.model.original.risk is not None:
        raise InputError("A risk measure has no value still to come, since it depends on the cost so far.")
    if solved.model.scenarios is not None:
        warn("The value is simulated on the training scenarios, as if a state told nothing of how a scenario goes on.")
    return ValueFunction(solved, checks.whole("paths", paths, high=checks.MAX_PATHS))
