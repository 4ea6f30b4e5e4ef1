"""A problem on one grid with one scheme, and the optimiser that works on it."""

import copy
import dataclasses
import functools
import math
from typing import NamedTuple

from torch import Tensor

from malgpro import checks
from malgpro.controls.fitted import fitting_of
from malgpro.controls.policies import NeuralFeedback
from malgpro.engines.eager import pilot
from malgpro.errors import InputError, NumericalError
from malgpro.inspection.convexity import has_convex_costs
from malgpro.inspection.designs import check_designs
from malgpro.inspection.stiffness import find_stiffness
from malgpro.messages import note
from malgpro.optimise.base import Monitor, Optimiser, Part
from malgpro.optimise.constraints import AugmentedLagrangian
from malgpro.optimise.fixed_step import FixedStep
from malgpro.optimise.objective import Objective
from malgpro.optimise.sample_average import SampleAverage
from malgpro.optimise.settings import Settings
from malgpro.optimise.stochastic import Stochastic, suits
from malgpro.optimise.variables import OpenLoopVariables, Variables
from malgpro.optimise.whitening import standardise
from malgpro.problems.base import Problem
from malgpro.problems.design import with_design
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model
from malgpro.sde.schemes import SCHEMES
from malgpro.sde.system import System
from malgpro.solvers.base import Solver
from malgpro.training.continuation import continued
from malgpro.training.preparation import make_engine, make_grid, make_model, make_variables

_ROUNDING = 1e-6  # A horizon may have passed through float32.
# The best policy rises as one over the distance to an absorbing wall, and a network that is held for a long step learns
# a flatter one. With many more steps than these, the noise of the gradient at the wall takes back the gain.
_STEPS_BESIDE_A_WALL = 200


class Discretisation(NamedTuple):
    scheme: str
    steps: int


def choose_optimiser(objective: Objective, monitor: Monitor) -> Optimiser:
    if objective.settings.lr != "auto":
        return FixedStep(objective, monitor)
    return Stochastic(objective, monitor) if suits(objective) else SampleAverage(objective, monitor)


class Transcription:
    def __init__(
        self,
        system: System,
        variables: Variables,
        solver: Solver,
        settings: Settings,
        monitor: Monitor,
        first: bool = True,
    ) -> None:
        self.variables, self.model, self.grid = variables, system.model, variables.grid
        self.solver, self.settings, self.monitor = solver, settings, monitor
        engine = make_engine(solver, system, self.grid, variables.coefficients(variables.start), settings, first)
        engine.rows_per_chunk(4 * self.grid.steps)  # A grid too large for the final checks is refused now.
        self.objective = Objective(engine, variables, settings)
        self.optimiser = continued(choose_optimiser, self.objective, monitor)

    @classmethod
    def begin(
        cls, problem: Problem, control: object, solver: Solver, settings: Settings, monitor: Monitor, time: float = 0.0
    ) -> "Transcription":
        model, grid = prepare(starting_from(problem, control), settings, time)
        absorbing = model.events is not None and model.events.absorbing
        if absorbing and settings.dt is None and isinstance(control, NeuralFeedback):
            grid = grid._replace(steps=max(grid.steps, _STEPS_BESIDE_A_WALL))
        variables = make_variables(model, grid, control, settings)
        if settings.control_dt is not None:
            variables = _held(variables, count_pieces(model, settings.control_dt))
        system, coefficients = System(model, variables.policy), variables.coefficients(variables.start)
        check_designs(problem, system)
        system = stabilised(system, grid, coefficients, settings)
        if isinstance(variables.policy, NeuralFeedback):
            standardise(variables.policy, paths := pilot(system, grid, coefficients))
            variables.policy.leak = None if model.constraint is None or has_convex_costs(system, paths) else 0.0
        return cls(system, variables, solver, settings, monitor)

    @property
    def discretisation(self) -> Discretisation:
        return Discretisation(self.model.scheme.name, self.grid.steps)

    @property
    def parts(self) -> dict[str, Part]:
        return {**self.optimiser.parts, "objective": self.objective, "variables": self.variables}

    def rebuilt(self, discretisation: Discretisation, point: Tensor, start: Tensor | None = None) -> "Transcription":
        """Another, which starts from this one's `point`, unless `start` says where in its own terms."""
        variables = self.regridded(discretisation.steps, point)
        if start is not None:
            variables.start = start
        system = System(with_scheme(self.model, discretisation.scheme), variables.policy)
        return Transcription(system, variables, self.solver, self.settings, self.monitor, first=False)

    def successor(self, discretisation: Discretisation, afresh: bool = False) -> "Transcription":
        """Another, whose optimiser takes over from this one's, or else starts where this one did."""
        if afresh:
            return self.rebuilt(discretisation, self.variables.start)
        other, latest = self.rebuilt(discretisation, self.optimiser.point), self.optimiser.latest
        assert latest is not None
        old, new, multipliers = self.optimiser.parts, other.optimiser.parts, None
        if isinstance(constraints := old.get("constraints"), AugmentedLagrangian):
            regrid = functools.partial(constraints.penalty.regridded, steps=discretisation.steps)
            multipliers = regrid(latest.multipliers, share=self.grid.steps / discretisation.steps) * constraints.met
            new["penalty"].sizes = regrid(constraints.penalty.sizes)  # type: ignore[attr-defined]
        other.optimiser.warm_start(other.variables.start, multipliers)
        return other

    def regridded(self, steps: int, point: Tensor) -> Variables:
        """Variables on another grid, which start from `point`. Under `control_dt` they keep their pieces."""
        old, grid = self.variables, self.grid._replace(steps=steps)
        old.coefficients(point)  # The designs start from the model's values.
        if not isinstance(old, OpenLoopVariables):
            return make_variables(self.model, grid, old.control(point), self.settings)
        pieces = grid if self.settings.control_dt is None else old.pieces
        return OpenLoopVariables(self.model, grid, old.control(point)(pieces.midpoints), old.linear)


