"""What `Trainer.gradient` keeps from one call to the next."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from malgpro.engines.base import Engine
from malgpro.engines.guard import checked_if_changed
from malgpro.engines.selection import updated_engine
from malgpro.errors import InputError
from malgpro.optimise.designs import Designs
from malgpro.optimise.objective import Objective
from malgpro.optimise.settings import Settings, Stream
from malgpro.optimise.variables import OpenLoopVariables
from malgpro.problems.base import Problem
from malgpro.sde.grid import TimeGrid
from malgpro.sde.system import System
from malgpro.solvers.base import Solver
from malgpro.training.preparation import make_engine, prepare, refuse_no_gradient, stabilised, suited
from malgpro.training.transcription import extrapolation

_STREAMS = int(Stream.GRADIENT)  # The first of them, and how many there are.


def _numbers(engine: Engine) -> list[object]:
    traced: Any = getattr(engine, "pathwise", engine)
    return [value.tolist() for name, value in traced.signature.values.items() if name != "x"]


class Gradient:
    """The L² gradient of one problem on one grid."""

    def __init__(self, problem: Problem, values: Tensor, solver: Solver, settings: Settings) -> None:
        settings = suited(settings, problem)
        refuse_no_gradient(problem, solver)
        model, grid = prepare(problem, dataclasses.replace(settings, control_dt=None))
        if model.endless:
            raise InputError("Trainer.gradient is that of a schedule, which needs an end. Give a finite horizon.")
        steps = len(values) if settings.dt is None and not model.staged and values.ndim and len(values) else grid.steps
        if values.shape != (steps, model.control_dim):
            raise InputError(
                f"values has shape {tuple(values.shape)}; expected {(steps, model.control_dim)}, one row per step."
            )
        grid = TimeGrid(model.horizon, steps)
        engine = make_engine(solver, stabilised(System(model), grid, values, settings), grid, values, settings)
        variables = OpenLoopVariables(model, grid, values, linear=False)
        self.objective = Objective(
            engine, variables, settings, extrapolation(engine, grid, engine.model.scheme.name, settings)
        )
        self.shape, self.paths, self.dt = values.shape, settings.batch_size, grid.dt

    def serves(self, problem: Problem, values: Tensor) -> bool:
        """Whether it can go on with the problem as it is now. Other numbers may need another scheme or smoothing."""
        objective = self.objective
        engine = updated_engine(objective.engine, problem) if values.shape == self.shape else None
        if (
            engine is None
            or engine.model.horizon != objective.model.horizon
            or _numbers(engine) != _numbers(objective.engine)
        ):
            return False
        engine = checked_if_changed(engine, objective.variables.grid, values)
        objective.variables.designs = Designs(engine.model)
        self.objective = objective.on(engine)
        return True

    def __call__(self, values: Tensor, call: int) -> Tensor:
        """From values that have been checked."""
        stream, objective = _STREAMS + call % _STREAMS, self.objective
        point = torch.cat([values.flatten(), objective.variables.designs.start])
        sample = objective.sample(self.paths, stream)
        if not (estimate := objective.estimate(point, sample)).finite:
            raise objective.explain(point, sample)
        return objective.model.tensor(
            estimate.gradient[: values.numel()].view(self.shape) * (objective.model.sign / self.dt)
        )
