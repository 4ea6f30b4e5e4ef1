"""What a fit needs from an optimiser."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from malgpro.optimise.objective import Estimate

# Is told of each estimate before it is made: its number of paths, and whether it only probes. It may raise to halt.
Monitor = Callable[[int, bool], None]


class Verdict(NamedTuple):
    """Why a fit ends. The fields become those of the Result."""

    status: str
    message: str
    accuracy: float | None = None


class Part(Protocol):
    @property
    def STATE(self) -> tuple[str, ...]:
        """The attributes that, between two steps, determine all that follows. They are replaced, never changed."""


class Optimiser(Protocol):
    """It is built from an Objective and a Monitor."""

    DEFAULT_ITERATIONS: int

    @property
    def parts(self) -> Mapping[str, Part]:
        """All that a checkpoint must hold."""

    @property
    def point(self) -> Tensor: ...

    @property
    def latest(self) -> Estimate | None:
        """The last estimate at a point that was kept."""

    def step(self) -> Verdict | None:
        """Do a little work, usually a few estimates. A verdict ends the fit."""

    def halt(self) -> None:
        """Called when the fit ends with no verdict. Raises NumericalError if the point is diverging."""

    def warm_start(self, point: Tensor, multipliers: Tensor | None) -> None:
        """Before the first step, take over from another fit."""


def state_of(parts: Mapping[str, Part]) -> dict[str, Any]:
    return {f"{name}.{key}": getattr(part, key) for name, part in parts.items() for key in part.STATE}


def load_state(parts: Mapping[str, Part], state: Mapping[str, Any]) -> None:
    """A file holds the `latest` and `best` estimates as plain tuples."""
    for name, part in parts.items():
        for key in part.STATE:
            value = state[f"{name}.{key}"]
            setattr(
                part, key, Estimate(*value) if key in ("latest", "best") and isinstance(value, tuple | list) else value
            )