def prepare(problem: Problem, settings: Settings, time: float = 0.0) -> tuple[Model, TimeGrid]:
    """The model with the scheme that was asked for, or Euler's, and a grid on which the control changes at steps."""
    model = make_model(problem, settings, time)
    if settings.scheme != "auto":
        model = with_scheme(model, settings.scheme)
    if settings.control_dt is None:
        return model, make_grid(model, settings)
    pieces = count_pieces(model, settings.control_dt)
    dt = model.horizon / (pieces * math.ceil(TimeGrid.from_dt(model.horizon, settings.dt).steps / pieces))
    if settings.dt is not None and abs(dt / settings.dt - 1) > _ROUNDING:
        note(f"Using dt={dt:g}, which divides control_dt={settings.control_dt:g} into equal steps.")
    return model, make_grid(model, dataclasses.replace(settings, dt=dt))


def starting_from(problem: Problem, control: object) -> Problem:
    """A fitted control brings the designs that it was made for."""
    return with_design(problem, fitting_of(control).design) if isinstance(problem, Problem) else problem


def with_scheme(model: Model, scheme: str) -> Model:
    """The copy shares the model's designs."""
    model = copy.copy(model)
    model.scheme = SCHEMES[scheme]
    return model


def stabilised(system: System, grid: TimeGrid, coefficients: Tensor, settings: Settings) -> System:
    """The system, with the implicit scheme if its own is unstable through stiffness and the user left the choice."""
    if (stiffness := find_stiffness(system, grid, coefficients)) is None:
        return system
    if settings.scheme != "auto":
        raise NumericalError(stiffness.explanation(system.model))
    return system.updated(with_scheme(system.model, "implicit"))


def count_pieces(model: Model, control_dt: float) -> int:
    if "horizon" in model.designs:
        raise InputError(
            "control_dt needs a fixed horizon, since a free one stretches the grid. Leave one of them out."
        )
    ratio = model.horizon / control_dt
    pieces = checks.whole("The number of pieces that control_dt makes", max(1, round(ratio)), high=checks.MAX_STEPS)
    if abs(ratio / pieces - 1) > _ROUNDING:
        raise InputError(
            f"control_dt={control_dt:g} does not divide the horizon {model.horizon:g}. Use "
            f"control_dt={model.horizon / pieces:.8g}, or a horizon of {control_dt * pieces:.8g}."
        )
    return pieces


def _held(variables: Variables, pieces: int) -> OpenLoopVariables:
    if not isinstance(variables, OpenLoopVariables):
        raise InputError(
            "control_dt holds an open-loop control; a feedback acts at every step. Leave control_dt out, and set dt "
            "to the time between the feedback's decisions."
        )
    values = variables.values(variables.start).unflatten(0, (pieces, -1)).mean(1)
    return OpenLoopVariables(variables.model, variables.grid, values, linear=False)
