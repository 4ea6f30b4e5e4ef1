"""`Trainer.evaluate`: from any control that a user may pass to its evaluation, with warnings."""

import dataclasses
import math

import torch

from malgpro.controls.bounds import Bounds
from malgpro.controls.conversion import TimeFunction
from malgpro.controls.fitted import fitting_of
from malgpro.controls.policies import Policy
from malgpro.dynamic.following import needs_simulator, simulator_for
from malgpro.engines.base import Engine
from malgpro.engines.guard import checked
from malgpro.engines.selection import choose_engine
from malgpro.messages import warn
from malgpro.optimise.objective import FINEST, grid_weights
from malgpro.optimise.settings import AIM, SIGNIFICANT, Settings, Stream
from malgpro.problems.base import Problem
from malgpro.problems.sets import project
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model
from malgpro.sde.system import System
from malgpro.solvers.adsgd import Pathwise
from malgpro.training.backtest import Backtest
from malgpro.training.closed_loop import Controller, evaluate_closed_loop
from malgpro.training.evaluation import Evaluation
from malgpro.training.preparation import held, prepare, read_control, stabilised, starting_from
from malgpro.training.sources.truncation import DRIFTS_AWAY
from malgpro.training.spans import FAR_PATHS, MOST_STEPS, farthest

_WORTH_COMPILING = 2e6  # Steps of paths, which take the torch engine about as long as compiling would.
_OUTSIDE = 1e-4  # A control this far outside its set, relative to its size, is not there by rounding.


def appraise(problem: Problem, control: object, settings: Settings, paths: int) -> Evaluation:
    fitting = fitting_of(control)
    if settings.scheme == "auto" and fitting.scheme in ("rk4", "implicit"):
        settings = dataclasses.replace(settings, scheme=fitting.scheme)
    model, grid = prepare(starting_from(problem, control), settings)
    if isinstance(control, Controller):
        return evaluate_closed_loop(control, model, grid, settings, paths)
    found = read_control(model, control, settings)
    model = held(model, settings.control_dt) if isinstance(found, Policy) else model
    if model.endless:
        own = fitting.span is not None and settings.dt is None and (fitting.scheme == "stages") == model.staged
        evaluation = _without_end(
            model, TimeGrid(*fitting.span) if fitting.span and own else grid, found, settings, paths
        )
    else:
        evaluation = _on(model, grid, found, settings, paths)

    if evaluation._caution:
        warn(evaluation._caution)
    if evaluation._weights == FINEST:
        warn("Halving the time step changes the objective by more than a quarter. Use a smaller dt.")
    if model.constraint is not None and model.control_dim:
        values = evaluation.controls.to("cpu", torch.float64) if isinstance(found, Policy) else found(grid.midpoints)
        excess = float((project(model.constraint, values, grid.dt) - values).abs().max())
        if excess > _OUTSIDE * float(values.abs().max()):
            warn(f"The control lies up to {excess:.3g} outside {model.constraint}. It was evaluated as it is.")
    bounds = fitting.bounds
    if isinstance(bounds, Bounds) and bounds.would_cut(evaluation.times, evaluation.states, evaluation.controls, model):
        warn("The control went beyond the control_bounds of its fit. It was clipped to this problem's alone.")
    return evaluation


def _on(model: Model, grid: TimeGrid, control: Policy | TimeFunction, settings: Settings, paths: int) -> Evaluation:
    if needs_simulator(model, control):
        engine: Engine = simulator_for(model, grid, control, settings)
    else:
        policy = control if isinstance(control, Policy) else None
        coefficients = control(grid.midpoints) if policy is None else policy.coefficients(model.tensor(grid.times[:-1]))
        estimator = Pathwise(stabilised(System(model, policy), grid, coefficients.detach(), settings))
        small = settings.engine == "auto" and paths * grid.steps < _WORTH_COMPILING and not model.endless
        engine = choose_engine("torch" if small else settings.engine, estimator, grid, announce=False)
        engine = checked(engine, grid, coefficients, gradient=False)
    kind = Evaluation if model.scenarios is None else Backtest
    return kind(engine, grid, control, settings, paths, Stream.EVALUATION, grid_weights(settings.extrapolate))


def _without_end(
    model: Model, grid: TimeGrid, control: Policy | TimeFunction, settings: Settings, paths: int
) -> Evaluation:
    """The span is doubled until that changes nothing but noise, and a far longer one agrees."""

    def on(span: TimeGrid, count: int = paths) -> Evaluation:
        return _on(model.spanning(span.horizon), span, control, settings, count)

    def beyond_noise(change: float, noise: float) -> bool:
        return abs(change) > SIGNIFICANT * noise + AIM * (longer._spread or abs(longer.objective))

    shorter, far = on(grid), (longest := farthest(model, grid)) and on(longest, FAR_PATHS)
    while True:
        longer = on(grid := TimeGrid(2 * grid.horizon, 2 * grid.steps))
        change, noise = longer.difference(shorter)
        late = far and beyond_noise(far.objective - longer.objective, math.hypot(far.objective_stderr, noise))
        if not (late or beyond_noise(change, noise)):
            longer.objective_stderr = math.hypot(longer.objective_stderr, max(0.0, abs(change) - 2 * noise))
            return longer
        if 2 * grid.steps > MOST_STEPS:
            warn(f"{DRIFTS_AWAY} At t={grid.horizon:g} it had changed by {change:.3g} since half that time.")
            return longer
        shorter = longer
