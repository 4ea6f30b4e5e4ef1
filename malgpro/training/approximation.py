"""All the ways in which the problem that an optimiser solves differs from the one that the user wrote."""

from typing import Any, NamedTuple

from malgpro.smoothing.base import Smoothing
from malgpro.smoothing.bounds import SoftBounds

_NUMBERS = ("widths", "shifts", "extrapolated", "floor")  # Of a Smoothing. The rest follows from the problem.


class Approximation(NamedTuple):
    scheme: str
    steps: int
    weights: tuple[float, ...]  # Of the grid and its halving.
    linear: bool  # Whether an open-loop control is returned as the line through its steps.
    paths: int  # Of the sample that an open-loop control is fitted to,
    stream: int  # and the number of that sample.
    smoothing: Smoothing | None
    soft_bounds: SoftBounds | None
    span: float | None = None  # The time that is simulated, if there is no end.
    width: int | None = None  # The units of each layer that are trained, if the rest of a network is idle.

    def plain(self) -> dict[str, Any]:
        """For a checkpoint."""
        smoothing = self.smoothing and {name: getattr(self.smoothing, name) for name in _NUMBERS}
        return self._asdict() | {"smoothing": smoothing}

    def restored(self, plain: dict[str, Any]) -> "Approximation":
        """With what a checkpoint of the same problem holds. An older one holds only some of the fields."""
        fields: dict[str, Any] = {"width": None, **plain}
        if self.smoothing is not None:
            fields["smoothing"] = self.smoothing._replace(**plain.get("smoothing", {}))
        if plain.get("soft_bounds") is not None:
            fields["soft_bounds"] = SoftBounds(*plain["soft_bounds"])
        return self._replace(**fields)
