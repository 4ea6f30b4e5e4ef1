"""One quadratic programme: the damped model, within the control's set and the linearised constraints on means.

    minimise   g·d + ½ d·B d + Σ price · slack     such that   c + J d ≤ slack   and   point + d is in the set

Riccati's recursion solves it if no constraint binds, and PIQP if one may.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.errors import NumericalError
from malgpro.optimise.lbfgs import Secants
from malgpro.optimise.sqp.metric import Metric
from malgpro.optimise.sqp.sets import Region
from malgpro.optimise.sqp.spaces import Hessian, Sparse

LEAST_DAMPING = 1e-9
_FIRST_SHIFT, _SHIFT_GROWTH = 1e-6, 5.0  # The ridge that makes a model convex is searched for in these steps.
_BINDING = 1e-3  # Of its reach: a constraint this near to zero is one that holds the point.
_ACTIVE = 1e3  # Times that ridge, on what a constraint holds. Curvature there does not move the minimum.
# Times their price, for path constraints that all hold while a terminal one does not. Or a path could leap an obstacle.
_GUARDED = 1e3
FARTHEST = 1e3  # In sizes of the control. It keeps a linear programme bounded.
_PRECISION, _ITERATIONS = 1e-9, 100  # Of PIQP.
_ON_A_BOUND = 1e-7  # In sizes. An interior point method ends just short of it.
_CUTS, _NEARLY_INSIDE = 8, 0.01  # Rounds of cutting planes, and the share of a step that may lie outside a curved set.


class Step(NamedTuple):
    move: Tensor
    multipliers: Tensor
    cost: float  # The change in the objective that the model predicts.
    left: Tensor  # The violations that it predicts.
    gain: float  # The fall of the Lagrangian, which is zero only at a KKT point.
    solved: bool = True  # If not, the step may still be worth trying.


class Programme:
    def __init__(
        self,
        metric: Metric,
        damping: float,
        secants: Secants,
        prices: Tensor,
        shift: float = 0.0,
        radius: float = FARTHEST,
    ) -> None:
        """`shift` is the ridge that the last programme needed to be convex. PIQP keeps a step within `radius` sizes."""
        self.metric, self.model, self.here, self.secants = metric, metric.model, metric.here, secants
        self.space, self.layout, self.prices, self.radius = self.model.space, self.model.layout, prices, radius
        size = float(self.model.variables.values(metric.sizes).max())
        self.region = Region(self.model.variables, metric.point, self.here.gradient, size)
        self.shift = shift / _SHIFT_GROWTH if shift > _FIRST_SHIFT else 0.0
        while (hessian := self._convex(damping)) is None:
            self.shift = max(_FIRST_SHIFT, _SHIFT_GROWTH**2 * self.shift)
        self.hessian, self.stiffness = hessian, 1 + damping + self.shift
        self._solver: _Piqp | None = None

    def solve(self, gradient: Tensor | None = None, means: Tensor | None = None) -> Step:
        """For this estimate's gradient and constraints, or for others."""
        here, layout, region = self.here, self.layout, self.region
        gradient, means = here.gradient if gradient is None else gradient, here.means if means is None else means
        if self._solver is None and not (region.rows or here.multipliers.any()):
            move = -self._inverse(gradient[None])[0]
            inside = (region.low <= move.numpy()).all() and (move.numpy() <= region.high).all()
            inside = inside and (self.radius == FARTHEST or (move.abs() <= self.radius * self.metric.sizes).all())
            if inside and not (left := layout.violations(means + self.model.change(move))).any():
                cost = float(gradient @ move) / 2
                return Step(move, here.multipliers, cost, left, -cost)
        for _ in range(_CUTS):
            self._solver = self._solver or _Piqp(self)
            move, multipliers, cost = self._solver(gradient.numpy(), means.numpy())
            if not region.curved or region.cut(move.numpy()) <= _NEARLY_INSIDE * move.norm():
                break
            self._solver = None
        left = layout.violations(means + self.model.change(move))
        gain = max(0.0, float(multipliers @ means) - cost)
        return Step(move, multipliers, cost, left, gain, self._solver is None or self._solver.solved)

    def shifts(self, step: Step, changes: Tensor) -> Tensor:
        """How each of these changes in the gradient would move the step."""
        if self._solver is None:
            return -self._inverse(changes)
        return torch.stack([self.solve(self.here.gradient + change).move for change in changes]) - step.move

    def _inverse(self, gradients: Tensor) -> Tensor:
        return self.secants.solve(gradients, lambda rows: torch.from_numpy(self.hessian.solve(rows.numpy())))

    def _convex(self, damping: float) -> Hessian | None:
        """It also sets the `weights` of the squares of the active constraints."""
        metric, here, region = self.metric, self.here, self.region
        ridge, self.weights = metric.ridge(damping).numpy(), np.zeros(len(here.means))
        if self.shift:
            held = np.where(here.gradient.numpy() > 0, region.low >= 0, region.high <= 0)
            ridge = ridge + self.shift * (metric.local + metric.uniform).numpy() * (1 + _ACTIVE * held)
            active = (here.multipliers != 0) & (here.means.abs() < _BINDING * metric.reaches)
            active[self.model.measurements.measured] = False
            self.weights = (active * self.shift * _ACTIVE * metric.cost / metric.reaches**2).numpy()
            self.weights[: self.layout.along] /= self.layout.steps
        try:
            return self.space.hessian(ridge, region.blocks, self.weights)
        except np.linalg.LinAlgError:
            if not self.shift < 1 / np.finfo(float).tiny ** 0.5:
                raise NumericalError(
                    "The problem's second derivatives overflow here. Start from another control."
                ) from None
            return None


