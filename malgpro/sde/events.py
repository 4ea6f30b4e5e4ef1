"""A step with jumps and walls: first the jumps, then the scheme's step, with the walls acting on both.

What it must remember between steps is appended to the state, so that engines and solvers treat it like any other step.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from malgpro.problems.base import Problem
from malgpro.problems.boundaries import Absorbing, Reflecting
from malgpro.problems.sets import clip, project
from malgpro.sde.draws import Draws
from malgpro.sde.jumps import Jumped, Scoring, jump
from malgpro.sde.walls import Exits, Walls, fading, quotient
from malgpro.smoothing.base import Smoothing

# A risk measure needs paths that are either absorbed or not. In a fit, the survival probability is rounded at random
# to 0 or 1 except within one of this many cells, which keeps it differentiable and leaves few paths in between.
_CELLS = 8
_BAND = 2  # In widths. A wall's band lies on one side of it, so it is as steep as an indicator of that width.
_MID_STEP = 0.5  # When, on average, a jump happens.


class Dynamics(Protocol):
    """The part of a Model that a step with events needs."""

    problem: Problem
    start: Tensor
    rest: Tensor
    horizon: float
    brownian_dim: int
    path_count: int
    terminal_count: int
    smoothing: Smoothing | None

    def tensor(self, value: object) -> Tensor: ...
    def call(self, method: str, *arguments: Tensor, fixed: Tensor | None = None) -> Tensor: ...
    def diffuse(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, increment: Tensor) -> Tensor: ...
    def loading(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor: ...
    def bounded(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor: ...


class State(NamedTuple):
    """The user's state and the hidden ones. Those that a problem does not need are empty."""

    x: Tensor
    score: Tensor  # Zero, with the derivative of the log-probability of the jumps so far.
    charge: Tensor  # What the last step cost at the walls.
    survival: Tensor  # The probability that no bridge so far has touched an absorbing wall.
    threshold: Tensor  # A uniform number. The path is absorbed when `survival` falls below it.
    stopped: Tensor  # The constraints' values where it was absorbed: along the path, then at the end.


