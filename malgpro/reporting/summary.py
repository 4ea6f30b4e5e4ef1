"""Gather what the figure of a result shows, and that of a control alone."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from malgpro.analysis.value import value_function
from malgpro.controls.conversion import interpret
from malgpro.controls.fitted import fitted, fitting_of
from malgpro.controls.policies import Policy
from malgpro.controls.rules import Rules
from malgpro.controls.schedules import PiecewiseConstant, Schedule
from malgpro.data.writing import write_atomically
from malgpro.dynamic.following import Following
from malgpro.dynamic.simulation import Simulator
from malgpro.dynamic.stepper import Stepper
from malgpro.engines import threads
from malgpro.engines.base import Job
from malgpro.engines.eager import EagerEngine
from malgpro.errors import InputError, MalgproError
from malgpro.messages import estimate
from malgpro.optimise.settings import Stream
from malgpro.problems.base import Problem, defines, finite_horizon, is_endless, state_dim
from malgpro.problems.boundaries import Absorbing
from malgpro.problems.design import with_design
from malgpro.problems.discrete import scenarios_of
from malgpro.problems.names import names_of
from malgpro.problems.validation import check_class
from malgpro.reporting import renderer
from malgpro.reporting.content import ControlView, Curves, Fan, PolicyMap, Summary, Totals, Values, band
from malgpro.reporting.policy_maps import policy_maps, value_lines
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import cast
from malgpro.sde.noise import Sample
from malgpro.sde.schemes import SCHEMES
from malgpro.sde.stages import model_of
from malgpro.sde.system import Paths, System
from malgpro.solvers.adsgd import Pathwise
from malgpro.storage.archive import writing_to
from malgpro.training.preparation import held, pilot
from malgpro.training.reference import reference
from malgpro.training.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LINES = 10  # As many as matplotlib has colours.
_SAMPLE_PATHS, _ABSORBED_PATHS = 5, 3  # More would hide each other.
_MAX_FANS, _FIRST_FANS = 6, 3  # Of more components than can all be shown, a few will do.
_REFERENCE_POINTS = 200  # Enough for a curve to look smooth.
_VALUE_PATHS, _SHOWN_PATHS, _HISTOGRAM_PATHS = 256, 256, 2048
_CURVES = ("objective", "gradient_norm", "control_error")


def plot(problem: Problem, result: Result, path: str | os.PathLike[str] | None = None) -> "Figure":
    """Draw the objective, the convergence, the control beside its reference, and a fan of state paths with any walls.

    States or controls of different sizes get panels of their own, and a risk measure gets a histogram of the cost.
    A feedback policy also gets up to three maps of u over (t, x), which are pale where paths rarely go. Each varies
    one state, and holds the others at their medians. The first shows where the policy stops, if it may. Below them
    are the policy's value function and its slope, unless there is a risk measure or Scenarios.

    Args:
        problem: The problem that was solved.
        result: From a fit, or from `malgpro.load`.
        path: Where to save the figure, if anywhere. Its ending gives the format: .png, .svg or .pdf.

    Returns:
        A matplotlib figure. A notebook shows it inline.

    >>> import malgpro
    >>> problem = malgpro.problems.BlackScholes()
    >>> figure = malgpro.plot(problem, malgpro.solve(problem, dt=0.25))
    >>> [axes.get_title() for axes in figure.axes[:3]]
    ['Objective', 'Convergence', 'Control']
    """
    from malgpro.reporting import drawing, figure  # These import matplotlib, which the command leaves to `renderer`.

    drawn = drawing.summary_figure(_summary(problem, result))
    if path is not None:
        path = Path(path).expanduser()
        ending = path.suffix[1:].lower()
        if ending not in drawn.canvas.get_supported_filetypes():
            raise InputError(f"{path} does not end in an image format. Use .png, .svg or .pdf.")
        _write(path, figure.encode(drawn, ending))
    return drawn


def save_png(problem: Problem, result: Result, path: Path) -> None:
    """The figure of `plot`, for a caller who wants only the file."""
    _write(path, renderer.render("summary_png", _summary(problem, result)))


def control_image(problem: Problem, control: nn.Module, steps: int) -> np.ndarray:
    """The control's panels alone, as pixels (height, width, 3)."""
    problem = with_design(problem, fitting_of(control).design)
    paths, maps, _ = (None, [], None) if _same_on_all_paths(problem, control) else _simulate(problem, control, steps)
    return renderer.render("control_pixels", _view(problem, control, paths, maps))


