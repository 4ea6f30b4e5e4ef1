"""What all figures share. They use matplotlib's Figure class alone, so no global state is read or changed."""

import io

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg

TICKS = 6  # The most intervals on an axis. Ticks take half of the time of drawing.
_LEAST_RANGE = 0.1  # Relative to the values. Zoomed in on its last digits, a constant would look like noise.
_DPI = 100
# In inches. An automatic layout would double the time of drawing.
_LEFT, _RIGHT, _BOTTOM, _TOP, _HEADING = 0.85, 0.2, 0.55, 0.35, 0.4
_ROW_HEIGHT = 3.4


class Figure(matplotlib.figure.Figure):
    """A figure that a notebook shows whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        return encode(self, "png")


def panels(rows: list[int], width: float, heading: str = "") -> tuple[Figure, list[Axes]]:
    """A figure `width` inches wide with rows[i] panels in row i, and those panels in reading order."""
    height = len(rows) * _ROW_HEIGHT + _HEADING * bool(heading)
    figure = Figure(figsize=(width, height), dpi=_DPI)
    if heading:
        figure.suptitle(heading, y=1 - _HEADING / 2 / height, verticalalignment="center")
    for below, count in zip(reversed(range(len(rows))), rows, strict=True):
        for column in range(count):
            left, bottom = column * width / count + _LEFT, below * _ROW_HEIGHT + _BOTTOM
            across, up = width / count - _LEFT - _RIGHT, _ROW_HEIGHT - _BOTTOM - _TOP
            figure.add_axes((left / width, bottom / height, across / width, up / height))
    return figure, list(figure.axes)


def finish(axes: Axes, title: str, label: str) -> None:
    """Give a panel its title, the label of its horizontal axis, and a legend if its lines have names."""
    axes.set_title(title, fontsize=10, y=1.0)  # Given y, matplotlib does not search for a free place.
    axes.set_xlabel(label)
    axes.locator_params(nbins=TICKS)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, loc="best")


def widened(low: float, high: float) -> tuple[float, float]:
    """The limits of an axis or of a colour scale, kept from being too close."""
    middle = (low + high) / 2
    half = _LEAST_RANGE * abs(middle) / 2
    return min(low, middle - half), max(high, middle + half)


def pixels(figure: Figure) -> np.ndarray:
    """(height, width, 3)."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def encode(figure: Figure, ending: str) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format=ending)
    return image.getvalue()
