"""What all step rules share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from malgpro.errors import NumericalError
from malgpro.messages import note
from malgpro.optimise.objective import FINEST, RICHARDSON, Estimate, Objective, Penalty, overshoots
from malgpro.sde.noise import Sample

AIM = 1e-3  # The default tolerance.
ACCEPTABLE = 5e-2  # With no tolerance given, the most error that noise may leave in a converged result.
UNBOUNDED = (
    "The iteration diverged: the objective keeps improving as the control grows, so the problem has no optimum. "
    "Check `sense` and the signs of the costs, or add a cost or a constraint on the control. "
    "If the dynamics are stiff, Euler's steps may be unstable instead: use a smaller dt."
)


class Verdict(NamedTuple):
    status: str
    message: str


class Rule(ABC):
    """Between two steps, the attributes named in STATE determine all that follows. Their tensors are never changed."""

    STATE: ClassVar[tuple[str, ...]] = ("point", "paths", "stream")
    DEFAULT_ITERATIONS: ClassVar[int]

    def __init__(self, objective: Objective, before_estimate: Callable[[], None]) -> None:
        self.objective, self.variables, self.settings = objective, objective.variables, objective.settings
        self.before_estimate = before_estimate
        self.aim = AIM if self.settings.tolerance is None else self.settings.tolerance
        self.point, self.paths, self.stream = self.variables.start, self.settings.batch_size, 0
        self.used = 0  # The paths of the latest estimate.
        self.current: Estimate | None = None  # The latest estimate at a point that the rule kept.

    @abstractmethod
    def step(self) -> Verdict | None:
        """Move the point, using one or more estimates. A verdict ends the fit."""

    def halt(self) -> None:  # noqa: B027
        """Called when the fit ends with no verdict. Raises NumericalError if the point is diverging."""

    def estimate(self, point: Tensor, sample: Sample, penalty: Penalty | Tensor | None = None) -> Estimate:
        self.before_estimate()
        self.used = sample.paths
        return self.objective.estimate(point, sample, penalty)

    def keep(self, point: Tensor, estimate: Estimate) -> None:
        if not point.abs().max() < 1e100:
            raise NumericalError(UNBOUNDED)
        self.point, self.current = point, estimate

    def abandon_extrapolation(self, estimate: Estimate, suspect: bool = False) -> bool:
        """On too coarse a grid a control can exploit the negative weight, and reach an objective that is not real."""
        lowered = estimate.objective < estimate.plain and overshoots(
            estimate.objective, estimate.plain, estimate.spread
        )
        if self.objective.weights != RICHARDSON or not (lowered or suspect):
            return False
        self.objective.weights = FINEST
        note("The time step is too coarse to extrapolate from. Going on with the halved step alone.")
        return True

    def state_dict(self) -> dict[str, Any]:
        current = None if self.current is None else self.current._asdict()
        return {
            "current": current,
            "weights": self.objective.weights,
            **{name: getattr(self, name) for name in self.STATE},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.current = None if state["current"] is None else Estimate(**state["current"])
        self.objective.weights = tuple(state["weights"])
        for name in self.STATE:
            setattr(self, name, state[name])