class Events:
    def __init__(self, model: Dynamics, sources: int) -> None:
        self.model, boundary, start = model, model.problem.boundary, model.tensor(model.start)
        self.absorbing, self.controlled_rates = (
            isinstance(boundary, Absorbing),
            bool(model.smoothing and model.smoothing.controlled_rates),
        )
        self.walls = None if boundary is None else Walls(boundary, start)
        self.prices: Tensor | None = None  # Of a unit pushed at each wall.
        if isinstance(boundary, Reflecting) and self.walls is not None:
            self.prices = self.walls.axes.to(start) @ boundary.cost.to(start).expand(len(start))
        self.draws = Draws(0 if self.prices is None else len(self.prices), sources)
        stopped = self.absorbing * (model.path_count + model.terminal_count)
        self.sizes = [
            len(start),
            *map(int, (self.controlled_rates, boundary is not None, *[self.absorbing] * 2)),
            stopped,
        ]
        if self.controlled_rates and model.smoothing is not None:
            self.floor = model.smoothing.floor
            shifted = model.rest + model.rest.new_tensor([[1.0], [-1.0]])
            self.others = model.tensor(project(model.problem.constraint, shifted[:, None], model.horizon)[:, 0])

    def split(self, state: Tensor) -> State:
        """Anything after its own components is left out."""
        own = state if state.shape[-1] == sum(self.sizes) else state[..., : sum(self.sizes)]
        return State(*own.split(self.sizes, -1))

    def extended(self, x: Tensor, threshold: Tensor) -> Tensor:
        """Initial states (..., n), with a uniform number (...) each, as (..., n + hidden)."""
        parts = State(x, *(x.new_zeros(*x.shape[:-1], size) for size in self.sizes[1:]))
        return torch.cat(
            parts._replace(survival=parts.survival + 1, threshold=parts.threshold + threshold[..., None]), -1
        )

    def alive(self, state: State) -> Tensor:
        """The weight (1,) of the path that is not yet absorbed. Its mean over the threshold is `survival`."""
        if self.model.smoothing is None:
            return (state.survival > state.threshold).to(state.x.dtype)
        if self.model.problem.risk is None:
            return state.survival
        return (_CELLS * state.survival - (_CELLS * state.threshold).floor()).clamp(0, 1)

    def observe(self, extended: Tensor) -> Tensor:
        """An absorbed path shows the start, where every method is sure to be defined. Its weight is zero."""
        state = self.split(extended)
        return (
            torch.where(self.alive(state) > 0, state.x, self.model.tensor(self.model.start))
            if self.absorbing
            else state.x
        )

    def cost(self, extended: Tensor, cost: Tensor) -> Tensor:
        """A cost that is paid only by a path that has not been absorbed."""
        return self.alive(self.split(extended))[0] * cost if self.absorbing else cost

    def constraints(self, extended: Tensor, values: Tensor, terminal: bool) -> Tensor:
        """An absorbed path keeps the values that it had at its exit."""
        state, count = self.split(extended), self.model.path_count
        if self.absorbing:
            values = self.alive(state) * values + (state.stopped[count:] if terminal else state.stopped[:count])
        return values * (1 + state.score) if self.controlled_rates else values

    def step(self, t: Tensor, dt: Tensor, extended: Tensor, u: Tensor, noise: Tensor) -> Tensor:
        """`noise` is the Brownian increment, followed by the draws."""
        model, walls, state, x = self.model, self.walls, self.split(extended), self.observe(extended)
        increment, draws = noise.split([model.brownian_dim, self.draws.size])
        jumped, score = self._jump(t, dt, x, u, draws)
        if self.controlled_rates:
            score = score * (self.alive(state) > 0) if self.absorbing else score
            state = state._replace(score=state.score + score)

        def move(start: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            return start, model.diffuse(t, dt, start, u, increment), model.loading(t, dt, start, u)

        if walls is None:
            state = state._replace(x=model.diffuse(t, dt, jumped, u, increment))
        elif self.prices is None:
            state = self._absorb(walls, t, dt, state, u, x, jumped, move)
        else:
            inside, first = walls.push(jumped, walls.distances(jumped))
            _, free, loading = move(inside)
            end, second = walls.push(free, walls.lowest(inside, free, loading, self.draws.exponentials(draws)))
            state = state._replace(x=end, charge=((first + second) @ self.prices)[None])
        return torch.cat([part for part in state if len(part)])

    def _jump(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, draws: Tensor) -> Jumped:
        if not self.draws.sources:
            return Jumped(x, x.new_zeros(()))
        scoring = None
        if self.controlled_rates:
            scoring = Scoring(
                [self.model.bounded(t, x, other) for other in self.others], self.model.horizon, self.floor
            )
        return jump(self.model.call, t, dt, x, u, *self.draws.events(draws), scoring)

    def _absorb(
        self,
        walls: Walls,
        t: Tensor,
        dt: Tensor,
        state: State,
        u: Tensor,
        x: Tensor,
        jumped: Tensor,
        move: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]],
    ) -> State:
        landing, smoothing = walls.distances(jumped), self.model.smoothing
        beyond = (landing.amin() <= 0) & (walls.distances(x).amin() > 0) if self.draws.sources else None
        start, end, loading = move(x if beyond is None else torch.where(beyond, x, jumped))
        exits = walls.exits(start, end, loading)
        if beyond is not None:
            exits = Exits(
                torch.where(beyond, (landing > 0).to(x.dtype), exits.misses),
                torch.where(beyond, _MID_STEP, exits.shares),
                torch.where(beyond, jumped, exits.points),
            )
        misses = exits.misses
        if smoothing is not None and (bands := _BAND * smoothing.widths[: len(walls)]).any():
            misses = misses * fading(walls.distances(x), walls.distances(end).minimum(landing), bands)

        survival = state.survival + 0 * end.sum()  # A path that has left the finite numbers must not pass for absorbed.
        for miss in misses:
            survival = survival * miss
        before, after = self.alive(state), self.alive(state._replace(survival=survival))
        weights = quotient(1 - misses, (1 - misses).sum())
        paid = sum(
            weight * self._at_exit(t, share * dt, x, u, point, axis)
            for weight, share, point, axis in zip(weights, *exits[1:], walls.axes, strict=True)
        )
        charge, stopped = ((before - after) * paid).split([1, len(state.stopped)])
        stop = state.x
        for weight, point in zip(weights, exits.points, strict=True):
            stop = torch.where((before > 0) & (weight >= weights.amax()), point, stop)
        x = torch.where(after > 0, clip(end, walls.low, walls.high), stop) + 0 * survival
        stopped = state.stopped + stopped if len(stopped) else stopped
        return state._replace(x=x, charge=charge, survival=survival, stopped=stopped)

    def _at_exit(self, t: Tensor, elapsed: Tensor, x: Tensor, u: Tensor, point: Tensor, axis: Tensor) -> Tensor:
        """The cost of a step that ends at this point of a wall, followed by the constraints there."""
        call, time = self.model.call, t + elapsed
        parts = [(elapsed * call("running_cost", t, x, u) + call("exit_cost", time, point, fixed=axis))[None]]
        parts.append(call("path_constraints", time, point, u, fixed=axis))
        parts += [call(method, point, fixed=axis) for method in ("terminal_constraints", "terminal_equalities")]
        return torch.cat([part for part in parts if len(part)])
