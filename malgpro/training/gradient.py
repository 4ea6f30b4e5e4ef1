"""What `Trainer.gradient` keeps from one call to the next."""

import torch
from torch import Tensor

from malgpro.errors import InputError
from malgpro.optimise.objective import Objective
from malgpro.optimise.settings import Settings, Stream
from malgpro.optimise.variables import OpenLoopVariables
from malgpro.problems.base import Problem
from malgpro.sde.grid import TimeGrid
from malgpro.sde.system import System
from malgpro.solvers.base import Solver
from malgpro.training.preparation import make_engine, make_grid, make_model
from malgpro.training.snapshot import Snapshot

_STREAMS = int(Stream.GRADIENT)  # The first of them, and how many there are.


class Gradient:
    """The L² gradient of one problem on one grid."""

    def __init__(self, problem: Problem, values: Tensor, solver: Solver, settings: Settings) -> None:
        model = make_model(problem, settings)
        steps = len(values) if settings.dt is None and values.ndim and len(values) else make_grid(model, settings).steps
        if values.shape != (steps, model.control_dim):
            raise InputError(
                f"values has shape {tuple(values.shape)}; expected {(steps, model.control_dim)}, one row per step."
            )
        grid = TimeGrid(model.horizon, steps)
        engine = make_engine(solver, System(model), grid, values, settings)
        self.objective = Objective(engine, OpenLoopVariables(model, grid, values, linear=False), settings)
        self.shape, self.paths, self.factor = values.shape, settings.batch_size, model.sign / grid.dt
        self.problem, self.unchanged = problem, Snapshot(problem).unchanged

    def serves(self, problem: Problem, values: Tensor) -> bool:
        return values.shape == self.shape and problem is self.problem and self.unchanged()

    def __call__(self, values: Tensor, call: int) -> Tensor:
        """From values that have been checked."""
        stream, objective = _STREAMS + call % _STREAMS, self.objective
        gradient = objective.gradient(values, objective.sample(self.paths, stream)) * self.factor
        return objective.model.tensor(torch.from_numpy(gradient.reshape(self.shape)))
