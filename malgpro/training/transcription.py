"""A problem under one approximation: the variables and the objective that an optimiser works on."""

import copy
import functools
from typing import cast

import torch
from torch import Tensor

from malgpro.controls.policies import NeuralFeedback
from malgpro.controls.rules import Rules
from malgpro.engines.base import Engine
from malgpro.engines.eager import pilot
from malgpro.engines.fused.building import build_for_networks
from malgpro.engines.selection import choose_engine
from malgpro.errors import InputError
from malgpro.inspection.designs import check_designs
from malgpro.inspection.widths import control_ranges
from malgpro.optimise.objective import PLAIN, Objective, grid_weights
from malgpro.optimise.policy import saturation
from malgpro.optimise.policy.variables import PolicyVariables
from malgpro.optimise.settings import Settings, Stream
from malgpro.optimise.variables import OpenLoopVariables, Variables
from malgpro.problems.base import Problem
from malgpro.problems.scenarios import Scenarios
from malgpro.sde.grid import TimeGrid
from malgpro.sde.system import Paths, System
from malgpro.smoothing.bounds import SoftBounds
from malgpro.solvers.base import Solver
from malgpro.training.approximation import Approximation
from malgpro.training.preparation import (
    exact_engine,
    make_engine,
    make_variables,
    prepare,
    refuse_no_gradient,
    stabilised,
    starting_from,
    suited,
    with_scheme,
)

# The best policy rises as one over the distance to an absorbing wall, and one that is held for a long step is flatter.
_STEPS_BESIDE_A_WALL = 400
_FEWEST_PATHS = 16  # Fewer leave no replicates to measure noise by.
_SPARSE_PATHS = 2048  # Only the paths that jump or are near a threshold inform the gradient, and they are few.
_FIRST_WIDTH, _FIRST_CHARGE = 0.03, 0.1  # Shares of the control's range, and of what crossing it is worth.
_FIRST_UNITS, _UNITS_A_STATE = 16, 4  # With fewer units to a state, a network could settle well short of the optimum.
_NARROW = 1e-6  # A state that spreads by less than this share of its mean is too narrow to scale an input by.


