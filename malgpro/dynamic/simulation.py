"""Simulate any rule, stage by stage. Unlike the other engines it can read large tables, and lets a policy stop."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch

from malgpro.controls.rules import Rules
from malgpro.dynamic.stepper import Stepper
from malgpro.dynamic.variates import Curved, Mirrored
from malgpro.engines.base import NOTHING, Engine, Job, Task, unpack
from malgpro.engines.eager import simulate
from malgpro.errors import NumericalError
from malgpro.inspection.faults import check_points
from malgpro.messages import listed
from malgpro.problems.names import names_of
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid
from malgpro.sde.noise import Chunk
from malgpro.sde.system import Paths

_CHUNK_ROWS, _CHUNK_NUMBERS = 1024, 2**25  # Long beside Python's work for a stage, with a noise of moderate size.

Values = Callable[[float, np.ndarray], np.ndarray]  # At a time, of the user's states (n, P).


class Rule(Protocol):
    def controls_at(self, t: float, x: np.ndarray) -> np.ndarray:
        """(k, P)"""

    def stops_at(self, t: float, x: np.ndarray) -> np.ndarray | None:
        """(P,), or None if it never does."""


class Stage(NamedTuple):
    grid: TimeGrid  # Of the steps from one decision to the next.
    x: np.ndarray
    u: np.ndarray  # As it was asked for.
    noise: np.ndarray
    after: np.ndarray  # With the applied control below.
    cost: np.ndarray
    both: tuple[np.ndarray, np.ndarray]  # The last two, followed by those of any other noises.


def stages_of(grid: TimeGrid, period: float | None) -> list[TimeGrid]:
    """`period` is the time between two decisions, if that is not each step."""
    steps = 1 if period is None else round(period / grid.dt)
    return [TimeGrid(steps * grid.dt, steps, start) for start in grid.times[:-1:steps].tolist()]


def guide_of(policy: Rules, stepper: Stepper) -> Values:
    """The policy's own view of the cost to go, at the nearest time that it has one for."""

    def guide(t: float, x: np.ndarray) -> np.ndarray:
        if (stage := round(t / policy.horizon * policy.stages)) < policy.stages:
            return policy.to_go(stage, x)
        return stepper.terminal(stepper.extended(x)) / stepper.discount(t)

    return guide


def walk(
    stepper: Stepper,
    rule: Rule,
    stages: list[TimeGrid],
    chunk: Chunk,
    with_others: Callable[[np.ndarray], np.ndarray] = np.ascontiguousarray,
) -> Iterator[Stage]:
    """No path stops here. `with_others` may append other noises to a stage's, which the same call then tries too."""
    rows, plant, paths = len(chunk.normals), stepper.model.plant_dim, len(chunk.normals) * LANES
    x = np.broadcast_to(chunk.x0, (rows, *chunk.x0.shape[1:])).swapaxes(0, 1).reshape(-1, paths)[:plant].copy()
    noises = chunk.normals.reshape(rows, len(stages), -1, *chunk.normals.shape[2:])
    for index, grid in enumerate(stages):
        u, noise = rule.controls_at(grid.start, x[: stepper.n]), with_others(noises[:, index])
        after, cost = stepper(grid, x, u, noise)
        yield Stage(grid, x, u, noise[:rows], after[:, :paths], cost[:paths], (after, cost))
        x = after[:plant, :paths]


def paths_on(engine: Engine, job: Job, chunk: Chunk) -> Paths:
    return engine.paths(job, chunk) if isinstance(engine, Simulator) else simulate(engine.system, *job[:2], chunk)


