"""The account of a result's errors."""

from typing import NamedTuple

from malgpro.messages import two_digits


class Errors(NamedTuple):
    """How far the objective may be from that of the local optimum, by cause and in its own units.

    One that could not be estimated is None.

    >>> Errors(sampling=0.002, grid=0.001, smoothing=0.0, optimisation=0.001).total
    0.004
    """

    sampling: float | None = None  # Two standard errors of the estimate.
    grid: float | None = None  # From the time step, and from cutting off a problem that has no end.
    smoothing: float | None = None  # From rounding off indicators and bounds, and from the floor on rates.
    optimisation: float | None = None  # What is left to gain, and the worth of any violation.

    @property
    def total(self) -> float | None:
        """Their sum, if all are known."""
        known = [error for error in self if error is not None]
        return sum(known) if len(known) == len(self) else None

    def __str__(self) -> str:
        return ", ".join(
            f"{name} {'unknown' if error is None else two_digits(error)}" for name, error in self._asdict().items()
        )