def _same_on_all_paths(problem: Problem, control: nn.Module) -> bool:
    return isinstance(control, Schedule) and not defines(problem, "control_bounds")


def _write(path: Path, image: bytes) -> None:
    with writing_to(path.parent):
        write_atomically(path, image)


def _summary(problem: Problem, result: Result) -> Summary:
    check_class(problem)
    if not isinstance(result, Result):
        raise InputError(f"plot takes a problem and then the Result of its fit; got {type(result).__name__}.")
    problem = with_design(problem, result.design) if type(problem).__name__ == result.problem else problem
    if type(problem).__name__ != result.problem or not np.isclose(
        result.dt * result.steps, _horizon(problem, result.control)
    ):
        raise InputError(
            f"The result is for {result.problem} with the horizon {result.dt * result.steps:g}; got "
            f"{type(problem).__name__} with {float(problem.horizon):g}. Pass the problem that was solved."
        )
    paths, maps, totals = _simulate(problem, result.control, result.steps, result.scheme, problem.risk is not None)
    verdict = "converged" if result.converged else "NOT CONVERGED"
    total = result.errors.total
    figure = estimate(result.objective, result.objective_stderr if total is None else total)
    heading = (
        f"{result.problem} by {result.solver}: objective {figure}{' (sampling only)' * (total is None)}, "
        f"{verdict} after {result.iterations} iterations"
    )
    steps = [record for record in result.history if not record.probe]
    history = {name: np.array([getattr(record, name) for record in steps], dtype=float) for name in _CURVES}
    history["change"] = np.array([record.metrics.get("change") for record in steps], dtype=float)
    view, values = _view(problem, result.control, paths, maps), _values(problem, result, paths, maps)
    return Summary(heading, result.objective, history, view, _state_fan(problem, paths), values, totals)