class Simulator(Engine):
    """`guide` is a guess at the cost to go in the money of its time. It changes no mean, and takes out much noise.

    With `curved` it takes out more where it can, for up to twice the work. `variates.py` says how.
    """

    def __init__(
        self, stepper: Stepper, rule: Rule, period: float | None, guide: Values | None = None, curved: bool = False
    ) -> None:
        self.estimator, self.system, self.model = stepper.engine.estimator, stepper.engine.system, stepper.model
        self.stepper, self.rule, self.period, self.guide = stepper, rule, period, guide
        self.curved = curved and not self.model.staged and self.model.brownian_dim == 1
        self.name, self.releases_gil = stepper.engine.name, stepper.engine.releases_gil

    def rows_per_chunk(self, steps: int) -> int:
        return max(2, min(_CHUNK_ROWS, _CHUNK_NUMBERS // (steps * self.model.noise_dim * LANES)))

    def prepare(self, job: Job) -> Task:
        return Task(functools.partial(self._run, job.grid))

    def paths(self, job: Job, chunk: Chunk) -> Paths:
        """At the times of decision. A path that has stopped stays where it did."""
        stepper, states, controls = self.stepper, list[np.ndarray](), list[np.ndarray]()
        going = np.ones(len(chunk.normals) * LANES, bool)
        for stage in walk(stepper, self.rule, stages := stages_of(job.grid, self.period), chunk):
            states += [stage.x[: stepper.n]] * (not states)
            if (stops := self._stops(stage)) is not None:
                going = going & ~stops
            states.append(np.where(going, stage.after[: stepper.n], states[-1]))
            controls.append(np.where(going, stage.after[len(stage.x) :], controls[-1] if controls else stage.u))
        x, u = (torch.from_numpy(np.stack(part)).permute(2, 0, 1)[: chunk.paths] for part in (states, controls))
        dt = self.model.tensor(job.grid.dt * job.grid.steps / len(stages))
        increments = self.model.increment(unpack(self.model, len(stages), chunk)[1].permute(2, 0, 1), dt)
        times = job.grid.times[:: job.grid.steps // len(stages)]
        return Paths(times, x, u, increments[: chunk.paths, :, : self.model.increment_dim])

    @np.errstate(all="ignore")
    def _run(self, grid: TimeGrid, chunk: Chunk, *_: object) -> list[np.ndarray]:
        stepper, stages = self.stepper, stages_of(grid, self.period)
        total = np.zeros(len(chunk.normals) * LANES)
        going, guided = np.ones(len(total), bool), self.guide is not None and len(chunk.normals) % 2 == 0
        times = grid.times[:: stages[0].steps]
        weights = self.model.weights.of_step(times, times, torch.ones_like(times)).numpy()
        when, where = np.full(len(total), -1), np.empty((self.model.plant_dim, len(total)))  # Of the paths that stop.
        variate = Curved() if self.curved and stages[0].steps == 1 else Mirrored()
        noises = variate.noises if guided else np.ascontiguousarray
        for index, stage in enumerate(walk(stepper, self.rule, stages, chunk, noises)):
            if (stops := self._stops(stage)) is not None:
                leaving = np.flatnonzero(going & stops)
                when[leaving], where[:, leaving], going[leaving] = index, stage.x[:, leaving], False
                if not going.any():
                    break
            cost = stage.cost * weights[index] if self.model.endless else stage.cost
            if guided:
                cost = cost - weights[index + 1] * variate.surprise(self._guessed(stage), stage.noise)
            np.add(total, cost, out=total, where=going)
            if not np.isfinite(total).all():
                raise self._failure(stage, ~np.isfinite(total))
        else:
            if not self.model.endless:
                np.add(total, stepper.terminal(stage.after[: len(stage.x)]), out=total, where=going)
        if not np.isfinite(total).all():
            raise self._failure(stage, ~np.isfinite(total))
        if not going.all():  # One call serves all the stages, since calling a user's method costs more than a step.
            dates, ended = when[~going], where[:, ~going]
            total[~going] += weights[dates] * stepper.alive(ended) * stepper.payoff(times.numpy()[dates], ended)
            if (bad := ~np.isfinite(total)).any():
                first = when[bad].min()
                raise self._failure(stage._replace(grid=stages[first], x=where), bad & (when == first))
        empty = np.zeros((grid.steps, 0, LANES))
        return [total.reshape(-1, LANES), empty, empty[0], NOTHING, NOTHING]

    def _stops(self, stage: Stage) -> np.ndarray | None:
        return self.rule.stops_at(stage.grid.start, stage.x[: self.stepper.n]) if self.stepper.stopping else None

    def _guessed(self, stage: Stage) -> np.ndarray:
        """(noises, P): the stage's cost and the guide after it."""
        stepper, guide, end = self.stepper, self.guide, stage.grid.start + stage.grid.horizon
        assert guide is not None
        after, cost = stage.both
        values = cost / stepper.discount(end) + stepper.alive(after) * guide(end, after[: stepper.n])
        return np.asarray(values).reshape(-1, len(stage.cost))

    def _failure(self, stage: Stage, bad: np.ndarray) -> NumericalError:
        x, u = (torch.from_numpy(part[:, bad].T) for part in (stage.x[: self.stepper.n], stage.u))
        check_points(self.model, stage.grid.dt, x.new_full((len(x),), stage.grid.start), x, u)
        states, controls = names_of(self.model.original)
        return NumericalError(
            f"{self.model.name} gave NaN or infinity in the step from t={stage.grid.start:.4g}, with "
            f"x=({listed(x[0], states)}) and u=({listed(u[0], controls)}), or at the horizon after it. Keep each "
            "method's argument in its domain, as in torch.sqrt(x.clamp(min=1e-12)), or bound the control."
        )
