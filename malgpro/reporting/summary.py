"""Figures of a result. They use matplotlib's Figure class alone, so no global state is read or changed."""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from malgpro.controls.conversion import interpret
from malgpro.controls.policies import Policy
from malgpro.controls.schedules import PiecewiseConstant, Schedule
from malgpro.data.writing import write_atomically
from malgpro.errors import InputError
from malgpro.problems.base import Problem, check_class
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model, cast
from malgpro.sde.system import Paths, System
from malgpro.storage.archive import writing_to
from malgpro.training.preparation import pilot
from malgpro.training.reference import reference
from malgpro.training.result import Record, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_LINES, _MAX_FANS, _SAMPLE_PATHS = 10, 3, 5
_REFERENCE_POINTS = 200
_DASHED: dict[str, Any] = {"color": "black", "linestyle": (0, (4, 3)), "linewidth": 0.9}


def plot(problem: Problem, result: Result, path: str | os.PathLike[str] | None = None) -> "Figure":
    """Draw the objective, the convergence, the control beside its reference, and a fan of state paths.

    Args:
        problem: The problem that was solved.
        result: From a fit, or from `malgpro.load`.
        path: Where to save the figure, if anywhere. Its ending gives the format: .png, .svg or .pdf.
    """
    check_class(problem)
    if not isinstance(result, Result):
        raise InputError(f"plot takes a problem and then the Result of its fit; got {type(result).__name__}.")
    if type(problem).__name__ != result.problem or not np.isclose(result.dt * result.steps, problem.horizon):
        raise InputError(
            f"The result is for {result.problem} with the horizon {result.dt * result.steps:g}; got "
            f"{type(problem).__name__} with {problem.horizon:g}. Pass the problem that was solved."
        )
    paths = _simulate(problem, result.control, result.steps)
    figure = _figure(10.5, 7.2)
    # Fixed margins: an automatic layout would double the time that drawing takes.
    margins = {"left": 0.08, "right": 0.98, "bottom": 0.07, "top": 0.89, "wspace": 0.2, "hspace": 0.32}
    objective, convergence, control, states = figure.subplots(2, 2, gridspec_kw=margins).flat
    verdict = "converged" if result.converged else "NOT CONVERGED"
    figure.suptitle(
        f"{result.problem} by {result.solver}: objective {result.objective:.6g} ± {result.objective_stderr:.2g}, "
        f"{verdict} after {result.iterations} iterations"
    )
    _draw_objective(objective, result)
    _draw_convergence(convergence, result.history)
    _draw_control(control, problem, result.control, paths)
    _draw_fans(states, paths.times, paths.states, "x")
    _finish(states, _title("State: median, 5 to 95% and some paths", _MAX_FANS, paths.states.shape[2]), "t")
    if path is not None:
        _save(figure, Path(path).expanduser())
    return figure


