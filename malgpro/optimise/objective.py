"""The Lagrangian, its gradient and the constraints on means, estimated on one sample."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.base import Engine, Job, Sums
from malgpro.engines.diagnosis import explain
from malgpro.engines.runner import recorded, run
from malgpro.errors import NumericalError
from malgpro.optimise.constraints import Layout
from malgpro.optimise.settings import Settings
from malgpro.optimise.variables import Variables
from malgpro.problems.risk import Risk
from malgpro.problems.scenarios import Part
from malgpro.sde.generator import LANES
from malgpro.sde.noise import Sample
from malgpro.sde.schemes import RK4

# The weights of a grid and its halving.
PLAIN = (1.0,)
RICHARDSON = (-1.0, 2.0)  # Richardson extrapolation, which cancels a bias of order Δt.
FINEST = (0.0, 1.0)  # The halved grid alone, for when the two disagree too much to extrapolate.
_LINEAR_RANGE = 0.25  # A correction over this share of the objective shows that the bias is not yet linear in Δt.
_ROUNDING = 1e-13  # Of a sum over many paths.
_RK4_COST = 4  # In Euler's steps, which the engines' formula counts: one for each stage.


class Estimate(NamedTuple):
    """Everything is signed so that lower is better. Constraints are flat, as in `Layout`."""

    value: float  # The Lagrangian: objective + multipliers · means. Infinite if anything is not finite.
    objective: float
    finest: float  # The objective on the finest grid, with no extrapolation.
    spread: float  # The standard deviation of one path's cost.
    lanes: Tensor  # Independent replicates of `value`.
    gradient: Tensor
    deviations: Tensor  # (replicates, size). Their squares add up to the variance of `gradient`.
    means: Tensor  # Of the constraints, and likewise their standard errors and their standard deviations.
    errors: Tensor
    spreads: Tensor
    multipliers: Tensor

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value)

    @property
    def noisy(self) -> bool:
        return self.spread > 0 or bool(self.spreads.any())

    @property
    def exploits(self) -> bool:
        """Whether the negative weight of an extrapolation gives an objective that is too good to be real."""
        return self.objective < self.finest and overshoots(self.objective, self.finest, self.spread)


class Objective:
    def __init__(
        self,
        engine: Engine,
        variables: Variables,
        settings: Settings,
        weights: tuple[float, ...] = PLAIN,
        paths: int | None = None,
        stream: int = 0,
    ) -> None:
        """An optimiser that keeps to one sample takes `paths` paths from this `stream`."""
        self.engine, self.variables, self.settings, self.model = engine, variables, settings, engine.model
        self.weights, self.paths, self.stream = weights, paths or settings.batch_size, stream
        self.grids = [variables.grid.refined(level + 1) for level in range(len(weights))]
        self.layout = Layout(self.model, variables.grid.steps)
        engine.rows_per_chunk(self.grids[-1].steps)  # It refuses a grid that is too large.
        self.epsilon = torch.finfo(self.model.dtype).eps

    def on(self, engine: Engine | None = None, variables: Variables | None = None) -> "Objective":
        """The same, with another engine or other variables."""
        parts = engine or self.engine, variables or self.variables
        return Objective(*parts, self.settings, self.weights, self.paths, self.stream)

    @property
    def nanoseconds(self) -> float:
        """The rough cost of one path's gradient."""
        stages = _RK4_COST if isinstance(self.model.scheme, RK4) else 1
        return stages * sum(self.engine.nanoseconds(grid.steps) for grid in self.grids)

    def sample(self, paths: int, stream: int, keep: bool = False, part: Part = Part.TRAINING) -> Sample:
        sampling, seed = self.settings.sampling, self.settings.seed
        return Sample(self.model, self.grids[-1].steps, paths, sampling, seed, stream, keep, part)

    @np.errstate(all="ignore")
    def estimate(
        self, point: Tensor, sample: Sample, multipliers: Tensor | None = None, gradient: bool = True
    ) -> Estimate:
        risk, counts, weights, results = self.model.risk, sample.counts, None, None
        multipliers = torch.zeros_like(self.layout.floors) if multipliers is None else multipliers
        if risk is not None or not gradient:
            results = run(self.engine, sample, self.jobs(point), keep_costs=risk is not None)
            if risk is not None:
                results, weights = _linearise(risk, results, sample)
        derivatives = np.zeros((1, 0))
        if gradient:
            self.engine.estimator.begin(sample.stream)
            backward = run(self.engine, sample, self.jobs(point, True, multipliers), weights)
            results, derivatives = results or backward, self._combine([*map(self.variables.pull_back, backward)])
        assert results is not None

        totals, live = self._combine([sums.costs[0] for sums in results]), counts > 0
        first, second = results[-1].costs.sum(1) / sample.paths
        objective = value = float(totals.sum()) / sample.paths
        means = errors = spreads = multipliers
        if self.layout.count:
            moments = [constraint_sums(sums, self.layout.steps) for sums in results]
            constraints = self._combine([part[0] for part in moments])
            spreads = torch.tensor(_deviation(*moments[-1].sum(2) / sample.paths))
            means = torch.tensor(constraints.sum(1) / sample.paths)
            errors = torch.tensor(deviations(constraints.T, counts)).norm(dim=0) * (spreads > 0)
            value, totals = value + float(multipliers @ means), totals + multipliers.numpy() @ constraints
        mean, lanes = derivatives.sum(0) / sample.paths, torch.from_numpy(totals[live] / counts[live])
        noise = deviations(derivatives, counts) if len(derivatives) == LANES else derivatives[:0]
        return Estimate(
            value if math.isfinite(value + np.square(mean).sum()) else math.inf,
            objective,
            float(first),
            float(_deviation(first, second)) or _faint_spread(lanes, sample.paths),
            lanes,
            torch.from_numpy(mean),
            torch.tensor(noise),
            means,
            errors,
            spreads,
            multipliers,
        )

    def states(self, point: Tensor, sample: Sample, hidden: bool = False) -> Tensor:
        """(N + 1, P, n) on the variables' grid, for a small sample. With `hidden`, the model's own follow."""
        job = Job(self.variables.grid, self.variables.coefficients(point))
        states = recorded(self.engine, sample.chunk(range(sample.rows)), job).states
        return states if hidden else states[..., : len(self.model.start)]

    def explain(self, point: Tensor, sample: Sample) -> NumericalError:
        return explain(self.engine, sample, self.jobs(point, True))

    def jobs(self, point: Tensor, gradient: bool = False, multipliers: Tensor | None = None) -> list[Job]:
        """One for each grid."""
        jobs = []
        for factor, grid in enumerate(self.grids, 1):
            path = terminal = None
            if multipliers is not None and len(multipliers):
                along, terminal = np.split(multipliers.numpy(), [self.layout.along])
                path = np.zeros((grid.steps, self.model.path_count))
                path[factor - 1 :: factor] = along.reshape(grid.steps // factor, -1)
            jobs.append(Job(grid, self.variables.coefficients(point, factor), gradient, path, terminal))
        return jobs

    def _combine(self, parts: list[np.ndarray]) -> np.ndarray:
        return parts[0] if len(parts) == 1 else self.weights[0] * parts[0] + self.weights[1] * parts[1]


def grid_weights(extrapolate: bool) -> tuple[float, ...]:
    return RICHARDSON if extrapolate else PLAIN


def overshoots(extrapolated: float, finest: float, spread: float) -> bool:
    return abs(extrapolated - finest) > _LINEAR_RANGE * (abs(finest) + spread)


def standard_error(replicates: Tensor) -> float:
    return float(replicates.std()) / math.sqrt(len(replicates)) if len(replicates) > 1 else 0.0


def constraint_sums(sums: Sums, steps: int) -> np.ndarray:
    """The lanes' sums of the flat constraints on a grid of `steps` steps, and of their squares: (2, count, LANES)."""
    parts = [sums.terminal.reshape(2, -1, LANES)]
    if sums.path.size:
        factor = len(sums.path) // steps
        path = sums.path[factor - 1 :: factor].reshape(steps, 2, -1, LANES)
        parts.insert(0, path.swapaxes(0, 1).reshape(2, -1, LANES))
    return np.concatenate(parts, 1)


def deviations(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """From sums (groups, ...) over independent groups of paths, terms whose squares add up to the mean's variance."""
    sums, counts = sums[counts > 0], counts[counts > 0].reshape(-1, *[1] * (sums.ndim - 1))
    groups, paths = len(counts), counts.sum()
    return (sums - counts / paths * sums.sum(0)) * (math.sqrt(groups / max(1, groups - 1)) / paths)


def _deviation(mean: np.ndarray, square: np.ndarray) -> np.ndarray:
    """From the first two moments. It is exactly zero if rounding could explain it."""
    variance = square - mean * mean
    return np.sqrt(np.where(variance > _ROUNDING * square, variance, 0.0))


def _faint_spread(lanes: Tensor, paths: int) -> float:
    """Beside a large constant the squares lose a spread that the lanes' means still show."""
    stderr = standard_error(lanes)
    return stderr * math.sqrt(paths) if stderr > _ROUNDING * float(lanes.abs().max()) else 0.0


def _linearise(risk: Risk, results: list[Sums], sample: Sample) -> tuple[list[Sums], list[np.ndarray]]:
    """The sums with φ(C) in place of each path's cost, and the weights φ′(C) and φ″(C) for the engine."""
    summed, weights = [], []
    for sums in results:
        parts = np.zeros((3, sums.costs.size))
        parts[:, : sample.paths] = torch.stack(risk.linearise(torch.tensor(sums.costs.ravel()[: sample.paths]))).numpy()
        values, *slopes = parts.reshape(3, -1, LANES)
        summed.append(sums._replace(costs=np.array([values.sum(0), np.square(values).sum(0)])))
        weights.append(np.stack(slopes, 1))
    return summed, weights
