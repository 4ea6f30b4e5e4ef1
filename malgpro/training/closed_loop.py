"""Simulate a controller that solves a problem at every step, and so can only be run on one path at a time."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from malgpro.controls.policies import Policy
from malgpro.engines.eager import EagerEngine
from malgpro.errors import InputError
from malgpro.messages import warn
from malgpro.optimise.objective import grid_weights
from malgpro.optimise.settings import Settings, Stream
from malgpro.problems.base import Problem
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model
from malgpro.sde.system import System
from malgpro.solvers.adsgd import Pathwise
from malgpro.training.backtest import Backtest
from malgpro.training.evaluation import Evaluation

DEFAULT_PATHS = 64  # Each takes a solve at every step.
_ROUNDING = 1e-6  # Of the time between two decisions.


class Controller(ABC):
    problem: Problem

    @property
    @abstractmethod
    def period(self) -> float | None:
        """The time for which it means a control to be held, if it says."""

    @abstractmethod
    def refresh(self, t: float, x: Tensor) -> None:
        """Check the state's shape, and read the problem as it now is."""

    @abstractmethod
    def decide(self, t: float, x: Tensor, memory: Any) -> tuple[Tensor, Any]:
        """The control, and the memory for the same plant's next decision, which has a `verdict`. The first is None."""


class _ClosedLoop(Policy):
    """Each path has a memory of its own. On a halved grid a decision is held, so both grids run one controller."""

    def __init__(self, controller: Controller, period: float) -> None:
        super().__init__(None)
        self.controller, self.period, self.time = controller, period, 0.0
        self.held: list[tuple[Tensor, Any]] = []
        self.made: dict[tuple[float, bytes], tuple[Tensor, Any]] = {}  # So that drawing the paths solves nothing again.
        self.failures: list[str] = []
        self.running = False  # Until then it is only being inspected.

    def propose(self, coefficients: Tensor, t: Tensor, x: Tensor) -> Tensor:
        if not self.running:
            return x.sum() * x.new_zeros(self.controller.problem.control_dim)
        return _PathByPath.apply(self, t, x)

    def decide(self, t: float, states: Tensor) -> Tensor:
        if t == 0:
            self.held = [(states.new_zeros(0), None)] * len(states)
        if t == 0 or t >= self.time + self.period * (1 - _ROUNDING):
            pairs = zip(states.detach().to("cpu", torch.float64), self.held, strict=True)
            self.time, self.held = t, [self._decide(t, x, memory) for x, (_, memory) in pairs]
        return torch.stack([control for control, _ in self.held]).to(states)

    def _decide(self, t: float, x: Tensor, memory: Any) -> tuple[Tensor, Any]:
        if (key := (t, x.numpy().tobytes())) in self.made:
            control, first = self.made[key]
            return control, first or memory
        if not x.isfinite().all():  # The evaluation explains it.
            return x.new_full((self.controller.problem.control_dim,), torch.nan), memory
        control, memory = self.controller.decide(t, x.clone(), memory)
        self.made[key] = control, memory if t == 0 else None
        self.failures += [memory.verdict.message] * (memory.verdict.status != "converged")
        return control, memory


class _PathByPath(torch.autograd.Function):
    """The way out of `vmap`, under which the engines call a policy."""

    @staticmethod
    def forward(loop: _ClosedLoop, t: Tensor, x: Tensor) -> Tensor:
        """t is (paths,), or (paths, steps) for whole paths, and x has one more dimension."""
        if t.ndim == 1:
            return loop.decide(float(t[0]), x)
        return torch.stack([loop.decide(float(time), x[:, step]) for step, time in enumerate(t[0])], 1)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """It has no derivative."""

    @staticmethod
    def vmap(info: Any, dims: Any, loop: _ClosedLoop, *tensors: Tensor) -> tuple[Tensor, int]:
        batched = (
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors, dims[1:], strict=True)
        )
        return _PathByPath.apply(loop, *batched), 0


def evaluate_closed_loop(
    controller: Controller, model: Model, grid: TimeGrid, settings: Settings, paths: int
) -> Evaluation:
    """`model` is the plant, which may differ from the controller's own problem. The controller keeps its last plan."""
    if controller.problem.control_dim != model.control_dim:
        raise InputError(f"The controller has {controller.problem.control_dim} controls; expected {model.control_dim}.")
    if model.endless:
        raise InputError("A RecedingHorizon solves at every step, so it needs an end to be evaluated. Give a horizon.")
    controller.refresh(0.0, model.start)
    loop = _ClosedLoop(controller, settings.control_dt or controller.period or grid.dt)
    loop.period = max(loop.period, grid.dt)
    estimator = Pathwise(System(model, loop))
    estimator.independent_paths, loop.running = False, True
    weights = grid_weights(settings.extrapolate)
    kind = Evaluation if model.scenarios is None else Backtest
    evaluation = kind(EagerEngine(estimator), grid, loop, settings, paths, Stream.EVALUATION, weights)
    if loop.failures:
        warn(f"{len(loop.failures):,} of {len(loop.made):,} plans did not converge. {loop.failures[0]}")
    return evaluation
