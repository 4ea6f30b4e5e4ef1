"""A fit's Lagrangian, with its control, designs and multipliers held while the problem's numbers move."""

import copy
import functools
import inspect
import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from malgpro.analysis.costate import WithCostate
from malgpro.analysis.variation import replaced
from malgpro.controls.policies import Policy
from malgpro.engines.base import Engine, Sums
from malgpro.engines.guard import checked
from malgpro.engines.program import survey
from malgpro.engines.selection import updated_engine
from malgpro.errors import InputError
from malgpro.optimise.objective import FINEST, RICHARDSON, Estimate, Objective, overshoots
from malgpro.optimise.settings import Settings, Stream
from malgpro.optimise.variables import Variables
from malgpro.problems.base import Problem
from malgpro.problems.design import Design, designs_of, with_design
from malgpro.problems.discrete import DiscreteProblem
from malgpro.problems.scenarios import Part
from malgpro.problems.sets import project
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model
from malgpro.sde.system import System
from malgpro.solvers.malgpro import MalGPro
from malgpro.storage.description import describe
from malgpro.training.preparation import count_pieces, exact_engine, make_engine, make_model, read_control, with_scheme
from malgpro.training.result import Result
from malgpro.training.transcription import extrapolation

_STREAM = Stream.EVALUATION + 100
_FEWEST_PATHS, _MOST_PATHS, _NANOSECONDS = 2**11, 2**16, 1e8  # The default sample is what this much time buys.
_SAMPLES = 2  # Their 16 lanes give a standard error to about 20%.
_SAMPLES_WITHOUT_LANES = 8  # For a feedback's gradient, whose lanes the engines add up.
_PUSH = 1e-6  # Of the control's size: a step downhill this short leaves the set only where that binds.
_FAR = 1e9  # What leaves it is lengthened this much, so that no move of the set lets go of it.


