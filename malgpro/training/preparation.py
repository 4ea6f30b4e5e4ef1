"""From a user's problem and control to an engine that is known to suit them."""

import copy
import dataclasses
import math
import os

import torch
from torch import Tensor

from malgpro import checks
from malgpro.controls.conversion import TimeFunction, interpret
from malgpro.controls.fitted import fitting_of
from malgpro.controls.policies import LinearFeedback, ModulePolicy, NeuralFeedback, Policy
from malgpro.controls.schedules import PiecewiseConstant, PiecewiseLinear, Schedule
from malgpro.data.series import TimeSeries, cautions
from malgpro.engines import ranks
from malgpro.engines.base import Engine
from malgpro.engines.eager import pilot as pilot
from malgpro.engines.guard import checked_if_changed
from malgpro.engines.selection import choose_engine
from malgpro.errors import InputError, NumericalError
from malgpro.frontend.screening import screen_function
from malgpro.inspection.kinks import FAR, find_discontinuity, find_kink, needs_probing
from malgpro.inspection.poles import clear_of_poles, default_start
from malgpro.inspection.stationarity import check_stationary
from malgpro.inspection.stiffness import find_stiffness
from malgpro.inspection.widths import first_smoothing, needs_smoothing
from malgpro.messages import note, warn
from malgpro.optimise.policy.variables import PolicyVariables
from malgpro.optimise.settings import Settings
from malgpro.optimise.variables import OpenLoopVariables, Variables
from malgpro.problems.base import Problem, defines, has_no_gradient
from malgpro.problems.design import with_design
from malgpro.problems.discrete import DiscreteProblem
from malgpro.problems.names import names_of
from malgpro.sde.grid import TimeGrid
from malgpro.sde.jumps import ADVISED_CHANCE
from malgpro.sde.model import Model
from malgpro.sde.schemes import SCHEMES
from malgpro.sde.stages import model_of
from malgpro.sde.system import Paths, System
from malgpro.solvers.adsgd import Pathwise
from malgpro.solvers.base import Solver
from malgpro.training.result import Result
from malgpro.training.spans import first_grid

_BYTES_PER_ENTRY = 2000  # An optimiser's history and replicates of one entry of a control.
_SAME_STEP = 1e-6  # A step that differs from the one asked for by this share is not worth a note.
_MOST_REFINEMENT = 100  # A rate that needs more makes a fit so slow that the user should choose dt.
_ROUNDING = 1e-6  # A horizon may have passed through float32.
_NO_SCHEDULE = (
    "With horizon=math.inf the control is a policy that ignores t. Pass LinearFeedback(problem), "
    "NeuralFeedback(problem), a function of (t, x), or one row of constant values."
)


def make_model(problem: Problem, settings: Settings, time: float = 0.0) -> Model:
    ranks.join()
    return model_of(problem, settings.dtype, settings.device, time=time)


def make_grid(model: Model, settings: Settings) -> TimeGrid:
    grid = TimeGrid.from_dt(model.horizon, 1.0 if model.staged else settings.dt)._replace(start=model.time)
    if model.endless:
        grid = first_grid(model, settings.dt)
    elif not model.staged:
        grid = grid.through(_jumps_in_data(model, settings))
    if settings.dt is None and model.sources:
        grid = _resolving_jumps(model, grid)
    size = _BYTES_PER_ENTRY * grid.steps * (model.control_dim + model.path_count)
    checks.fits_in_memory(f"A control of {grid.steps:,} steps", size, "Use a larger dt.")
    if settings.dt is not None and abs(grid.dt / settings.dt - 1) > _SAME_STEP:
        note(f"Using dt={grid.dt:g}, which divides the horizon {grid.horizon:g} into {grid.steps} equal steps.")
    for caution in cautions(_series(model), grid.horizon, grid.dt):
        warn(caution)
    return grid


def _series(model: Model) -> list[TimeSeries]:
    return [module for module in model.original.modules() if isinstance(module, TimeSeries)]


def _jumps_in_data(model: Model, settings: Settings) -> list[float]:
    """The times that the grid should have. A dt that was given is the user's choice."""
    series = _series(model) if settings.dt is None and settings.through_data else []
    return sorted({time for each in series for time in each._jumps(model.horizon).tolist()})


def _resolving_jumps(model: Model, grid: TimeGrid) -> TimeGrid:
    """The default grid, refined until jumps are rare within a step, as far as the start can tell."""
    x, u = model.tensor(model.start), model.tensor(model.rest)
    rates = torch.vmap(lambda t: model.call("jump_rate", t, x, model.bounded(t, x, u)))(model.tensor(grid.times[:-1]))
    factor = math.ceil(float(rates.detach().nan_to_num(0.0, 0.0).max()) * grid.dt / ADVISED_CHANCE)
    return grid.refined(factor) if 1 < factor <= _MOST_REFINEMENT else grid


