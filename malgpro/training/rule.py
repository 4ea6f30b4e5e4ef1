"""What all step rules share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from malgpro.simulation.noise import Sample
from malgpro.training.objective import Estimate, Objective, Penalty

AIM = 1e-3  # The default tolerance.
ACCEPTABLE = 5e-2  # With no tolerance given, the most error that noise may leave in a converged result.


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

    def halt(self) -> None:
        """Called when the fit ends with no verdict. Raises NumericalError if the point is diverging."""

    def estimate(self, point: Tensor, sample: Sample, penalty: Penalty | Tensor | None = None) -> Estimate:
        self.before_estimate()
        self.used = sample.paths
        return self.objective.estimate(point, sample, penalty)

    def state_dict(self) -> dict[str, Any]:
        current = None if self.current is None else self.current._asdict()
        return {"current": current, **{name: getattr(self, name) for name in self.STATE}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.current = None if state["current"] is None else Estimate(**state["current"])
        for name in self.STATE:
            setattr(self, name, state[name])