class _Held(Variables):
    """Coefficients that are given on the grid and on its halving. The point is added to those of each step.

    It names no policy even if there is one: nothing is trained, so nothing can exploit an extrapolation.
    """

    def __init__(self, model: Model, grid: TimeGrid, tables: Mapping[int, Tensor]) -> None:
        super().__init__(model, grid)
        self.tables = tables

    def coefficients(self, point: Tensor, factor: int = 1) -> Tensor:
        return self.tables[factor] + point.repeat_interleave(factor, 0)

    def pull_back(self, sums: Sums) -> np.ndarray:
        """In the coefficients of each step, and then in the shared parameters."""
        lanes = sums.gradient.shape[-1]
        by_step = sums.gradient.reshape(self.grid.steps, len(sums.gradient) // self.grid.steps, -1).sum(1)
        return np.concatenate([by_step.reshape(-1, lanes), sums.shared]).T

    def control(self, point: Tensor) -> nn.Module:
        raise NotImplementedError


class Lagrangian:
    """Values have the sign of the problem's own objective, and every one is estimated on the same noise."""

    def __init__(self, problem: Problem, result: Result, settings: Settings, paths: int | None) -> None:
        self._problem, self._result, self._settings = problem, result, settings
        self.model = model = self._model_of(self._with_designs_held(problem))
        self._grid = grid = TimeGrid(model.horizon, result.steps)
        control = read_control(model, result.control, settings)
        self._policy = control if isinstance(control, Policy) else None
        self._tables = {
            factor: control.coefficients(model.tensor(grid.refined(factor).times[:-1])).detach().cpu()
            if isinstance(control, Policy)
            else control(grid.midpoints).repeat_interleave(factor, 0)
            for factor in (1, 2)
        }
        self._still, self._multipliers = torch.zeros_like(self._tables[1]), None
        if result.multipliers is not None:
            path, *terminal = result.multipliers
            self._multipliers = torch.cat([path.flatten() * grid.dt, *terminal])

        self._smooth = self._new_engine(model, self._policy)  # For gradients. Values are those of the exact model.
        self.engine, self.discontinuous = exact_engine(self._smooth, grid, settings), self._smooth.model.discontinuous
        self.discontinuous |= model.disturbance is not None and not model.disturbance.smooth
        objective = Objective(
            self.engine,
            _Held(model, grid, self._tables),
            settings,
            extrapolation(self.engine, grid, result.scheme, settings),
        )
        affordable = 2 ** int(math.log2(max(_FEWEST_PATHS, min(_MOST_PATHS, _NANOSECONDS / objective.nanoseconds))))
        self._paths, self._weights = paths or affordable, objective.weights
        self._centre = self._estimates(self.engine, self._still)
        first = self._centre[0]
        if self._weights == RICHARDSON and overshoots(first.objective, first.finest, first.spread):
            self._weights = FINEST
            self._centre = self._estimates(self.engine, self._still)
        self.replicates = self._replicates(self._centre)

    @property
    def objective(self) -> float:
        return self.model.sign * sum(estimate.objective for estimate in self._centre) / len(self._centre)

    @property
    def spread(self) -> float:
        """The standard deviation of one path's cost."""
        return self._centre[0].spread

    def engine_for(self, problem: Problem) -> Engine:
        """For the problem with other numbers. A feedback is projected on that problem's set."""
        problem, policy, engine = self._with_designs_held(problem), copy.copy(self._policy), copy.copy(self.engine)
        moved = describe("", problem.constraint) != describe("", self._problem.constraint)
        if policy is not None and policy.constraint is not None and moved:
            policy.constraint = problem.constraint  # type: ignore[assignment]
        engine.system = copy.copy(engine.system)
        engine.system.policy = policy
        engine = updated_engine(engine, problem) or exact_engine(
            self._new_engine(self._model_of(problem), policy), self._grid, self._settings
        )
        return checked(engine, self._grid, self._tables[1], gradient=False)

    def __call__(self, engine: Engine) -> Tensor:
        """Independent replicates of the value."""
        return self._replicates(self._estimates(engine, self._carried(engine.model)))

    def notices(self, problem: Problem) -> bool:
        """Whether any number that a fit would read is different in this problem."""
        return _numbers(self.engine_for(problem)) != _numbers(self.engine_for(self._problem)) or any(
            describe(name, design.box) != describe(name, designs_of(self._problem)[name].box)
            for name, design in designs_of(problem).items()
        )

    def gradient(self, name: str, value: Tensor) -> Tensor:
        """Replicates (count, *shape) of the derivative in one attribute, all from one backward sweep."""
        if self.model.scenarios is not None:
            raise InputError("One sample of scenarios gives a sweep no replicates.")
        engine: Engine = WithCostate(self._smooth)
        sizes = {name: value.numel()}
        if name != "x0":
            model = self._model_of(replaced(self._with_designs_held(self._problem), name, Design(value)))
            if name not in model.designs:
                raise InputError(f"The engines cannot differentiate {name}.")
            engine, sizes = (
                self._new_engine(model, self._policy),
                {key: each.numel() for key, each in model.designs.items()},
            )
        count = _SAMPLES if self._policy is None else _SAMPLES_WITHOUT_LANES
        lanes = [
            each.gradient + each.deviations * math.sqrt(len(each.deviations) * (len(each.deviations) - 1))
            if len(each.deviations)
            else each.gradient[None]
            for each in self._estimates(engine, self._still, True, count)
        ]
        last = torch.cat(lanes)[:, -sum(sizes.values()) :]
        parts = dict(zip(sizes, last.split(list(sizes.values()), 1), strict=True))
        return self.model.sign * parts[name].reshape(-1, *value.shape)

    def _model_of(self, problem: Problem) -> Model:
        model = with_scheme(make_model(problem, self._settings), self._result.scheme)
        return model.spanning(self._result.dt * self._result.steps) if model.endless else model

    def _new_engine(self, model: Model, policy: Policy | None) -> Engine:
        if policy is not None and self._settings.control_dt is not None:  # Another horizon stretches the decisions too.
            model = model.holding(count_pieces(self.model, self._settings.control_dt))
        system = System(model, policy)
        return make_engine(MalGPro(), system, self._grid, self._tables[1], self._settings, announce=False)

    def _estimates(self, engine: Engine, move: Tensor, gradient: bool = False, count: int = _SAMPLES) -> list[Estimate]:
        """Another horizon stretches the grid, and the control with it."""
        grid = self._grid._replace(horizon=engine.model.horizon)
        objective = Objective(engine, _Held(engine.model, grid, self._tables), self._settings, self._weights)
        samples = [objective.sample(self._paths // count, _STREAM + index) for index in range(count)]
        if (recorded := engine.model.scenarios) is not None:
            samples = [objective.sample(len(recorded), _STREAM, part=Part.TEST)]
        return [objective.estimate(move, sample, self._multipliers, gradient) for sample in samples]

    def _replicates(self, estimates: list[Estimate]) -> Tensor:
        return self.model.sign * torch.cat([estimate.lanes for estimate in estimates])

    def _with_designs_held(self, problem: Problem) -> Problem:
        """Each Design has the value that was chosen. One that is on a bound moves with that bound."""
        values = {}
        for name, design in designs_of(problem).items():
            value, old, new = self._result.design[name], designs_of(self._problem)[name].box, design.box
            value = torch.where(value <= old.low, new.low, torch.where(value >= old.high, new.high, value))
            values[name] = value.reshape(design.shape)
        return with_design(problem, values)

    @functools.cached_property
    def _pushed(self) -> Tensor:
        """A point far outside the set wherever that binds, whose projection is the open-loop control."""
        values = self._tables[1]
        gradient = torch.stack([each.gradient for each in self._estimates(self._smooth, self._still, True)]).sum(0)
        gradient = gradient[: values.numel()]
        if self._settings.control_dt is not None:  # The steps of a piece move together.
            pieces = gradient.view(count_pieces(self.model, self._settings.control_dt), -1, values.shape[1])
            gradient = pieces.mean(1, keepdim=True).expand_as(pieces).flatten()
        length = _PUSH * (float(values.abs().max()) or 1.0) / (float(gradient.abs().max()) or 1.0)
        outside = values - length * gradient.view_as(values)
        inside = project(self.model.constraint, outside, self._grid.dt)
        return inside + _FAR * (outside - inside)

    def _carried(self, model: Model) -> Tensor:
        """How the open-loop control must move to stay on the same faces of the set of `model`.

        Its cost is the multiplier of each bound or budget times the change in it.
        """
        if self._policy is not None or model.constraint is None:
            return self._still
        before, after = (
            project(each.constraint, self._pushed, each.horizon / self._grid.steps) for each in (self.model, model)
        )
        return after - before


def _numbers(engine: Engine) -> object:
    """Those of Problem's own keywords, and those that its methods meet."""
    names = inspect.signature(DiscreteProblem if engine.model.staged else Problem).parameters
    keywords = {name: getattr(engine.model.original, name, None) for name in names}
    keywords["discount_rate"] = engine.model.discount_rate
    try:
        signature = survey(engine.system)
    except Exception:  # A step that cannot be traced may read anything.
        return object()
    return (
        describe("", keywords),
        signature.digest,
        [value.cpu().numpy().tobytes() for value in signature.values.values()],
    )