def read_control(model: Model, control: object, settings: Settings) -> Policy | TimeFunction:
    """A function of times, or a checked copy of a policy in the model's dtype."""
    if isinstance(control, Result):
        raise InputError("control is a Result; pass its control, as in result.control.")
    if model.endless:
        control = _ignoring_time(control, model)
    horizon, names = math.inf if model.endless else model.horizon, names_of(model.original).controls
    found = interpret(control, horizon, model.control_dim, model.constraint, settings.linear, names)
    if not isinstance(found, Policy):
        if model.endless:
            raise InputError(_NO_SCHEDULE)
        if model.staged and isinstance(found, PiecewiseConstant) and int(model.horizon) % len(found.values):
            raise InputError(
                f"The control has {len(found.values)} rows for {model.horizon:g} stages. Give one for each."
            )
        schedule = found  # A grid reads it in the middle of each step, but a stage has only its start.
        return (lambda times: schedule(times.floor())) if model.staged else found
    dims = model.control_dim, len(model.start)
    if isinstance(found, LinearFeedback) and found.gain.shape[1:] != dims:
        raise InputError(f"The control's gain is {tuple(found.gain.shape[1:])}; this problem needs (k, n) = {dims}.")
    policy = copy.deepcopy(found).to(model.device, model.dtype).eval()
    if isinstance(policy, LinearFeedback):  # A fitted one is frozen, and a step can only be traced with its gradient.
        policy.requires_grad_()
    t, x = model.tensor(model.time), model.tensor(model.start)
    if isinstance(policy, ModulePolicy):
        shape = tuple(screen_function("The control", policy.module, t, x).shape)
        if shape != (model.control_dim,):
            raise InputError(f"The control returned shape {shape} for one path; expected ({model.control_dim},).")
    return policy


def _ignoring_time(control: object, model: Model) -> object:
    """One row of values is a policy too."""
    if callable(control):
        return control
    if isinstance(control, str | os.PathLike) or (values := checks.array("control", control)).shape != (
        1,
        model.control_dim,
    ):
        raise InputError(_NO_SCHEDULE)
    policy = LinearFeedback(model.original)
    policy.offset.detach().copy_(values)
    policy.constraint = None
    return policy


def make_variables(model: Model, grid: TimeGrid, control: object, settings: Settings) -> Variables:
    control = NeuralFeedback(model.original, seed=settings.seed) if control is None and model.endless else control
    found = None if control is None else read_control(model, control, settings)
    pieces = None if settings.control_dt is None else count_pieces(model, settings.control_dt)
    if isinstance(found, Policy):
        found.constraint = Policy(model.constraint).constraint  # The constructor refuses a Budget.
        clear_of_poles(model, found)
        return PolicyVariables(held(model, settings.control_dt), grid, found)
    values = (
        default_start(model).repeat(grid.steps, 1) if found is None else found(grid.midpoints).to("cpu", torch.float64)
    )
    if pieces is not None:
        return OpenLoopVariables(model, grid, values.unflatten(0, (pieces, -1)).mean(1), linear=False)
    given = isinstance(control, Schedule) and settings.interpolation == "auto"
    return OpenLoopVariables(model, grid, values, isinstance(control, PiecewiseLinear) if given else settings.linear)


def make_engine(
    solver: Solver,
    system: System,
    grid: TimeGrid,
    coefficients: Tensor,
    settings: Settings,
    announce: bool = True,
    seen: Paths | None = None,
) -> Engine:
    """`seen` are the pilot's paths, if they are at hand."""
    if announce and not any("u" in part.depends_on for part in system.structure.values()):
        warn(f"No method of {system.model.name} uses u, so every control is as good as any other.")
    paths = seen or pilot(system, grid, coefficients) if needs_probing(system) or system.model.events else None
    if paths is not None and needs_smoothing(system):
        smoothing = first_smoothing(system, paths)
        if smoothing.comparisons or system.model.events or system.model.staged:
            system = System(system.model.smoothed(smoothing), system.policy, system.straight_through)
    if paths is not None and announce:
        if found := find_discontinuity(system, paths, "x", 1):
            raise InputError(found)
        if found := find_discontinuity(system, paths, "x", FAR) or find_discontinuity(system, paths, "u", FAR):
            warn(found)
    estimator = solver._bind(system, find_kink(system, paths), settings.seed)
    if announce and estimator.note is not None:
        note(estimator.note)
    engine = choose_engine(
        settings.engine if announce or settings.engine == "torch" else "auto",
        estimator,
        grid,
        announce and ranks.rank() == 0,
    )
    return checked_if_changed(engine, grid, coefficients)


