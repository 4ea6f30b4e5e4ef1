"""The model's step from many states at once, each with a control and a noise of its own.

It is the step that the other solvers differentiate, on the same engines. The control rides in the state, where a held
policy keeps its decision. Arrays have a column for each point.
"""

import copy
import functools
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.base import Job, Task
from malgpro.engines.guard import checked
from malgpro.engines.selection import choose_engine
from malgpro.errors import InputError
from malgpro.frontend.structure import inspect
from malgpro.problems.base import defines
from malgpro.problems.bounds import limits
from malgpro.problems.sets import Box
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model
from malgpro.sde.noise import Chunk
from malgpro.sde.steps import End, Step
from malgpro.sde.system import System
from malgpro.smoothing.base import Smoothing
from malgpro.solvers.base import Backward, Estimator


class _Driven(System):
    def act(self, coefficients: Tensor, t: Tensor, x: Tensor) -> Tensor:
        model = self.model
        return model.bounded(t, model.observe(x), x[model.plant_dim :])


class _ForwardsOnly(Estimator):
    pathwise = True

    def start(self, end: End) -> tuple[Tensor, ...]:
        return (torch.zeros_like(end.x),)

    def backward(self, step: Step, carry: tuple[Tensor, ...]) -> Backward:
        return Backward(carry, torch.zeros_like(step.cost))


def by_survival(model: Model) -> Model:
    """A path near an absorbing wall is weighed by its chance of surviving, and is not ended at random."""
    if model.events is None or not model.events.absorbing:
        return model
    widths = model.tensor(torch.zeros(len(model.events.walls or ())))
    return model.smoothed(Smoothing(torch.ones(len(model.start), dtype=torch.bool), {}, widths, widths, widths, False))


def at_the_horizon(model: Model, x: Tensor) -> Tensor:
    """What a path gets in the user's state x. With no `terminal_cost`, that is the better of stopping and nothing."""
    if not _ends_by_stopping(model):
        return model.call("terminal_cost", x)
    return model.sign * (model.sign * model.call("stopping_cost", model.tensor(model.horizon), x)).clamp(max=0)


def _ends_by_stopping(model: Model) -> bool:
    return defines(model.problem, "stopping_cost") and not defines(model.problem, "terminal_cost")


class Use(NamedTuple):
    read: bool
    switched_on: bool  # Whether it passes through an operation that may have a kink or a jump.


def use_of(function: Callable[[Tensor], Tensor], argument: Tensor) -> Use:
    """From the function's operations, so it holds at every point. In doubt, the argument is used."""
    try:
        found = inspect("", function, argument=argument)
    except InputError:  # It is detached, which hides what becomes of it.
        return Use(True, True)
    return Use(bool(found.depends_on | found.switches_on), bool(found.switches_on))  # An index shows only as a switch.


class Stepper:
    """A state here is the plant's: the user's, and then any hidden components."""

    def __init__(self, model: Model, grid: TimeGrid, engine: str) -> None:
        """With no end, every step is taken at t = 0, and whoever adds up the costs must weigh them."""
        self.model, self.n, self.k = model.holding(None), len(model.start), model.control_dim
        self.stopping = defines(model.problem, "stopping_cost")
        inner = model.holding(1)
        inner.endless, inner.open_ended = False, True
        estimator = _ForwardsOnly(_Driven(inner))
        self.engine = choose_engine(engine, estimator, grid, announce=False)
        self.engine = checked(self.engine, grid, torch.zeros(grid.steps, self.k), gradient=False)
        self._task = functools.lru_cache(2**13)(self._prepare)

    def __call__(
        self, grid: TimeGrid, x: np.ndarray, u: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Over the steps of `grid`, from x (plant, P) under u (k, P), with noise (rows, steps, d, LANES).

        P is a multiple of LANES, and the points repeat if the noise has more rows than they fill. It gives the last
        states, with the controls that were applied below them, and the signed costs, discounted to the model's start.
        """
        size, rows, own = len(x) + self.k, len(noise), x.shape[1] // LANES
        start = np.empty((rows, size, LANES))
        copies = start.reshape(-1, own, size, LANES)
        copies[:, :, : len(x)] = x.reshape(len(x), own, LANES).swapaxes(0, 1)
        copies[:, :, len(x) :] = u.reshape(self.k, own, LANES).swapaxes(0, 1)
        record = np.empty((grid.steps + 1, 2 * size, rows * LANES))
        task = self._task(grid._replace(start=0.0) if self.model.endless else grid)
        with np.errstate(all="ignore"):
            costs = task.run(Chunk(noise, start, rows * LANES, 0), None, record)[0]
        return record[-1, :size], costs.ravel()

    def discount(self, t: float) -> float:
        """What its costs have been multiplied by, in the step from t."""
        return 1.0 if self.model.endless else max(math.exp(-self.model.discount_rate * t), sys.float_info.min)

    def extended(self, x: np.ndarray) -> np.ndarray:
        """The user's states (n, P), as those of paths that start there."""
        return self.model.extended(torch.from_numpy(x).T).T.numpy()

    def alive(self, x: np.ndarray) -> np.ndarray | float:
        events = self.model.events
        if events is None or not events.absorbing:
            return 1.0
        return events.alive(events.split(torch.from_numpy(x).T))[:, 0].numpy()

    def terminal(self, x: np.ndarray) -> np.ndarray:
        """Signed and discounted."""
        model = self.model
        if _ends_by_stopping(model):
            last = self._over(functools.partial(at_the_horizon, model), x[: self.n])
            return self.alive(x) * model.sign * last * self.discount(model.horizon)
        return self._over(model.terminal_cost, x)

    def payoff(self, t: float | np.ndarray, x: np.ndarray) -> np.ndarray:
        """The signed stopping cost, not discounted, at one time or at one for each point."""
        cost = functools.partial(self.model.call, "stopping_cost")
        if isinstance(t, np.ndarray):
            return self.model.sign * self._over(lambda t, x: cost(t[0], x), t[None], x[: self.n])
        return self.model.sign * self._over(functools.partial(cost, self.model.tensor(t)), x[: self.n])

    @functools.cached_property
    def timed_bounds(self) -> bool:
        model = self.model
        if not model.has_bounds:
            return False
        x = model.tensor(model.start)
        return use_of(lambda t: limits(model.problem, t, x), model.tensor(model.time)).read

    def bounds(self, t: float, x: np.ndarray) -> np.ndarray:
        """The lowest and the highest controls, (2, k, P)."""
        model = self.model
        if model.has_bounds:
            return self._over(functools.partial(limits, model.problem, model.tensor(t)), x[: self.n]).transpose(1, 2, 0)
        box = model.constraint or Box()
        assert isinstance(box, Box)
        return np.array([end.expand(x.shape[1], self.k).T.numpy() for end in (box.low, box.high)])

    def chances(self, grid: TimeGrid, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """That each source of jumps fires in one step, (sources, P)."""
        rate = functools.partial(self.model.call, "jump_rate", self.model.tensor(grid.start))
        return grid.dt * self._over(rate, x[: self.n], u).T

    def with_model(self, model: Model) -> "Stepper":
        """For the same problem over another span."""
        stepper = copy.copy(self)
        stepper.model = model.holding(None)
        return stepper

    def _prepare(self, grid: TimeGrid) -> Task:
        return self.engine.prepare(Job(grid, torch.zeros(grid.steps, self.k, dtype=torch.float64)))

    @torch.no_grad()
    def _over(self, function: object, *arrays: np.ndarray) -> np.ndarray:
        assert callable(function)
        return torch.vmap(function)(*(torch.from_numpy(array).T for array in arrays)).numpy()
