"""Draw the content of the figures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from malgpro.reporting.content import BAND, ControlView, Curves, Fan, PolicyMap, Summary, Values
from malgpro.reporting.figure import TICKS, Figure, encode, finish, panels, pixels, widened

_MAX_NAMED = 4  # A longer legend would cover the lines.
_MAX_MARKERS = 60  # More would run together.
_PANEL_WIDTH, _MAP_WIDTH = 5.25, 4.5  # Inches.
_BULK, _OUTLIER = (0.1, 0.9), 2  # Objectives this many widths from the middle of these quantiles are left off the axis.
_PADDING = 0.05  # The share of an axis that is left free at each end.
_FAN = f"median, {BAND[0]:.0%} to {BAND[1]:.0%} and some paths"
_DASHED: dict[str, Any] = {"color": "black", "linestyle": (0, (4, 3)), "linewidth": 0.9}
_WALL: dict[str, Any] = {"linestyle": (0, (1, 1)), "linewidth": 2}
_STOP_SHADE = 1.8  # The top of a colour scale on which 1 is a middle tone.
_VEIL = 0.55  # The opacity of the white over the states that paths rarely visit.
_BAR_ROOM, _BAR_GAP, _BAR_WIDTH = 0.55, 0.08, 0.12  # Inches. The room includes the labels.


def summary_figure(summary: Summary) -> Figure:
    maps = summary.control.maps
    rows = [count for count in (2, 2, len(maps), 2 * (summary.values is not None)) if count]
    figure, (objective, convergence, control, states, *others) = panels(rows, _width(2, maps), summary.heading)
    _draw_objective(objective, summary.history, summary.objective)
    _draw_convergence(convergence, summary.history)
    _draw_control(control, others[: len(maps)], summary.control)
    if summary.values is not None:
        _draw_values(others[len(maps) :], summary.values)
    _draw_fan(states, summary.states, "x")
    _finish(states, _title(f"State: {_FAN}", summary.states.band.shape[2], summary.states.components), "t")
    return figure


def summary_png(summary: Summary) -> bytes:
    return encode(summary_figure(summary), "png")


def control_pixels(view: ControlView) -> np.ndarray:
    figure, (first, *others) = panels([1, len(view.maps)] if view.maps else [1], _width(1, view.maps))
    _draw_control(first, others, view)
    return pixels(figure)


def warm_up() -> None:
    """Load the fonts and the image formats, which the first figure would wait for."""
    encode(panels([1], _PANEL_WIDTH)[0], "png")


def _width(columns: int, maps: Sequence[PolicyMap]) -> float:
    return max(columns * _PANEL_WIDTH, len(maps) * _MAP_WIDTH)


def _draw_objective(axes: Axes, history: dict[str, np.ndarray], final: float) -> None:
    counts, values = _finite(history["objective"])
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


def _draw_convergence(axes: Axes, history: dict[str, np.ndarray]) -> None:
    for name, label in (
        ("gradient_norm", "projected gradient norm"),
        ("control_error", "control error"),
        ("change", "change from refining"),
    ):
        counts, values = _finite(history[name])
        if (positive := values > 0).any():
            axes.plot(
                counts[positive], np.log10(values[positive]), linewidth=1, marker="." * (name == "change"), label=label
            )
    # Exponents on a linear axis: the labels of a logarithmic one are typeset, which is slow.
    low, high = axes.get_ylim()
    axes.set_ylim(np.floor(low), np.ceil(high))
    axes.locator_params(integer=True)
    axes.yaxis.set_major_formatter("1e{x:.0f}")
    _finish(axes, "Convergence", "optimiser step")


def _draw_control(axes: Axes, map_axes: Sequence[Axes], view: ControlView) -> None:
    applied = view.applied
    if isinstance(applied, Curves):
        shown, title, label = (
            applied.values.shape[1],
            "Share of paths stopped" if view.only_stops else "Control",
            "reference",
        )
        for index, line in enumerate(applied.values.T):
            name = f"u{index}" if applied.components <= _MAX_NAMED and not view.only_stops else None
            axes.plot(
                applied.times, line, drawstyle="steps-post" if applied.held else "default", linewidth=2, label=name
            )
    else:
        shown, title, label = applied.band.shape[2], f"Control: {_FAN}", "best open-loop control"
        _draw_fan(axes, applied, "u")
    if view.reference is not None:
        axes.plot(view.reference.times, view.reference.values[:, :shown], **_DASHED)[0].set_label(label)
    axes.set_ylim(widened(*axes.get_ylim()))
    _finish(axes, _title(title, shown, applied.components), "t")
    for place, policy_map in zip(map_axes, view.maps, strict=True):
        _draw_map(place, policy_map)


def _draw_fan(axes: Axes, fan: Fan, symbol: str) -> None:
    for index in range(fan.band.shape[2]):
        (low, median, high), colour = fan.band[..., index], f"C{index}"
        axes.fill_between(fan.times, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.plot(fan.times, fan.samples[..., index].T, color=colour, alpha=0.4, linewidth=0.5)
        axes.plot(fan.times, median, color=colour, linewidth=2, label=f"{symbol}{index}")
        for level in () if fan.walls is None else fan.walls[np.isfinite(fan.walls[:, index]), index]:
            axes.axhline(level, color=colour, **_WALL, label=f"wall of {symbol}{index}")
    if fan.absorbed:
        lengths = (~np.isnan(fan.samples[..., 0])).sum(1)
        ended = np.flatnonzero(lengths < len(fan.times))
        exits = fan.times[lengths[ended] - 1], fan.samples[ended, lengths[ended] - 1]
        axes.plot(*exits, "kx", markersize=5)[0].set_label(f"absorbed: {fan.absorbed:.0%} of paths")


def _draw_map(axes: Axes, shown: PolicyMap) -> None:
    lower, median, upper = shown.visited
    half = (shown.levels[1] - shown.levels[0]) / 2
    edges = np.append(shown.levels - half, shown.levels[-1] + half)
    stopping = shown.control is None
    mesh = axes.pcolormesh(shown.times, edges, shown.values, rasterized=True, cmap="Oranges" if stopping else None)
    # The colours span the visited cells. Elsewhere a policy was not trained, and may take any value.
    inside = (edges[1:, None] >= lower[:-1]) & (edges[:-1, None] <= upper[:-1]) & np.isfinite(shown.values)
    if stopping:
        mesh.set_clim(0, _STOP_SHADE)
    else:
        if inside.any():
            mesh.set_clim(widened(shown.values[inside].min(), shown.values[inside].max()))
        _draw_bar(axes, mesh)
    for edge, end in zip((lower, upper), edges[[0, -1]], strict=True):
        axes.fill_between(shown.times, edge, end, color="white", alpha=_VEIL, linewidth=0)
        axes.plot(shown.times, edge, color="black", linewidth=0.8)
    axes.lines[-1].set_label(f"{BAND[0]:.0%} to {BAND[1]:.0%} of paths")
    axes.plot(shown.times, median, color="black", linewidth=0.8, linestyle=":")
    axes.set(ylabel=f"x{shown.state}", xlim=shown.times[[0, -1]], ylim=edges[[0, -1]])
    title = "Where it stops, in orange" if stopping else f"u{shown.control}(t, x{shown.state})"
    finish(axes, title + ", other states at their medians" * shown.sliced, "t")


def _draw_values(panels: Sequence[Axes], shown: Values) -> None:
    for axes, lines, title in zip(
        panels, (shown.values, shown.slopes), ("Value V", f"∂V/∂x{shown.state}"), strict=True
    ):
        for t, levels, line in zip(shown.times, shown.levels, lines, strict=True):
            axes.plot(levels, line, marker=".", label=f"t = {t:.3g}" if len(shown.times) > 1 else None)
        axes.set_ylim(widened(*axes.get_ylim()))
        _finish(axes, title, f"x{shown.state}")


def _draw_bar(axes: Axes, mesh: QuadMesh) -> None:
    left, bottom, width, height = axes.get_position().bounds
    inches = width * axes.figure.bbox.width / axes.figure.dpi - _BAR_ROOM
    axes.set_position((left, bottom, width * inches / (inches + _BAR_ROOM), height))
    place = axes.inset_axes((1 + _BAR_GAP / inches, 0, _BAR_WIDTH / inches, 1))
    axes.figure.colorbar(mesh, cax=place, extend="both")
    place.locator_params("y", nbins=TICKS)
    place.tick_params(labelsize=8)


def _finite(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places, from 1, of the finite values, and those values."""
    finite = np.isfinite(values)
    return np.flatnonzero(finite) + 1, values[finite]


def _title(text: str, shown: int, components: int) -> str:
    return text if components <= shown else f"{text} (first {shown} of {components})"


def _finish(axes: Axes, title: str, label: str) -> None:
    axes.grid(alpha=0.25)
    finish(axes, title, label)
