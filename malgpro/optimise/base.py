"""What a fit needs from an optimiser."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from malgpro.errors import NumericalError
from malgpro.optimise.objective import Estimate

# Is told of each estimate before it is made: its number of paths, and whether it only probes. It may raise to halt.
Monitor = Callable[[int, bool], None]

_ENDLESS = 1e30  # No choice of units explains such a control.


class Verdict(NamedTuple):
    """Why an optimiser has ended, on the approximation that it was given."""

    status: str
    message: str = ""
    accuracy: float | None = None  # On the scale of `tolerance`.
    error: float | None = None  # What is left to gain, in the objective's units,
    scale: float | None = None  # and what that is measured against.
    checked: bool = True  # False if the error is a model's word on one sample, which no other has confirmed.


class Part(Protocol):
    @property
    def STATE(self) -> tuple[str, ...]:
        """The attributes that, between two steps, determine all that follows. They are replaced, never changed."""


class Optimiser(Protocol):
    """It is built from an Objective and a Monitor, and begins at the start of the objective's variables."""

    DEFAULT_ITERATIONS: int

    @property
    def parts(self) -> Mapping[str, Part]:
        """All that a checkpoint must hold."""

    @property
    def point(self) -> Tensor: ...

    @property
    def latest(self) -> Estimate | None:
        """The last estimate at a point that was kept."""

    @property
    def multipliers(self) -> Tensor: ...

    def step(self) -> Verdict | None:
        """Do a little work, usually a few estimates."""

    def halt(self) -> None:
        """Called when the fit ends with no verdict. Raises NumericalError if the point is diverging."""

    def warm_start(self, point: Tensor, multipliers: Tensor | None, previous: "Optimiser | None" = None) -> None:
        """Before the first step. It may take over what a `previous` one has learnt on a similar objective."""


def state_of(parts: Mapping[str, Part]) -> dict[str, Any]:
    return {f"{name}.{key}": getattr(part, key) for name, part in parts.items() for key in part.STATE}


def load_state(parts: Mapping[str, Part], state: Mapping[str, Any]) -> None:
    """A file holds records as plain tuples, and arrays as tensors. By attribute, a part's RECORDS make them again."""
    for name, part in parts.items():
        for key in part.STATE:
            value, kind = state[f"{name}.{key}"], getattr(part, "RECORDS", {}).get(key)
            setattr(part, key, value if kind is None or value is None else kind(value))


def require_bounded(point: Tensor) -> Tensor:
    if not point.abs().max() < _ENDLESS:
        raise NumericalError(
            "The iteration diverged: the objective keeps improving as the control grows, so the problem has no "
            "optimum. Check `sense` and the signs of the costs, or add a cost or a constraint on the control. "
            "If the dynamics are stiff, Euler's steps may be unstable instead: use a smaller dt."
        )
    return point
