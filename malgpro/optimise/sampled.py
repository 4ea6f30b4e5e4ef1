"""The sample-average approximation: on one fixed sample, the objective is an ordinary function of the point."""

from torch import Tensor

from malgpro.optimise.base import Monitor
from malgpro.optimise.objective import Estimate, Objective, Penalty
from malgpro.optimise.sample_size import SampleSize
from malgpro.sde.noise import Sample


class Sampled:
    STATE = ("stream",)

    def __init__(self, objective: Objective, size: SampleSize, monitor: Monitor) -> None:
        self.objective, self.size, self.monitor = objective, size, monitor
        self.penalty: Penalty | None = None
        self.stream = 0  # Each stream is another sample.
        self._sample: Sample | None = None

    @property
    def sample(self) -> Sample:
        if self._sample is None or self._sample.stream != self.stream:
            self._sample = self.objective.sample(self.size.paths, self.stream, keep=True)
        return self._sample

    def __call__(self, point: Tensor) -> Estimate:
        self.monitor(self.sample.paths, False)
        return self.objective.estimate(point, self.sample, self.penalty)

    def probe(self, point: Tensor, multipliers: Tensor | None = None) -> Estimate:
        """An estimate that is made to learn about the objective, and not as a step."""
        self.monitor(self.sample.paths, True)
        return self.objective.estimate(point, self.sample, self.penalty if multipliers is None else multipliers)

    def require(self, point: Tensor, probe: bool = False) -> Estimate:
        """The estimate at a point where it has to be finite."""
        if not (estimate := self.probe(point) if probe else self(point)).finite:
            raise self.objective.explain(point, self.sample)
        return estimate
