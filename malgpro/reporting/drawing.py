"""Draw the content of the figures."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from malgpro.reporting.content import BAND, ControlView, Curves, Fan, PolicyMap, Summary, Totals, Values
from malgpro.reporting.figure import TICKS, Figure, encode, finish, panels, pixels, widened

Drawer = Callable[[Axes], None]

_MAX_NAMED = 6  # A longer legend would cover the lines.
_MAX_SHARING = 3  # More components in one panel would hide each other.
_FLAT = 6  # A component is flattened on an axis this many times its own range.
_BINS = 40
_MAX_MARKERS = 60  # More would run together.
_PANEL_WIDTH, _MAP_WIDTH = 5.25, 4.5  # Inches.
_WILD = 10  # Times the median distance from the last objective. Beyond that and its size, one is left off the axis.
_PADDING = 0.05  # The share of an axis that is left free at each end.
_FAN = f"median, {BAND[0]:.0%} to {BAND[1]:.0%} and some paths"
_DASHED: dict[str, Any] = {"color": "black", "linestyle": (0, (4, 3)), "linewidth": 0.9}
_WALL: dict[str, Any] = {"linestyle": (0, (1, 1)), "linewidth": 2}
_STOP_SHADE = 1.8  # The top of a colour scale on which 1 is a middle tone.
_VEIL = 0.55  # The opacity of the white over the states that paths rarely visit.
_BAR_ROOM, _BAR_GAP, _BAR_WIDTH = 0.55, 0.08, 0.12  # Inches. The room includes the labels.


def summary_figure(summary: Summary) -> Figure:
    view, fan, maps = summary.control, summary.states, summary.control.maps
    (control, *controls), (state, *states) = _control_panels(view), _panels_of(fan, _draw_states, fan)
    drawers: list[Drawer] = [
        partial(_draw_objective, history=summary.history, final=summary.objective),
        partial(_draw_convergence, history=summary.history),
        *(control, state, *controls, *states),
        *([] if summary.totals is None else [partial(_draw_totals, totals=summary.totals)]),
    ]
    rows = [*_rows(len(drawers)), len(maps), 2 * (summary.values is not None)]
    drawers += [partial(_draw_map, shown=each, view=view) for each in maps]
    figure, places = panels([count for count in rows if count], _width(2, maps), summary.heading)
    for draw, axes in zip(drawers, places, strict=False):
        draw(axes)
    if summary.values is not None:
        _draw_values(places[-2:], summary.values, fan.names[summary.values.state])
    return figure


def summary_png(summary: Summary) -> bytes:
    return encode(summary_figure(summary), "png")


def control_pixels(view: ControlView) -> np.ndarray:
    drawers = _control_panels(view)
    rows = [count for count in (*_rows(len(drawers)), len(view.maps)) if count]
    figure, places = panels(rows, _width(rows[0], view.maps))
    drawers += [partial(_draw_map, shown=each, view=view) for each in view.maps]
    for draw, axes in zip(drawers, places, strict=True):
        draw(axes)
    return pixels(figure)


def warm_up() -> None:
    """Load the fonts and the image formats, which the first figure would wait for."""
    encode(panels([1], _PANEL_WIDTH)[0], "png")


def _width(columns: int, maps: Sequence[PolicyMap]) -> float:
    return max(columns * _PANEL_WIDTH, len(maps) * _MAP_WIDTH)


def _rows(count: int) -> list[int]:
    """Two panels to a row."""
    return [2] * (count // 2) + [1] * (count % 2)


def _control_panels(view: ControlView) -> list[Drawer]:
    return _panels_of(view.applied, _draw_control, view)


def _panels_of(shown: Curves | Fan, draw: Callable[..., None], content: object) -> list[Drawer]:
    """Components share a panel if none of them is flattened in it. Too many to name always do."""
    values = shown.values if isinstance(shown, Curves) else np.concatenate(shown.band)
    indices = list(range(values.shape[1]))
    if len(indices) > _MAX_NAMED:
        return [partial(draw, content=content, group=indices)]
    ranges = np.array([widened(np.nanmin(column), np.nanmax(column)) for column in values.T])
    sizes, groups = np.ptp(ranges, axis=1), list[list[int]]()
    for index in indices:
        for group in groups:
            joint = [*group, index]
            if (
                len(joint) <= _MAX_SHARING
                and not ((sizes[joint] > 0) & (_FLAT * sizes[joint] < np.ptp(ranges[joint]))).any()
            ):
                group.append(index)
                break
        else:
            groups.append([index])
    return [partial(draw, content=content, group=group) for group in groups]


def _draw_objective(axes: Axes, history: dict[str, np.ndarray], final: float) -> None:
    counts, values = _finite(history["objective"])
    marker = "." if len(values) < _MAX_MARKERS else ""
    axes.plot(counts, values, linewidth=1, marker=marker, label="on the training paths")
    axes.axhline(final, **_DASHED, label="on fresh paths, at the end")
    if len(values):
        # The start, or a step that the line search rejected, can be worse than the rest by many orders of magnitude.
        distances = np.abs(values - values[-1])
        wild = distances > max(_WILD * np.quantile(distances, 0.5, method="lower"), abs(values[-1]))
        shown = np.append(values[~wild], final)
        if wild.any():
            low, high = widened(shown.min(), shown.max())
            shown = np.append(shown, [low, high])
            label = f"off the scale, as far as {values[distances.argmax()]:.3g}"
            axes.plot(counts[wild], values[wild].clip(low, high), "x", color="C3", markersize=4, label=label)
        if margin := _PADDING * np.ptp(shown):
            axes.set_ylim(shown.min() - margin, shown.max() + margin)
    axes.locator_params("x", integer=True, min_n_ticks=1)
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
    axes.locator_params(integer=True, min_n_ticks=1)
    axes.yaxis.set_major_formatter("1e{x:.0f}")
    _finish(axes, "Convergence", "optimiser step")


def _draw_control(axes: Axes, content: ControlView, group: list[int]) -> None:
    applied, reference = content.applied, content.reference
    if isinstance(applied, Curves):
        title, label = "Share of paths stopped" if content.only_stops else "Control", "reference"
        style = "steps-post" if applied.held else "default"
        for index in group:
            name = applied.names[index] if len(group) <= _MAX_NAMED else None
            axes.plot(applied.times, applied.values[:, index], f"C{index}", drawstyle=style, linewidth=2, label=name)
    else:
        title, label = f"Control: {_FAN}", "best open-loop control"
        _draw_fan(axes, applied, group)
    if reference is not None:
        axes.plot(reference.times, reference.values[:, group], **_DASHED)[0].set_label(label)
    axes.set_ylim(widened(*axes.get_ylim()))
    _finish(axes, _title(title, applied), "t")


def _draw_states(axes: Axes, content: Fan, group: list[int]) -> None:
    _draw_fan(axes, content, group)
    _finish(axes, _title(f"State: {_FAN}", content), "t")


def _draw_fan(axes: Axes, fan: Fan, group: list[int]) -> None:
    style = "steps-post" if fan.held else "default"
    for index in group:
        (low, median, high), colour = fan.band[..., index], f"C{index}"
        axes.fill_between(
            fan.times, low, high, step="post" if fan.held else None, color=colour, alpha=0.15, linewidth=0
        )
        axes.plot(fan.times, fan.samples[..., index].T, drawstyle=style, color=colour, alpha=0.4, linewidth=0.5)
        axes.plot(fan.times, median, drawstyle=style, color=colour, linewidth=2, label=fan.names[index])
        for level in () if fan.walls is None else fan.walls[np.isfinite(fan.walls[:, index]), index]:
            axes.axhline(level, color=colour, **_WALL, label=f"wall of {fan.names[index]}")
    if fan.absorbed:
        lengths = (~np.isnan(fan.samples[..., 0])).sum(1)
        ended = np.flatnonzero(lengths < len(fan.times))
        exits = fan.times[lengths[ended] - 1], fan.samples[ended, lengths[ended] - 1][:, group]
        axes.plot(*exits, "kx", markersize=5)[0].set_label(f"absorbed: {fan.absorbed:.0%} of paths")


def _draw_totals(axes: Axes, totals: Totals) -> None:
    values = _finite(totals.values)[1]
    if len(values):
        counts, edges = np.histogram(
            values, _BINS, widened(values.min(), values.max()) if np.allclose(values, values[0]) else None
        )
        axes.stairs(counts / len(values), edges, fill=True, alpha=0.6)
        axes.axvline(values.mean(), **_DASHED, label=f"mean: {values.mean():.4g}")
        level = BAND[totals.name == "cost"]
        axes.axvline(edge := np.quantile(values, level), color="C3", **_WALL, label=f"{level:.0%} quantile: {edge:.4g}")
    axes.set_ylabel("share of paths")
    _finish(axes, f"Total {totals.name} of a path, under {totals.risk}", totals.name)


def _draw_map(axes: Axes, shown: PolicyMap, view: ControlView) -> None:
    state = view.states[shown.state]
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
    axes.set(ylabel=state, xlim=shown.times[[0, -1]], ylim=edges[[0, -1]])
    title = "Where it stops, in orange" if shown.control is None else f"{view.controls[shown.control]}(t, {state})"
    finish(axes, title + ", others at their medians" * shown.sliced, "t")


def _draw_values(panels: Sequence[Axes], shown: Values, state: str) -> None:
    for axes, lines, title in zip(panels, (shown.values, shown.slopes), ("Value V", f"∂V/∂{state}"), strict=True):
        for t, levels, line in zip(shown.times, shown.levels, lines, strict=True):
            axes.plot(levels, line, marker=".", label=f"t = {t:.3g}" if len(shown.times) > 1 else None)
        axes.set_ylim(widened(*axes.get_ylim()))
        _finish(axes, title, state)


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


def _title(text: str, drawn: Curves | Fan) -> str:
    shown, components = (drawn.values if isinstance(drawn, Curves) else drawn.band).shape[-1], len(drawn.names)
    return text if components <= shown else f"{text} (first {shown} of {components})"


def _finish(axes: Axes, title: str, label: str) -> None:
    axes.grid(alpha=0.25)
    finish(axes, title, label)
