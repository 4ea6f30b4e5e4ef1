"""The figure of a result, and that of a control alone."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor, nn

from malgpro.controls.conversion import interpret
from malgpro.controls.policies import Policy
from malgpro.controls.schedules import PiecewiseConstant, Schedule
from malgpro.engines import threads
from malgpro.errors import InputError
from malgpro.problems.base import Problem, check_class
from malgpro.reporting.figure import BAND, Figure, band, finish, panels, pixels, save, widened
from malgpro.reporting.policy_maps import PolicyMap, draw_map, policy_maps
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model, cast
from malgpro.sde.system import Paths, System
from malgpro.training.preparation import pilot
from malgpro.training.reference import reference
from malgpro.training.result import Record, Result

_MAX_LINES = 10  # As many as matplotlib has colours.
_MAX_NAMED = 4  # A longer legend would cover the lines.
_MAX_FANS, _SAMPLE_PATHS = 3, 5  # More would hide each other.
_MAX_MARKERS = 60  # More would run together.
_REFERENCE_POINTS = 200  # Enough for a curve to look smooth.
_PANEL_WIDTH, _MAP_WIDTH = 5.25, 4.5  # Inches.
_BULK, _OUTLIER = (0.1, 0.9), 2  # Objectives this many widths from the middle of these quantiles are left off the axis.
_PADDING = 0.05  # The share of an axis that is left free at each end.
_FAN = f"median, {BAND[0]:.0%} to {BAND[1]:.0%} and some paths"
_DASHED: dict[str, Any] = {"color": "black", "linestyle": (0, (4, 3)), "linewidth": 0.9}


def plot(problem: Problem, result: Result, path: str | os.PathLike[str] | None = None) -> Figure:
    """Draw the objective, the convergence, the control beside its reference, and a fan of state paths.

    A feedback policy also gets up to three maps of u over (t, x), which are pale where paths rarely go. Each varies
    one state, and holds the others at their medians.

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
    check_class(problem)
    if not isinstance(result, Result):
        raise InputError(f"plot takes a problem and then the Result of its fit; got {type(result).__name__}.")
    if type(problem).__name__ != result.problem or not np.isclose(result.dt * result.steps, problem.horizon):
        raise InputError(
            f"The result is for {result.problem} with the horizon {result.dt * result.steps:g}; got "
            f"{type(problem).__name__} with {problem.horizon:g}. Pass the problem that was solved."
        )
    paths, maps = _simulate(problem, result.control, result.steps)
    verdict = "converged" if result.converged else "NOT CONVERGED"
    heading = (
        f"{result.problem} by {result.solver}: objective {result.objective:.6g} ± {result.objective_stderr:.2g}, "
        f"{verdict} after {result.iterations} iterations"
    )
    rows = [2, 2, len(maps)] if maps else [2, 2]
    figure, (objective, convergence, control, states, *others) = panels(rows, _width(2, maps), heading)
    steps = [record for record in result.history if not record.probe]
    _draw_objective(objective, steps, result.objective)
    _draw_convergence(convergence, steps)
    _draw_control(control, problem, result.control, paths)
    _draw_fans(states, paths.times, paths.states, "x")
    _finish(states, _title(f"State: {_FAN}", _MAX_FANS, paths.states.shape[2]), "t")
    for axes, shown in zip(others, maps, strict=True):
        draw_map(axes, shown)
    if path is not None:
        save(figure, Path(path).expanduser())
    return figure


def control_image(problem: Problem, control: nn.Module, steps: int) -> np.ndarray:
    """The control's panels alone, as pixels (height, width, 3)."""
    paths, maps = (None, []) if isinstance(control, Schedule) else _simulate(problem, control, steps)
    figure, (first, *others) = panels([1, len(maps)] if maps else [1], _width(1, maps))
    _draw_control(first, problem, control, paths)
    for axes, shown in zip(others, maps, strict=True):
        draw_map(axes, shown)
    return pixels(figure)


@threads.session()
@torch.no_grad()
def _simulate(problem: Problem, control: nn.Module, steps: int) -> tuple[Paths, list[PolicyMap]]:
    """In this process alone: `Trainer.evaluate` would wait for the other ranks, which draw nothing."""
    cpu = torch.device("cpu")
    model, grid = Model(problem, torch.float64, cpu), TimeGrid(problem.horizon, steps)
    found = interpret(cast(control, torch.float64, cpu), grid.horizon, model.control_dim, None, linear=False)
    if isinstance(found, Policy):
        paths = pilot(System(model, found), grid, found.rows(grid.times[:-1]))
        return paths, policy_maps(found, paths)
    return pilot(System(model), grid, found(grid.midpoints)), []