def exact_engine(engine: Engine, grid: TimeGrid, settings: Settings) -> Engine:
    """For the problem as it is written, with no smoothing. Its gradient is not to be used."""
    if engine.model.smoothing is None and engine.model.soft_bounds is None:
        return engine
    estimator = Pathwise(engine.system.updated(engine.model.smoothed(None)))
    return choose_engine("torch" if settings.engine == "torch" else "auto", estimator, grid, announce=False)


def prepare(problem: Problem, settings: Settings, time: float = 0.0) -> tuple[Model, TimeGrid]:
    """The model with the scheme that was asked for, or Euler's, and a grid on which the control changes at steps."""
    model = make_model(problem, settings, time)
    if settings.scheme != "auto":
        model = with_scheme(model, settings.scheme)
    pieces = None if settings.control_dt is None else count_pieces(model, settings.control_dt)
    if pieces is None or model.staged:
        grid = make_grid(model, settings)
        return model.spanning(grid.horizon) if model.endless else model, grid
    dt = TimeGrid.from_dt(model.horizon, settings.dt).through(_jumps_in_data(model, settings), pieces).dt
    if settings.dt is not None and abs(dt / settings.dt - 1) > _ROUNDING:
        note(f"Using dt={dt:g}, which divides control_dt={settings.control_dt:g} into equal steps.")
    return model, make_grid(model, dataclasses.replace(settings, dt=dt))


def deciding_as(control: object, settings: Settings) -> Settings:
    """A fitted policy keeps its times of decision, unless others are asked for."""
    remembered = fitting_of(control).control_dt if isinstance(control, Policy) else None
    return dataclasses.replace(settings, control_dt=settings.control_dt or remembered)


def refuse_no_gradient(problem: Problem, solver: Solver) -> None:
    if has_no_gradient(problem):
        feature = "stopping" if defines(problem, "stopping_cost") else "whole-number controls"
        raise InputError(
            f"{type(solver).__name__} follows a gradient, and so does not support {feature}. Fit it with "
            "DynamicProgramming() (solver=dp), whose policy already looks ahead from every time and state."
        )


def suited(settings: Settings, problem: Problem) -> Settings:
    """Stages have no grid to choose or to extrapolate from."""
    if not isinstance(problem, DiscreteProblem):
        return settings
    chosen = {
        "dt": settings.dt is not None,
        "scheme": settings.scheme != "auto",
        "interpolation": settings.interpolation == "linear",
    }
    for name in (name for name, given in chosen.items() if given):
        raise InputError(f"A DiscreteProblem moves in stages, so it has no {name}. Leave that setting out.")
    return dataclasses.replace(settings, extrapolate=False, interpolation="constant")


def starting_from(problem: Problem, control: object) -> Problem:
    """A fitted control brings the designs that it was made for."""
    return with_design(problem, fitting_of(control).design) if isinstance(problem, Problem) else problem


def with_scheme(model: Model, scheme: str) -> Model:
    """The copy shares the model's designs."""
    model = copy.copy(model)
    model.scheme = model.scheme if model.staged else SCHEMES[scheme]
    return model


def stabilised(system: System, grid: TimeGrid, coefficients: Tensor, settings: Settings) -> System:
    """The system, with the implicit scheme if its own is unstable through stiffness and the user left the choice."""
    if system.model.endless:
        check_stationary(system)
    if (stiffness := find_stiffness(system, grid, coefficients)) is None:
        return system
    if settings.scheme != "auto":
        raise NumericalError(stiffness.explanation(system.model))
    return system.updated(with_scheme(system.model, "implicit"))


def held(model: Model, control_dt: float | None) -> Model:
    """The model for a policy that decides this often."""
    return model if control_dt is None else model.holding(count_pieces(model, control_dt))


def count_pieces(model: Model, control_dt: float) -> int:
    if "horizon" in model.designs:
        raise InputError(
            "control_dt needs a fixed horizon, since a free one stretches the grid. Leave one of them out."
        )
    if model.endless:
        raise InputError("control_dt cannot be combined with horizon=math.inf. Write it as a DiscreteProblem instead.")
    if model.staged:
        checks.whole("control_dt, which counts stages,", control_dt)
    ratio = model.horizon / control_dt
    pieces = checks.whole("The number of pieces that control_dt makes", max(1, round(ratio)), high=checks.MAX_STEPS)
    if abs(ratio / pieces - 1) > _ROUNDING:
        raise InputError(
            f"control_dt={control_dt:g} does not divide the horizon {model.horizon:g}. Use "
            f"control_dt={model.horizon / pieces:.8g}, or a horizon of {control_dt * pieces:.8g}."
        )
    return pieces
