"""Constraints on means, by an augmented Lagrangian around a descent."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.optimise.base import Verdict
from malgpro.optimise.descent import Descent
from malgpro.optimise.sampled import Sampled
from malgpro.optimise.starts import NUDGE, perturbation
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model

_FIRST_STRENGTH = 10  # A typical violation starts out worth this many times the cost of moving the control.
_SPREAD_SHARE = 1e-3  # Of a path's spread, counted in that cost in case the start is already stationary.
_NO_COST = 1e-8  # Stands in for a cost that is zero at the start. Too little is safer, since the penalty can grow.
_PATHWISE_SLACK = 0.1  # In standard errors. Only a pathwise gradient can steer a sample's mean more closely than one.
_MET, _ROUNDING = 0.1, 1e-12  # A residual under this share of the tolerance, or under rounding, adds nothing to it.
_DEFLATED = 1e-3  # The most that a constraint's value at x0 may shrink its size by. It may be small by chance.
_SLOW, _SLOWER, _FUTILE = 0.25, 0.9, 0.99  # Shares of the residual that an update leaves. The first is Powell's.
_STIFFEN = 10  # The penalty's growth after a slow update. It is squared after a slower one.
_MOVED = 0.01  # An update that moves the point by this share is getting somewhere, whatever the residual says,
_RIGID = 1e6  # unless the penalty is already this many times stronger than at first.
_STUCK, _INFEASIBLE = 2, 3  # Futile updates in a row before another start, and after the last before giving up.
_STARTS, _BOLDER = 5, 1.5  # Starts after the first, and how much further out each is than the one before.
_RETENTION = 0.7  # A penalty stiffens a few directions. Steps in the others must not shrink, and pass for convergence.
_MOST_PROBES = 20  # More constraints than this are measured by their sizes alone.
_LONG_DESCENT = 36  # Steps.
_UNEVEN = 100  # A constraint that looks this many times harder to mend than the typical one is on a saddle.
_PATIENCE = 12  # Steps after which λ becomes μ anyway. A curved valley is quicker to follow with good multipliers.
_NONE_FOUND = (
    "No control that meets the constraints on means was found, from any start that was tried. They may be infeasible: "
    "relax them, or widen the set that the control lies in. If they are not, pass a rough solution as `control`."
)


class Constraints(NamedTuple):
    """One tensor for each method that constrains a mean. Those that the problem does not define are empty."""

    path_constraints: Tensor  # (N, m), at the end of each step
    terminal_constraints: Tensor
    terminal_equalities: Tensor


def by_method(model: Model, grid: TimeGrid, multipliers: Tensor) -> Constraints:
    """Path multipliers become rates, so that they do not depend on Δt."""
    counts = [grid.steps * model.path_count, model.inequality_count, model.terminal_count - model.inequality_count]
    path, inequalities, equalities = multipliers.clone().split(counts)
    return Constraints(path.view(grid.steps, model.path_count) / grid.dt, inequalities, equalities)


def floors(model: Model, steps: int) -> Tensor:
    """The lowest multiplier of each flat constraint: 0 for an inequality, −∞ for an equality."""
    lowest = torch.zeros(steps * model.path_count + model.terminal_count, dtype=torch.float64)
    lowest[steps * model.path_count + model.inequality_count :] = -math.inf
    return lowest


class QuadraticPenalty:
    """Σ (μ² − λ²) / 2ρ, where μ = max(floor, λ + ρ c) is the multiplier of the mean c.

    Each ρ is one strength divided by the square of its constraint's size, so the units do not matter.
    """

    STATE = ("values", "sizes", "strength")

    def __init__(self, floors: Tensor, steps: int, path_count: int) -> None:
        self.floors, self.steps, self.along = floors, steps, steps * path_count
        self.values, self.sizes, self.strength = torch.zeros_like(floors), torch.zeros_like(floors), 0.0

    @property
    def units(self) -> Tensor:
        return torch.where(self.sizes > 0, self.sizes, 1.0)

    @property
    def rho(self) -> Tensor:
        rho = self.strength / self.units**2
        rho[: self.along] /= self.steps
        return rho

    def __call__(self, means: Tensor) -> float:
        if self.strength == 0:
            return 0.0
        residuals = self.residuals(means)
        return float((self.values + self.rho * residuals / 2) @ residuals)

    def multipliers(self, means: Tensor) -> Tensor:
        return torch.maximum(self.values + self.rho * means, self.floors)

    def residuals(self, means: Tensor) -> Tensor:
        """(μ − λ) / ρ, without the cancellation. It is zero where feasibility and complementarity hold."""
        return torch.maximum(means, (self.floors - self.values) / self.rho)

    def regridded(self, flat: Tensor, steps: int, share: float = 1.0) -> Tensor:
        """One number for each constraint, on a grid of `steps` steps. Those along the path are scaled by `share`."""
        path = flat[: self.along].view(self.steps, self.along // self.steps)[torch.arange(steps) * self.steps // steps]
        return torch.cat([share * path.flatten(), flat[self.along :]])

    def measure(self, sizes: Tensor) -> None:
        """Take the sizes that are still unknown. A path constraint has one for all times."""
        sizes = sizes.clone()
        if self.along:
            path = sizes[: self.along].view(self.steps, -1)
            path[:] = path.amax(0)
        self.sizes = torch.where(self.sizes > 0, self.sizes, sizes)


class AugmentedLagrangian:
    """It adds the penalty to the function that `descent` minimises, and updates it each time that has been done."""

    STATE = ("solved_at", "residual", "futile", "first_strength", "starts", "nearest", "softened")

    def __init__(self, function: Sampled, descent: Descent) -> None:
        model, steps = function.objective.model, function.objective.variables.grid.steps
        self.function, self.descent = function, descent
        if function.objective.variables.policy is None:
            descent.model.retention = _RETENTION
        self.penalty = function.penalty = QuadraticPenalty(floors(model, steps), steps, model.path_count)
        self.solved_at, self.residual = descent.point, math.inf  # At the last update.
        self.futile, self.first_strength = 0, 0.0
        self.softened = False
        self.starts = 0  # Those after the first.
        self.nearest: tuple[float, Tensor] | None = None  # The least residual that a start has ended with, and where.
        t, x, u = map(model.tensor, (model.time, model.extended(model.start), model.rest))
        with torch.no_grad():
            at_start = torch.cat([model.path_constraints(t, x, u).repeat(steps), model.terminal_constraints(x)])
        self.at_start = at_start.to("cpu", torch.float64).abs().nan_to_num(0.0)

    @property
    def scales(self) -> Tensor:
        """What a violation is measured against. An unstable plant inflates a size, so the value at x0 caps it."""
        units = self.penalty.units
        return torch.where(self.at_start > 0, self.at_start.clamp(_DEFLATED * units, units), units)

    @property
    def unmet(self) -> float:
        """The largest residual, beyond noise and relative to its constraint's size."""
        here, slack = self.descent.here, _PATHWISE_SLACK if self.descent.search.pathwise else 1.0
        excess = self.penalty.residuals(here.means).abs() - slack * here.errors
        return float((excess / self.scales).max().clamp(min=0))

    @property
    def met(self) -> bool:
        return not self.unmet > max(_MET * self.function.objective.settings.aim, _ROUNDING)

    @property
    def noise(self) -> float:
        """The largest relative standard error among the constraints that bind."""
        here = self.descent.here
        return float((here.errors / self.penalty.units * (here.multipliers != 0)).max())

    def begin(self, curvature: Tensor | None, stationary: bool = False) -> None:
        """Switch the penalty on, in proportion to what moving the control costs, whatever constant the cost has."""
        point, here, model = self.descent.point, self.descent.here, self.descent.model
        cost = model.scale * float(here.gradient @ model.precondition(here.gradient)) + _SPREAD_SHARE * here.spread
        if curvature is not None:
            cost += float(curvature.flatten() @ point[: curvature.numel()].square())
        cost, sizes = min(cost, abs(here.value) + here.spread), here.sizes
        if self.function.objective.variables.policy is None and (slopes := self._slopes()) is not None:
            # One that happens to hold at the start has no size. It takes what mending the others would do to it.
            missed = here.means.maximum(self.penalty.floors).abs()
            if len(distances := (missed / slopes)[(slopes > 0) & (missed > 0)]):
                distance = float(distances.max().clamp(max=_UNEVEN * distances.quantile(0.75, interpolation="lower")))
                cost, sizes = max(cost, stationary * distance**2 / 2), sizes.maximum(distance * slopes)
        self.penalty.strength = self.first_strength = _FIRST_STRENGTH * (cost or _NO_COST)
        self.penalty.measure(sizes)
        self.descent.settle(point, self.function.require(point))

    def update(self) -> Verdict | None:
        """λ becomes μ, and the penalty stiffens if the residual is slow to fall."""
        descent, penalty, residual = self.descent, self.penalty, self.unmet
        left, self.residual, penalty.values = residual / self.residual, residual, descent.here.multipliers
        moved = (descent.point - self.solved_at).norm() > _MOVED * descent.point.norm()
        rigid = penalty.strength > _RIGID * self.first_strength
        self.futile = self.futile + 1 if left > _FUTILE and (rigid or not moved) else 0
        penalty.measure(descent.here.sizes)
        if self.futile >= (_STUCK if self.starts < _STARTS else _INFEASIBLE):
            return self._start_again()
        if left > _SLOW:
            penalty.strength *= _STIFFEN**2 if left > _SLOWER else _STIFFEN
            descent.model.forget()
        self._stand(descent.point)
        if left > _SLOWER:  # It may be a saddle.
            descent.leap(NUDGE * perturbation(self.function.objective.variables, descent.point, self.futile))
        return None

    @property
    def futile_descent(self) -> bool:
        """Whether a descent has gone on for long with no gain in feasibility, so that it is not worth finishing."""
        return self.descent.count >= _LONG_DESCENT and not self.met and self.unmet > _SLOWER * self.residual

    def refresh(self) -> None:
        """Before each step."""
        descent = self.descent
        if descent.count % _PATIENCE == _PATIENCE - 1 and not self.met:
            self.penalty.values, descent.count = descent.here.multipliers, descent.count + 1
            descent.settle(descent.point, self.function.require(descent.point))

    def soften(self) -> bool:
        """Once, for a descent that has stalled: the edge of a very stiff penalty is as bad as a kink."""
        gentle = _FIRST_STRENGTH * (abs(self.descent.here.objective) + self.descent.here.spread)
        if self.softened or not self.penalty.strength > _STIFFEN * gentle > 0:
            return False
        self.softened, self.residual, self.penalty.strength = True, math.inf, gentle
        self.descent.model.forget()
        self.descent.model.scale = 1.0
        self._stand(self.descent.point)
        return True

    def _start_again(self) -> Verdict | None:
        """From another point, with a new penalty. The last start is the point that came nearest to feasible."""
        descent, penalty, variables = self.descent, self.penalty, self.function.objective.variables
        if self.starts == _STARTS:
            return Verdict("infeasible", _NONE_FOUND)
        if self.nearest is None or self.residual < self.nearest[0]:
            self.nearest = self.residual, descent.point
        self.starts, self.futile, self.residual = self.starts + 1, 0, math.inf
        if variables.policy is not None:  # Its descent is too expensive to repeat.
            self.starts = _STARTS
        descent.model.forget()
        if self.starts == _STARTS:
            self._stand(self.nearest[1])
            return None
        centre = self.nearest[1] if self.starts % 2 else variables.project(variables.start)
        move = _BOLDER ** (self.starts - 1) * perturbation(variables, centre, self.starts)
        penalty.values, penalty.strength = (
            torch.zeros_like(penalty.values),
            self.first_strength * _STIFFEN ** (self.starts - 1),
        )
        descent.model.scale = 1.0
        self._stand(centre)
        descent.leap(move)
        return None

    def _stand(self, point: Tensor) -> None:
        self.solved_at, self.descent.count, self.descent.failures = point, 0, 0
        self.descent.settle(point, self.function.require(point))

    def _slopes(self) -> Tensor | None:
        """The length of each constraint's gradient, in the descent's metric. Along the path it is that of the mean."""
        penalty, descent, model = self.penalty, self.descent, self.function.objective.model
        groups = torch.cat(
            [
                torch.arange(model.path_count).repeat(penalty.steps),
                model.path_count + torch.arange(model.terminal_count),
            ]
        )
        if (count := model.path_count + model.terminal_count) > _MOST_PROBES:
            return None
        slopes = torch.zeros_like(penalty.values)
        for index in range(count):
            members = groups == index
            change = (
                self.function.probe(descent.point, descent.here.multipliers + members / members.sum()).gradient
                - descent.here.gradient
            )
            slopes[members] = math.sqrt(float(change @ descent.model.precondition(change)))
        return slopes.nan_to_num(0.0, 0.0)

    def carry_over(self) -> None:
        """Start a new sample from this one's multipliers."""
        self.penalty.values, self.residual = self.descent.here.multipliers, math.inf
