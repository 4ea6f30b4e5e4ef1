"""A task's time step in CasADi, and the simulation that judges both sides' controls."""

from typing import NamedTuple

import casadi
import numpy as np

from experiments.bench.equations import Array
from experiments.bench.tasks import Task


class Score(NamedTuple):
    cost: float
    violation: float | None  # The largest excess over a limit, or miss of the goal.


class Grid:
    """Equal steps for S scenarios at once: RK4 without noise, or else Euler and the trapezoid rule, as in malgpro.

    `normals` is (S, N, n). A state is a column of n blocks of S numbers, so that each operation is a loop over the
    scenarios. `step` maps (x, u, shock) to the next state and the mean cost, and `limits` maps x to their means.
    """

    def __init__(self, task: Task, steps: int, normals: np.ndarray | None = None) -> None:
        self.task, self.steps, self.dt = task, steps, task.horizon / steps
        self.normals, self.count = normals, 1 if normals is None else len(normals)
        noise = np.zeros((0, steps)) if normals is None else normals.transpose(2, 0, 1).reshape(-1, steps)
        self.shocks = casadi.DM(task.sigma * self.dt**0.5 * noise)
        symbol: Array = casadi.SX.sym if self.count == 1 else casadi.MX.sym
        x, u, shock = symbol("x", len(task.x0) * self.count), symbol("u", len(task.low)), symbol("shock", len(noise))
        outputs = self._rk4(x, u) if normals is None else self._euler(x, u, shock)
        self.step = casadi.Function("step", [x, u, shock], outputs, {"cse": True})
        limits = task.limits(casadi.vertsplit(x, self.count)) if task.limits else []
        self.limits = casadi.Function("limits", [x], [casadi.vertcat(x[:0, 0], *map(self._mean, limits))])

    def outcome(self) -> casadi.Function:
        """From the start (n,), the controls (k, N) and the shocks to the mean cost, limits and miss of the goal."""
        start, shocks = casadi.MX.sym("start", len(self.task.x0)), casadi.MX.sym("shocks", *self.shocks.shape)
        u = casadi.MX.sym("u", len(self.task.low), self.steps)
        states, costs = self.step.mapaccum(self.steps)(self.spread(start), u, shocks)
        limits = casadi.vec(self.limits.map(self.steps)(states))
        return casadi.Function("outcome", [start, u, shocks], [casadi.sum2(costs), limits, self.miss(states[:, -1])])

    def spread(self, x: Array) -> Array:
        """The same state (n,) in every scenario."""
        return casadi.vec(casadi.repmat(x.T, self.count, 1))

    def miss(self, last: Array) -> Array:
        """The mean final state less the goal. It is empty without one."""
        means = casadi.vertcat(*map(self._mean, casadi.vertsplit(last, self.count)))
        return means - casadi.DM(self.task.goal) if self.task.goal else casadi.DM(0, 1)

    def score(self, values: np.ndarray) -> Score:
        """Of the control `values` (M, k), which is constant on M equal pieces. M must divide N."""
        cost, limits, miss = self.outcome()(self.task.x0, values.repeat(self.steps // len(values), 0).T, self.shocks)
        excess = np.append(limits.full(), np.abs(miss.full()))
        return Score(float(cost), float(excess.max(initial=0)) if excess.size else None)

    def _mean(self, values: Array) -> Array:
        return casadi.sum1(values) / values.numel()

    def _rates(self, x: Array, u: Array) -> tuple[Array, Array]:
        drift, cost = self.task.rates(casadi.vertsplit(x, self.count), u, casadi)
        return casadi.vertcat(*drift), self._mean(cost)

    def _euler(self, x: Array, u: Array, shock: Array) -> list[Array]:
        drift, cost = self._rates(x, u)
        after = x + self.dt * drift + shock
        return [after, self.dt / 2 * (cost + self._rates(after, u)[1])]

    def _rk4(self, x: Array, u: Array) -> list[Array]:
        after, drift, total = x, 0 * x, 0 * u[0]
        for reach, weight in zip((0, 0.5, 0.5, 1), (1, 2, 2, 1), strict=True):
            drift, cost = self._rates(x + reach * self.dt * drift, u)
            after, total = after + weight * self.dt / 6 * drift, total + weight * self.dt / 6 * cost
        return [after, total]