def control_image(problem: Problem, control: nn.Module, steps: int) -> np.ndarray:
    """The control's panel alone, as pixels (height, width, 3)."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure = _figure(6.0, 4.0)
    paths = None if isinstance(control, Schedule) else _simulate(problem, control, steps)
    _draw_control(figure.add_axes((0.13, 0.13, 0.84, 0.78)), problem, control, paths)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


@torch.inference_mode(False)
@torch.no_grad()
def _simulate(problem: Problem, control: nn.Module, steps: int) -> Paths:
    """In this process alone: `Trainer.evaluate` would wait for the other ranks, which draw nothing."""
    cpu = torch.device("cpu")
    model, grid = Model(problem, torch.float64, cpu), TimeGrid(problem.horizon, steps)
    found = interpret(cast(control, torch.float64, cpu), grid.horizon, model.control_dim, None, linear=False)
    if isinstance(found, Policy):
        return pilot(System(model, found), grid, found.rows(grid.times[:-1]))
    return pilot(System(model), grid, found(grid.midpoints))


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure  # It is slow to import, so a fit starts without it.

    return Figure(figsize=(width, height), dpi=100)


def _save(figure: "Figure", path: Path) -> None:
    ending, formats = path.suffix[1:].lower(), figure.canvas.get_supported_filetypes()
    if ending not in formats:
        raise InputError(f"{path} does not end in an image format. Use .png, .svg or .pdf.")
    image = io.BytesIO()
    figure.savefig(image, format=ending)
    with writing_to(path.parent):
        write_atomically(path, image.getvalue())


def _draw_objective(axes: "Axes", result: Result) -> None:
    iterations, values = _series(result.history, "objective")
    axes.plot(iterations, values, linewidth=1, marker="." if len(values) < 60 else "", label="on the training paths")
    axes.axhline(result.objective, **_DASHED, label="on fresh paths, at the end")
    if len(values):
        # A step that the line search rejected can be worse than the start by many orders of magnitude.
        low, high = np.quantile(values, [0.1, 0.9], method="nearest")
        low, high = min(low, values[0], result.objective), max(high, values[0], result.objective)
        shown = np.append(values[np.abs(values - (low + high) / 2) <= 2 * (high - low)], result.objective)
        if margin := 0.05 * np.ptp(shown):
            axes.set_ylim(shown.min() - margin, shown.max() + margin)
    _finish(axes, "Objective", "iteration")


def _draw_convergence(axes: "Axes", history: Sequence[Record]) -> None:
    for name, label in (("gradient_norm", "projected gradient norm"), ("control_error", "control error")):
        iterations, values = _series(history, name)
        if (positive := values > 0).any():
            axes.plot(iterations[positive], np.log10(values[positive]), linewidth=1, label=label)
    # Exponents on a linear axis: the labels of a logarithmic one are typeset, which is slow.
    low, high = axes.get_ylim()
    axes.set_ylim(np.floor(low), np.ceil(high))
    axes.locator_params("y", integer=True)
    axes.yaxis.set_major_formatter("1e{x:.0f}")
    _finish(axes, "Convergence", "iteration")


def _draw_control(axes: "Axes", problem: Problem, control: nn.Module, paths: Paths | None) -> None:
    k = problem.control_dim
    if isinstance(control, Schedule):
        limit, title, label = _MAX_LINES, "Control", "reference"
        held = isinstance(control, PiecewiseConstant)
        times = TimeGrid(problem.horizon, len(control.values)).times if held else torch.as_tensor(control.times).cpu()
        values = control(times).detach().cpu().numpy()[:, :limit]
        for index, line in enumerate(values.T):
            style, name = "steps-post" if held else "default", f"u{index}" if k <= 4 else None
            axes.plot(times.numpy(), line, drawstyle=style, linewidth=2, label=name)
    else:
        assert paths is not None
        limit, title, label = _MAX_FANS, "Control: median, 5 to 95% and some paths", "best schedule"
        _draw_fans(axes, paths.times[:-1], paths.controls, "u")
    times = torch.linspace(0, problem.horizon, _REFERENCE_POINTS, dtype=torch.float64)
    if (best := reference(problem, times)) is not None:
        axes.plot(times.numpy(), best[:, :limit].numpy(), **_DASHED)[0].set_label(label)
    # Zoomed in on its last digits, a constant control would look like noise.
    low, high = axes.get_ylim()
    middle = (low + high) / 2
    axes.set_ylim(min(low, middle - abs(middle) / 20), max(high, middle + abs(middle) / 20))
    _finish(axes, _title(title, limit, k), "t")


def _draw_fans(axes: "Axes", times: Tensor, values: Tensor, symbol: str) -> None:
    """The first few components of `values` (P, M, components)."""
    for index in range(min(values.shape[2], _MAX_FANS)):
        component, colour = values[:, :, index].numpy(), f"C{index}"
        low, median, high = np.quantile(component, [0.05, 0.5, 0.95], axis=0, method="nearest")
        axes.fill_between(times, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.plot(times, component[:_SAMPLE_PATHS].T, color=colour, alpha=0.4, linewidth=0.5)
        axes.plot(times, median, color=colour, linewidth=2, label=f"{symbol}{index}")


def _series(history: Sequence[Record], name: str) -> tuple[np.ndarray, np.ndarray]:
    """The iterations at which a field is a finite number, and those numbers."""
    values = np.array([getattr(record, name) for record in history], dtype=float)
    finite = np.isfinite(values)
    return np.array([record.iteration for record in history])[finite], values[finite]


def _title(text: str, shown: int, components: int) -> str:
    return text if components <= shown else f"{text} (first {shown} of {components})"


def _finish(axes: "Axes", title: str, label: str) -> None:
    axes.set_title(title, fontsize=10, y=1.0)
    axes.set_xlabel(label)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    if label == "iteration":
        axes.locator_params("x", integer=True)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, loc="best")