class _Piqp:
    """The variables are those of the space, two for each secant, and the slacks. All are scaled to be about 1."""

    def __init__(self, programme: Programme) -> None:
        self.programme, metric, space = programme, programme.metric, programme.space
        self.cost = programme.stiffness * metric.cost / len(metric.point) ** 0.5
        # A state that nothing moves has the unit zero, which takes it out of everything else.
        self.units = np.abs(metric.responses).max(0)
        states = np.setdiff1d(np.arange(space.width), space.index)
        if period := getattr(space, "v", None):
            largest = np.zeros(period)
            np.maximum.at(largest, states % period, self.units[states])
            self.units[states] = largest[states % period]
        self.units[space.index] = metric.units.numpy()
        self.states, self.reaches = states, metric.reaches.numpy()
        self.equal = (programme.layout.floors < 0).numpy()
        self.kept = self.equal | (programme.here.means.numpy() > -FARTHEST * self.reaches)
        met = programme.layout.violations(programme.here.means).numpy() < _BINDING * self.reaches
        self.guarded = met & ~self.equal & met[: programme.layout.along].all() & ~met[programme.layout.along :].all()
        self.solver: Any = None

    def __call__(self, gradient: np.ndarray, means: np.ndarray) -> tuple[Tensor, Tensor, float]:
        programme, space, kept = self.programme, self.programme.space, self.kept
        linear = np.zeros(space.width)
        linear[space.index] = gradient
        if len(means):  # The gradient is the Lagrangian's, and the programme will find multipliers of its own.
            linear += (programme.weights * means - programme.here.multipliers.numpy()) @ programme.model.rows
        prices = (programme.prices.numpy() * self.reaches / self.cost * np.where(self.guarded, _GUARDED, 1))[kept]
        extra, limits = 2 * len(programme.secants.steps), -(means / self.reaches)[kept]
        c = np.concatenate([linear * self.units / self.cost, np.zeros(extra), prices, prices[self.equal[kept]]])
        if self.solver is None:
            self._set_up(c, limits)
        else:
            self.solver.update(c=c, **self._sides(limits))
        self.solver.solve()
        result, count = self.solver.result, space.width + extra
        x = np.nan_to_num(result.x[:count])
        cost = self.cost * (c[:count] @ x + x @ (self.quadratic @ x) / 2) + programme.weights @ means**2 / 2

        found, equalities = np.zeros(len(limits)), self.equal[kept]
        found[equalities] = result.y[: equalities.sum()]
        duals, slacks = (part[: (~equalities).sum()] for part in (result.z_u, result.s_u))
        found[~equalities] = np.where(duals > slacks, duals, 0.0)
        multipliers = np.zeros(len(means))
        multipliers[kept] = np.nan_to_num(found) * self.cost / self.reaches[kept]
        sizes = self.units[space.index]
        move = x[space.index] * sizes
        for bound in (programme.region.low, programme.region.high):
            move = np.where(np.abs(move - bound) < _ON_A_BOUND * sizes, bound, move)
        return torch.from_numpy(move), torch.from_numpy(multipliers), float(cost)

    @property
    def solved(self) -> bool:
        info = self.solver.result.info
        return (
            max(info.primal_res, info.dual_res, info.duality_gap_rel) < _PRECISION**0.5
            or info.status.name == "PIQP_SOLVED"
        )

    def _sides(self, limits: np.ndarray) -> dict[str, np.ndarray]:
        equal = self.equal[self.kept]
        sides = {"b": np.concatenate([limits[equal], self.b]), "h_u": np.concatenate([limits[~equal], self.h])}
        return {name: side for name, side in sides.items() if len(side)}

    def _set_up(self, c: np.ndarray, limits: np.ndarray) -> None:
        import piqp
        from scipy import sparse

        programme, space, region = self.programme, self.programme.space, self.programme.region
        units, sizes = sparse.diags(self.units), self.units[space.index]

        def widened(matrix: Sparse, *more: Sparse) -> Sparse:
            matrix = sparse.hstack([matrix, *more], "csr") if more else matrix.tocsr(copy=True)
            matrix.resize(matrix.shape[0], len(c))
            return matrix

        moving = self.units[self.states] > 0
        dynamics = sparse.diags(moving / np.where(moving, self.units[self.states], 1)) @ space.dynamics() @ units
        dynamics += sparse.diags(1.0 * ~moving) @ sparse.eye(space.width, format="csr")[self.states]
        self.quadratic, links = self._with_secants(units @ programme.hessian.matrix() @ units / self.cost)
        equalities, inequalities, self.h = [widened(dynamics), widened(links)], list[Sparse](), np.zeros(0)
        for matrix, low, high in region.rows:
            lengths = abs(matrix) @ sizes
            own = widened(sparse.diags(1 / lengths) @ matrix @ self._selection @ units)
            (equalities if np.array_equal(low, high) else inequalities).append(own)
            self.h = self.h if np.array_equal(low, high) else np.concatenate([self.h, high / lengths])
        self.b = np.zeros(sum(part.shape[0] for part in equalities))
        if count := len(limits):
            equal, slacks = self.equal[self.kept], sparse.eye(count, format="csr")
            rows = (sparse.diags(1 / self.reaches) @ programme.model.rows @ units).tocsr()[self.kept]
            gap = sparse.csr_matrix((count, self.quadratic.shape[0] - space.width))
            rows = widened(rows, gap, -slacks, slacks[:, equal])
            equalities, inequalities = [rows[equal], *equalities], [rows[~equal], *inequalities]

        low, high = np.full(len(c), -np.inf), np.full(len(c), np.inf)
        low[self.quadratic.shape[0] :] = 0
        farthest = programme.radius * programme.metric.sizes.numpy()
        low[space.index], high[space.index] = (
            np.clip(side, -farthest, farthest) / sizes for side in (region.low, region.high)
        )
        hessian = widened(self.quadratic)
        hessian.resize(len(c), len(c))
        given = {"A": sparse.vstack(equalities, "csc")} if len(self.b) + len(limits) else {}
        if inequalities and (matrix := sparse.vstack(inequalities, "csc")).shape[0]:
            given |= {"G": matrix, "h_l": np.full(matrix.shape[0], -np.inf)}
        if "A" in given and not given["A"].shape[0]:
            del given["A"]
        self.solver = piqp.SparseSolver()
        self.solver.settings.max_iter = _ITERATIONS
        self.solver.settings.eps_abs = self.solver.settings.eps_duality_gap_abs = _PRECISION
        self.solver.setup(hessian.tocsc(), c, x_l=low, x_u=high, **given, **self._sides(limits))

    @functools.cached_property
    def _selection(self) -> Sparse:
        from scipy import sparse

        return sparse.eye(self.programme.space.width, format="csr")[self.programme.space.index]

    def _with_secants(self, hessian: Sparse) -> tuple[Sparse, Sparse]:
        """BFGS as a convex programme, and the equations that define β:

        d·B d = min over α of (d − Sα)·B₀(d − Sα) + Σ βᵢ²,   βᵢ √(sᵢ·yᵢ) = yᵢ·(d − Σ_{l>i} α_l s_l).
        """
        from scipy import sparse

        space, (steps, changes) = self.programme.space, (part.numpy() for part in self.programme.secants)
        if not len(steps):
            return hessian, sparse.csr_matrix((0, space.width))
        lengths = np.sqrt((steps * changes).sum(1, keepdims=True) / self.cost)
        steps, changes, count = steps / lengths, changes / lengths / self.cost, len(steps)
        lifted = space.lift(steps) / np.where(self.units > 0, self.units, np.inf)
        bent = hessian @ lifted.T
        blocks = [[hessian, -bent, None], [-bent.T, lifted @ bent, None], [None, None, sparse.eye(count)]]
        own = sparse.csr_matrix(changes * self.units[space.index]) @ self._selection
        links = sparse.hstack([own, -np.triu(changes @ steps.T, 1), -sparse.eye(count)])
        return sparse.bmat([[x if x is None else sparse.coo_matrix(x) for x in row] for row in blocks], "csr"), links
