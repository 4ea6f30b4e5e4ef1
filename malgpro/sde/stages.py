"""The model of a DiscreteProblem. A stage is one more step map, whose noise is the disturbance."""

import torch
from torch import Tensor

from malgpro.problems.base import Problem
from malgpro.problems.discrete import DiscreteProblem
from malgpro.sde.disturbances import PARTS, Disturbance, as_noise, from_noise
from malgpro.sde.model import Function, Model
from malgpro.sde.schemes import Dynamics, Scheme


class Stages(Scheme):
    """It stands where an SDE's scheme would. The problem itself gives the step."""

    name = "stages"

    def step(self, sde: Dynamics, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, increment: Tensor) -> Tensor:
        assert isinstance(sde, StageModel)
        return sde.call("transition", t, x, u, increment)


class StageModel(Model):
    """Its steps have the length 1, and their increment is w."""

    STEP = ("transition", "stage_cost")
    disturbance: Disturbance

    @property
    def increment_dim(self) -> int:
        return self.disturbance.size

    @property
    def example_noise(self) -> Tensor:
        return torch.from_numpy(as_noise(self.disturbance.examples[0, :, None]))[:, 0]

    def function(self, method: str) -> Function:
        """At the stage that holds t. w changes with it, so that probes at many times meet many values."""
        if method not in self.STEP:
            return super().function(method)
        examples = self.tensor(self.disturbance.examples)

        def function(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
            stage = t.floor().clamp(max=self.time + self.horizon - 1)
            return self.call(method, stage, x, u, examples.index_select(0, stage.long()[None] % len(examples))[0])

        return function

    def increment(self, noise: Tensor, dt: Tensor) -> Tensor:
        return from_noise(noise)

    def step_cost(
        self, t: Tensor, t_next: Tensor, dt: Tensor, x: Tensor, x_next: Tensor, u: Tensor, increment: Tensor
    ) -> Tensor:
        return self.sign * self.weights.of_step(t, t, self.call("stage_cost", t, self.observe(x), u, increment))

    def _read_noise(self) -> None:
        assert isinstance(self.original, DiscreteProblem)
        self.scheme, self.disturbance = Stages(), Disturbance(self.original.disturbance)
        self.brownian_dim = self.disturbance.normals

    def _check_noise(self, shapes: dict[str, torch.Size]) -> None:
        """A stage has no diffusion to match."""

    def _find_roots(self) -> None:
        """Nor one to round off."""

    def _extend(self) -> None:
        super()._extend()
        self.noise_dim = PARTS * self.disturbance.size


def model_of(
    problem: Problem, dtype: torch.dtype, device: torch.device, scheme: Scheme | None = None, time: float = 0.0
) -> Model:
    return (StageModel if isinstance(problem, DiscreteProblem) else Model)(problem, dtype, device, scheme, time)