def _values(problem: Problem, result: Result, paths: Paths, maps: list[PolicyMap]) -> Values | None:
    """For a policy, against the state of its first map, at a few times of decision."""
    if not maps or problem.risk is not None or scenarios_of(problem) is not None:
        return None
    times, control_dt = len(paths.times) - 1, fitting_of(result.control).control_dt
    decisions = times if control_dt is None else round(float(paths.times[-1]) / control_dt)
    shares = torch.tensor([1 / 2] if is_endless(problem) else [1 / 4, 1 / 2, 3 / 4])
    steps = ((shares * decisions).long() * (times // decisions)).unique()
    try:
        return value_lines(value_function(problem, result, paths=_VALUE_PATHS), paths, maps[0].state, steps)
    except (MalgproError, IndexError):  # One state's band beside the others' medians may lie outside the domain.
        return None


def _horizon(problem: Problem, control: nn.Module) -> float:
    """With no end, the time that the fit simulated."""
    span = fitting_of(control).span
    return span[0] if span and is_endless(problem) else finite_horizon(problem)


@threads.session()
@torch.no_grad()
def _simulate(
    problem: Problem, control: nn.Module, steps: int, scheme: str = "euler", totals: bool = False
) -> tuple[Paths, list[PolicyMap], Totals | None]:
    """In this process alone: `Trainer.evaluate` would wait for the other ranks, which draw nothing."""
    cpu = torch.device("cpu")
    model, grid = (
        model_of(problem, torch.float64, cpu, SCHEMES.get(scheme)),
        TimeGrid(_horizon(problem, control), steps),
    )
    found = interpret(cast(control, torch.float64, cpu), grid.horizon, model.control_dim, None, linear=False)
    if isinstance(found, Rules):
        simulator = Simulator(
            Stepper(model.spanning(grid.horizon), grid, "auto"), Following(found), fitting_of(control).control_dt
        )
        sample = Sample(simulator.model, steps, _SHOWN_PATHS, "iid", 0, Stream.PILOT)
        paths = simulator.paths(Job(grid, torch.zeros(0)), sample.chunk(range(sample.rows)))
        return paths, policy_maps(fitted(found, model.original), paths, found.stops if found.stopping else None), None
    if isinstance(found, Policy):
        system = System(held(model, fitting_of(control).control_dt), found)
        job = Job(grid, found.coefficients(grid.times[:-1]))
    else:
        system, job = System(model), Job(grid, found(grid.midpoints))
    paths = pilot(system, grid, job.coefficients)
    maps = policy_maps(fitted(found, model.original), paths) if isinstance(found, Policy) else []
    return paths, maps, _totals(system, job) if totals else None


def _totals(system: System, job: Job) -> Totals:
    engine, model, steps = EagerEngine(Pathwise(system)), system.model, job.grid.steps
    sample = Sample(model, steps, _HISTOGRAM_PATHS, "iid", 0, Stream.PILOT)
    chunk = sample.chunk(range(min(sample.rows, engine.rows_per_chunk(steps))))
    costs = engine.prepare(job).run(chunk, None, None)[0].ravel()[: chunk.paths]
    return Totals(model.sign * costs, "cost" if model.sign > 0 else "reward", str(model.original.risk))


def _labels(problem: Problem) -> tuple[list[str], list[str]]:
    """Of the states and of the controls. matplotlib would read what lies between two dollar signs as TeX."""
    names = names_of(problem)
    states, controls = map(names.state, range(state_dim(problem))), map(names.control, range(problem.control_dim))
    return [name.replace("$", r"\$") for name in states], [name.replace("$", r"\$") for name in controls]


def _view(problem: Problem, control: nn.Module, paths: Paths | None, maps: list[PolicyMap]) -> ControlView:
    applied: Curves | Fan
    states, controls = _labels(problem)
    if isinstance(control, Schedule) and _same_on_all_paths(problem, control):
        stepped = isinstance(control, PiecewiseConstant)
        times = (
            TimeGrid(_horizon(problem, control), len(control.values)).times
            if stepped
            else torch.as_tensor(control.times).cpu()
        )
        applied = _curves(times, control(times), stepped, controls)
    elif paths is not None and isinstance(control, Rules) and not problem.control_dim:
        stopped = control.stops(paths.times[:-1], paths.states[:, :-1]).cummax(1).values.double().mean(0)
        return ControlView(
            _curves(paths.times[:-1], stopped[:, None], True, [""]), None, maps, states, controls, only_stops=True
        )
    else:
        assert paths is not None
        values = paths.controls.masked_fill(_absorbed(problem, paths)[:, :-1, None], torch.nan)
        applied = _fan(paths.times, torch.cat([values, values[:, -1:]], 1), controls)._replace(held=True)
    times = torch.linspace(0, _horizon(problem, control), _REFERENCE_POINTS, dtype=torch.float64)
    best = reference(problem, times)
    return ControlView(applied, None if best is None else _curves(times, best, False, controls), maps, states, controls)


def _curves(times: Tensor, values: Tensor, held: bool, names: list[str]) -> Curves:
    return Curves(times.numpy(), values[:, :_MAX_LINES].detach().cpu().numpy(), held, names)


def _absorbed(problem: Problem, paths: Paths) -> Tensor:
    """(paths, times)"""
    if not isinstance(walls := problem.boundary, Absorbing):
        return torch.zeros(paths.states.shape[:2], dtype=torch.bool)
    return ((paths.states <= walls.low) | (paths.states >= walls.high)).any(-1)


def _state_fan(problem: Problem, paths: Paths) -> Fan:
    """The band counts an absorbed path where it stopped. Some of the paths that are drawn are absorbed, if any are."""
    fan, absorbed = _fan(paths.times, paths.states, _labels(problem)[0]), _absorbed(problem, paths)
    if problem.boundary is None:
        return fan
    walls = torch.stack([side.expand(len(fan.names)) for side in (problem.boundary.low, problem.boundary.high)])
    ended = absorbed[:, -1].nonzero()[:_ABSORBED_PATHS, 0]
    chosen = torch.cat([torch.arange(min(len(absorbed), _SAMPLE_PATHS)), ended]).unique()
    samples = paths.states.masked_fill(absorbed.cumsum(1)[..., None] > 1, torch.nan)[chosen, :, : fan.band.shape[2]]
    return fan._replace(samples=samples.numpy(), walls=walls.numpy(), absorbed=float(absorbed[:, -1].double().mean()))


def _fan(times: Tensor, values: Tensor, names: list[str]) -> Fan:
    """Of `values` (paths, times, components)."""
    shown = values[..., : len(names) if len(names) <= _MAX_FANS else _FIRST_FANS].numpy()
    return Fan(times.numpy(), band(shown), shown[:_SAMPLE_PATHS], names)
