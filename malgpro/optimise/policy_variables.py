"""A feedback's parameters as one flat vector."""

import copy

import numpy as np
import torch
from torch import Tensor, nn

from malgpro.controls.policies import LinearFeedback, Policy
from malgpro.engines.base import Sums
from malgpro.errors import InputError
from malgpro.optimise.variables import Variables
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model


class PolicyVariables(Variables):
    """The engines read the shared parameters from `policy`, so `coefficients` also loads the point into it."""

    policy: Policy

    def __init__(self, model: Model, grid: TimeGrid, policy: Policy) -> None:
        super().__init__(model, grid)
        self.policy, self.kind = policy, type(getattr(policy, "module", policy)).__name__
        timed: list[nn.Parameter] = []
        if isinstance(policy, LinearFeedback):
            policy.match_steps(grid.steps)
            timed = [policy.offset, policy.gain]
            policy.requires_grad_()
        self.timed, self.parameters = timed, [*timed, *policy.shared()]
        if not self.parameters:
            raise InputError(
                "The control has no parameters to train. Pass an nn.Module that has some, or LinearFeedback(problem); "
                "Trainer.evaluate gives the cost of a fixed control."
            )
        self.table = (len(timed[0]), model.control_dim) if timed else None
        self.start = torch.cat([parameter.detach().flatten() for parameter in self.parameters]).to("cpu", torch.float64)
        self.duration = torch.ones_like(self.start)
        if timed:
            self.duration[: sum(map(Tensor.numel, timed))] = grid.horizon / len(timed[0])

    def split(self, point: Tensor) -> list[Tensor]:
        """Views of the point, shaped like the parameters: offset, gain, then the shared ones."""
        parts = point.split([parameter.numel() for parameter in self.parameters])
        return [part.view(parameter.shape) for part, parameter in zip(parts, self.parameters, strict=True)]

    @torch.no_grad()
    def coefficients(self, point: Tensor, factor: int = 1) -> Tensor:
        for parameter, part in zip(self.parameters, self.split(point), strict=True):
            parameter.copy_(part)
        return self._coefficients(self.grid.refined(factor))

    @torch.enable_grad()
    def pull_back(self, sums: Sums) -> np.ndarray:
        parts = []
        if self.timed:
            cost = (self._coefficients(self.grid) * self.model.tensor(sums.gradient.sum(-1))).sum()
            parts = [part.cpu().numpy().ravel() for part in torch.autograd.grad(cost, self.timed)]
        return np.concatenate([*parts, sums.shared.sum(1)])[None]

    def control(self, point: Tensor) -> nn.Module:
        self.coefficients(point)
        policy = copy.deepcopy(self.policy).to("cpu", torch.float64)
        # Frozen, its output can be plotted. A user's own module keeps the flags that say what to train.
        return policy.requires_grad_(False) if self.timed else policy

    def _coefficients(self, grid: TimeGrid) -> Tensor:
        return self.policy.coefficients(self.model.tensor(grid.times[:-1]))