class Transcription:
    def __init__(
        self, approximation: Approximation, engine: Engine, variables: Variables, solver: Solver, settings: Settings
    ) -> None:
        self.approximation, self.variables, self.solver, self.settings = approximation, variables, solver, settings
        self.engine, self.model, self.grid = engine, engine.model, variables.grid
        engine.rows_per_chunk(4 * self.grid.steps)  # A grid too large for the final checks is refused now.
        sample = approximation.paths, approximation.stream
        self.objective = Objective(engine, variables, settings, approximation.weights, *sample)

    @classmethod
    def begin(
        cls, problem: Problem, control: object, solver: Solver, settings: Settings, time: float = 0.0
    ) -> "Transcription":
        """With the first approximation, which is coarse and widely smoothed."""
        settings = suited(settings, problem)
        refuse_no_gradient(problem, solver)
        if isinstance(control, Rules):
            raise InputError("A policy from DynamicProgramming has no weights to train. Use NeuralFeedback(problem).")
        if isinstance(control, NeuralFeedback) and settings.engine != "torch":
            build_for_networks()
        model, grid = prepare(starting_from(problem, control), settings, time)
        if model.scenarios is not None:
            _check_recorded(model.scenarios, settings)
        absorbing = model.events is not None and model.events.absorbing
        if absorbing and settings.dt is None and isinstance(control, NeuralFeedback):
            grid = grid.refined(-(-_STEPS_BESIDE_A_WALL // grid.steps))
        variables = make_variables(model, grid, control, settings)
        system, coefficients = System(variables.model, variables.policy), variables.coefficients(variables.start)
        check_designs(problem, system)
        system, automatic = stabilised(system, grid, coefficients, settings), settings.lr == "auto"
        seen = None
        if isinstance(variables.policy, NeuralFeedback) and not variables.policy.readout.any():
            _standardise(variables.policy, seen := pilot(system, grid, coefficients))
        if width := _first_width(variables, settings):
            variables = cast(PolicyVariables, variables).narrowed(width)
            system, coefficients = System(system.model, variables.policy), variables.coefficients(variables.start)
        if automatic and variables.policy is not None and saturation.bounded(system):
            system.straight_through = model.tensor(torch.zeros(1 + model.control_dim)).requires_grad_()
        engine = make_engine(solver, system, grid, coefficients, settings, seen=seen)
        smoothing, paths = engine.model.smoothing, max(settings.batch_size, _FEWEST_PATHS)
        if smoothing is not None and (smoothing.widths.any() or model.sources):
            paths = max(paths, min(_SPARSE_PATHS, settings.max_batch_size or _SPARSE_PATHS))
        linear = isinstance(variables, OpenLoopVariables) and variables.linear
        scheme = engine.model.scheme.name
        approximation = Approximation(scheme, grid.steps, PLAIN, linear, paths, 0, smoothing, None, width=width)
        first = cls(approximation, engine, variables, solver, settings)
        approximation = approximation._replace(
            span=grid.horizon if model.endless else None,
            weights=first.weights_for(approximation.scheme),
            smoothing=smoothing and (smoothing.widened() if smoothing.widths.any() else smoothing),
            soft_bounds=first._soft_bounds() if model.has_bounds and variables.policy is None else None,
        )
        return first.at(approximation, variables.start)

    @functools.cached_property
    def exact(self) -> Objective:
        """On the same grid, with no smoothing. Its gradient is not to be used."""
        return self.objective.on(exact_engine(self.engine, self.grid, self.settings))

    def weights_for(self, scheme: str) -> tuple[float, ...]:
        """A policy is trained on the grid itself, since it could exploit the negative weight of an extrapolation."""
        return (
            PLAIN if self.variables.policy is not None else extrapolation(self.engine, self.grid, scheme, self.settings)
        )

    def at(self, approximation: Approximation, point: Tensor, regrid: bool = True) -> "Transcription":
        """Under another approximation, starting from this one's `point`, or without `regrid` from one of its own."""
        old, engine, grid = self.approximation, self.engine, self.grid._replace(steps=approximation.steps)
        grid = grid._replace(horizon=approximation.span or grid.horizon)
        variables = self.regridded(grid, point if regrid else self.variables.start, approximation.linear)
        if isinstance(variables, PolicyVariables) and approximation.width != old.width:
            variables = variables.narrowed(approximation.width) if approximation.width else variables.in_full()
        variables.start = variables.start if regrid else variables.accept(point)
        scheme, smoothing, soft_bounds = approximation.scheme, approximation.smoothing, approximation.soft_bounds
        same = (scheme, grid.horizon, approximation.width) == (old.scheme, self.grid.horizon, old.width)
        if not (same and smoothing is old.smoothing and soft_bounds is old.soft_bounds):
            model = with_scheme(self.model, scheme).smoothed(smoothing, soft_bounds)
            model = model.spanning(grid.horizon) if model.endless else model
            estimator = copy.copy(engine.estimator)
            estimator.system, estimator.model = engine.system.updated(model), model
            if approximation.width != old.width:
                estimator.system = System(model, variables.policy, engine.system.straight_through)
            engine = choose_engine(self.settings.engine, estimator, grid, announce=False)
        return Transcription(approximation, engine, variables, self.solver, self.settings)

    def regridded(self, grid: TimeGrid, point: Tensor, linear: bool) -> Variables:
        """Variables that start from `point`. Under `control_dt` an open-loop control keeps its pieces."""
        old = self.variables
        old.coefficients(point)  # The designs start from the model's values.
        if isinstance(old, PolicyVariables):
            return old.on(grid, point)
        assert isinstance(old, OpenLoopVariables)
        values = old.values(point)
        if self.settings.control_dt is None and grid.steps != len(values):
            values = old.control(point)(grid._replace(start=0.0).midpoints)
        return OpenLoopVariables(old.model, grid, values, linear)

    def paths(self, point: Tensor) -> Paths:
        """A few, of the exact model."""
        system = self.engine.system
        return pilot(system.updated(system.model.smoothed(None)), self.grid, self.variables.coefficients(point))

    def _soft_bounds(self) -> SoftBounds:
        variables, start = self.variables, self.variables.start
        assert isinstance(variables, OpenLoopVariables)
        ranges = control_ranges(self.engine.system, self.paths(start))
        free = self.at(self.approximation._replace(soft_bounds=SoftBounds(_FIRST_WIDTH * ranges, 0 * ranges)), start)
        gradient = free.objective.estimate(
            start, free.objective.sample(self.settings.batch_size, Stream.PILOT + 1)
        ).gradient
        crossing = float(variables.values(gradient).nan_to_num(0.0, 0.0, 0.0).abs().sum(0) @ ranges.to(gradient))
        return SoftBounds(_FIRST_WIDTH * ranges, _FIRST_CHARGE * crossing / self.model.horizon / ranges**2)


@torch.no_grad()
def extrapolation(engine: Engine, grid: TimeGrid, scheme: str, settings: Settings) -> tuple[float, ...]:
    """Runge-Kutta leaves no bias of order Δt to cancel, unless there are walls, jumps or a diffusion that changes."""
    model, system = engine.model, engine.system
    if scheme == "rk4" and model.events is None and not system.structure["diffusion"].depends_on:
        x, u, times = map(model.tensor, (model.start, model.rest, grid.refined(2).times))
        values = torch.vmap(system.functions["diffusion"], (0, None, None))(model.clock(times), x, u)
        if (values == values[0]).all():
            return PLAIN
    return grid_weights(settings.extrapolate)


def _check_recorded(scenarios: Scenarios, settings: Settings) -> None:
    scenarios._check_trainable()
    if settings.lr != "auto":
        raise InputError('A fixed lr would go on until it had learnt the Scenarios by heart. Use lr="auto".')
    if settings.starts > 1:
        raise InputError("Choosing among starts would use up the test part of the Scenarios. Leave out starts.")


def _first_width(variables: Variables, settings: Settings) -> int | None:
    """Only a fit that checks its optimality can tell when it needs more, and several starts share one network."""
    policy = variables.policy
    if type(policy) is not NeuralFeedback or not policy.grows or policy.readout.any():
        return None
    checked = settings.lr == "auto" and settings.starts == 1 and variables.model.scenarios is None
    checked &= variables.model.events is None or not variables.model.events.absorbing  # A wall takes many units.
    return _FIRST_UNITS if checked and _UNITS_A_STATE * policy.readable.sum() <= _FIRST_UNITS else None


def _standardise(policy: NeuralFeedback, paths: Paths) -> None:
    """Set the input scales of a network that has not been trained."""
    states = paths.states.flatten(0, 1)
    spread = states.std(0)
    policy.center.copy_(states.mean(0))
    policy.spread.copy_(torch.where(spread > _NARROW * policy.center.abs(), spread, policy.center.abs().clamp(min=1)))