def _width(columns: int, maps: Sequence[PolicyMap]) -> float:
    return max(columns * _PANEL_WIDTH, len(maps) * _MAP_WIDTH)


def _draw_objective(axes: Axes, history: Sequence[Record], final: float) -> None:
    counts, values = _series(history, "objective")
    marker = "." if len(values) < _MAX_MARKERS else ""
    axes.plot(counts, values, linewidth=1, marker=marker, label="on the training paths")
    axes.axhline(final, **_DASHED, label="on fresh paths, at the end")
    if len(values):
        # A step that the line search rejected can be worse than the start by many orders of magnitude.
        low, high = np.quantile(values, _BULK, method="nearest")
        low, high = min(low, values[0], final), max(high, values[0], final)
        shown = np.append(values[np.abs(values - (low + high) / 2) <= _OUTLIER * (high - low)], final)
        if margin := _PADDING * np.ptp(shown):
            axes.set_ylim(shown.min() - margin, shown.max() + margin)
    axes.locator_params("x", integer=True)
    _finish(axes, "Objective", "optimiser step")


def _draw_convergence(axes: Axes, history: Sequence[Record]) -> None:
    for name, label in (("gradient_norm", "projected gradient norm"), ("control_error", "control error")):
        counts, values = _series(history, name)
        if (positive := values > 0).any():
            axes.plot(counts[positive], np.log10(values[positive]), linewidth=1, label=label)
    # Exponents on a linear axis: the labels of a logarithmic one are typeset, which is slow.
    low, high = axes.get_ylim()
    axes.set_ylim(np.floor(low), np.ceil(high))
    axes.locator_params(integer=True)
    axes.yaxis.set_major_formatter("1e{x:.0f}")
    _finish(axes, "Convergence", "optimiser step")


def _draw_control(axes: Axes, problem: Problem, control: nn.Module, paths: Paths | None) -> None:
    k = problem.control_dim
    if isinstance(control, Schedule):
        limit, title, label = _MAX_LINES, "Control", "reference"
        held = isinstance(control, PiecewiseConstant)
        times = TimeGrid(problem.horizon, len(control.values)).times if held else torch.as_tensor(control.times).cpu()
        values = control(times).detach().cpu().numpy()[:, :limit]
        for index, line in enumerate(values.T):
            style, name = "steps-post" if held else "default", f"u{index}" if k <= _MAX_NAMED else None
            axes.plot(times.numpy(), line, drawstyle=style, linewidth=2, label=name)
    else:
        assert paths is not None
        limit, title, label = _MAX_FANS, f"Control: {_FAN}", "best open-loop control"
        _draw_fans(axes, paths.times[:-1], paths.controls, "u")
    times = torch.linspace(0, problem.horizon, _REFERENCE_POINTS, dtype=torch.float64)
    if (best := reference(problem, times)) is not None:
        axes.plot(times.numpy(), best[:, :limit].numpy(), **_DASHED)[0].set_label(label)
    axes.set_ylim(widened(*axes.get_ylim()))
    _finish(axes, _title(title, limit, k), "t")


def _draw_fans(axes: Axes, times: Tensor, values: Tensor, symbol: str) -> None:
    """The first few components of `values` (P, M, components)."""
    for index in range(min(values.shape[2], _MAX_FANS)):
        component, colour = values[:, :, index], f"C{index}"
        low, median, high = band(component)
        axes.fill_between(times, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.plot(times, component[:_SAMPLE_PATHS].T.numpy(), color=colour, alpha=0.4, linewidth=0.5)
        axes.plot(times, median, color=colour, linewidth=2, label=f"{symbol}{index}")


def _series(history: Sequence[Record], name: str) -> tuple[np.ndarray, np.ndarray]:
    """The places, from 1, at which a field is a finite number, and those numbers."""
    values = np.array([getattr(record, name) for record in history], dtype=float)
    finite = np.isfinite(values)
    return np.flatnonzero(finite) + 1, values[finite]


def _title(text: str, shown: int, components: int) -> str:
    return text if components <= shown else f"{text} (first {shown} of {components})"


def _finish(axes: Axes, title: str, label: str) -> None:
    axes.grid(alpha=0.25)
    finish(axes, title, label)
