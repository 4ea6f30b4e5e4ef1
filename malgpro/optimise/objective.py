"""The objective, its gradient and the constraints on means, estimated on one sample."""

import math
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.base import Engine, Job, Sums
from malgpro.engines.diagnosis import explain
from malgpro.engines.runner import run
from malgpro.errors import NumericalError
from malgpro.messages import note
from malgpro.optimise.settings import Settings
from malgpro.optimise.variables import Variables
from malgpro.problems.risk import Risk
from malgpro.sde.generator import LANES
from malgpro.sde.noise import Sample
from malgpro.sde.schemes import RK4

RICHARDSON = (-1.0, 2.0)  # Richardson extrapolation: these weights of a grid and its halving cancel a bias of order Δt.
FINEST = (0.0, 1.0)  # The halved grid alone, for when the two disagree too much to extrapolate.
_LINEAR_RANGE = 0.25  # A correction over this share of the objective shows that the bias is not yet linear in Δt.
_RK4_COST = 4  # In Euler's steps, which the engines' formula counts: one for each stage.
_NONE = torch.zeros(0, dtype=torch.float64)


class Estimate(NamedTuple):
    """Everything is signed so that lower is better. Constraints are flat: (N, m) along the path, then the terminal."""

    value: float  # The objective plus the penalty on the constraints. Infinite if anything is not finite.
    objective: float
    finest: float  # The objective on the finest grid, with no extrapolation.
    spread: float  # The standard deviation of one path's cost.
    lanes: Tensor  # Independent replicates of `value`.
    gradient: Tensor
    deviations: Tensor  # (replicates, size). Their squares add up to the variance of `gradient`.
    means: Tensor  # Of the constraints, and likewise their standard errors and root mean squares.
    errors: Tensor
    sizes: Tensor
    multipliers: Tensor  # Those with which `gradient` was taken.

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value)


class Penalty(Protocol):
    def multipliers(self, means: Tensor) -> Tensor: ...

    def __call__(self, means: Tensor) -> float: ...


class LinearPenalty(NamedTuple):
    """The term λ · E c, which makes an estimate's value the Lagrangian."""

    values: Tensor

    def multipliers(self, means: Tensor) -> Tensor:
        return self.values

    def __call__(self, means: Tensor) -> float:
        return float(self.values @ means)


class Objective:
    """A policy is trained on the grid itself: it could exploit the negative weight of an extrapolation."""

    STATE = ("weights",)

    def __init__(self, engine: Engine, variables: Variables, settings: Settings, split: int = 1) -> None:
        """Each step of the variables' grid is simulated as `split` steps."""
        self.engine, self.variables, self.settings, self.model = engine, variables, settings, engine.model
        # Walls and jumps are of first order under any scheme.
        self.additive = not engine.system.structure["diffusion"].depends_on and self.model.events is None
        self.second_order = self.additive and isinstance(self.model.scheme, RK4)  # No bias of order Δt is left.
        self.weights = grid_weights(settings.extrapolate and variables.policy is None and not self.second_order)
        self.grids = [variables.grid.refined(split * (level + 1)) for level in range(len(self.weights))]
        engine.rows_per_chunk(self.grids[-1].steps)  # It refuses a grid that is too large.
        self.epsilon = torch.finfo(self.model.dtype).eps
        parts, risk = engine.system.structure.values(), self.model.risk
        # Whether a sample's objective may have a kink for every path. Steps across kinks look infinitely curved.
        self.rough = any(part.switches_on or part.roots_of for part in parts) or not (risk is None or risk.smooth)

    @property
    def nanoseconds(self) -> float:
        """The rough cost of one path's gradient."""
        stages = _RK4_COST if isinstance(self.model.scheme, RK4) else 1
        return stages * sum(self.engine.nanoseconds(grid.steps) for grid in self.grids)

    def sample(self, paths: int, stream: int, keep: bool = False) -> Sample:
        return Sample(self.model, self.grids[-1].steps, paths, self.settings.sampling, self.settings.seed, stream, keep)

    @np.errstate(all="ignore")
    def estimate(
        self, point: Tensor, sample: Sample, penalty: Penalty | Tensor | None = None, gradient: bool = True
    ) -> Estimate:
        """`penalty` gives the multipliers from the constraints' means on this sample. A tensor gives fixed ones."""
        risk, counts, weights = self.model.risk, sample.counts, None
        multipliers = penalty if isinstance(penalty, Tensor) else _NONE
        augmented = None if isinstance(penalty, Tensor) else penalty
        results = None
        if risk is not None or augmented is not None or not gradient:
            results = run(self.engine, sample, self._jobs(point), keep_costs=risk is not None)
            if augmented is not None:
                multipliers = augmented.multipliers(torch.tensor(self._constraints(results)[0].sum(1) / sample.paths))
            if risk is not None:
                results, weights = _linearise(risk, results, sample)
        derivatives = np.zeros((1, 0))
        if gradient:
            self.engine.estimator.begin(sample.stream)
            jobs = self._jobs(point, True, multipliers)
            backward = run(self.engine, sample, jobs, weights)
            results, derivatives = results or backward, self._pull_back(backward)
        assert results is not None

        live = counts > 0
        totals = sum(weight * sums.costs[0] for weight, sums in zip(self.weights, results, strict=True))
        first, second = results[-1].costs.sum(1) / sample.paths
        objective = value = float(np.sum(totals)) / sample.paths
        means = errors = sizes = _NONE
        if self.model.has_mean_constraints:
            constraints, squares = self._constraints(results)
            means, sizes = torch.tensor(constraints.sum(1) / sample.paths), torch.tensor(squares / sample.paths).sqrt()
            errors = torch.tensor(deviations(constraints.T, counts)).norm(dim=0)
            if augmented is not None:
                value, totals = value + augmented(means), totals + multipliers.numpy() @ constraints
        mean = derivatives.sum(0) / sample.paths
        noise = deviations(derivatives, counts) if len(derivatives) == LANES else derivatives[:0]
        return Estimate(
            value if math.isfinite(value + mean @ mean + float(means.sum())) else math.inf,
            objective,
            float(first),
            math.sqrt(max(0.0, second - first * first)),
            torch.tensor(np.asarray(totals)[live] / counts[live]),
            torch.tensor(mean),
            torch.tensor(noise),
            means,
            errors,
            sizes,
            multipliers,
        )

    def abandon_extrapolation(self, estimate: Estimate, suspect: bool = False) -> bool:
        """On too coarse a grid a control can exploit the negative weight, and reach an objective that is not real."""
        extrapolated, finest = estimate.objective, estimate.finest
        suspect = suspect or (extrapolated < finest and overshoots(extrapolated, finest, estimate.spread))
        if self.weights != RICHARDSON or not suspect:
            return False
        self.weights = FINEST
        if self.settings.dt is not None:  # Any other grid is about to be replaced.
            note("The time step is too coarse to extrapolate from. Going on with the halved step alone.")
        return True

    def explain(self, point: Tensor, sample: Sample) -> NumericalError:
        return explain(self.engine, sample, self._jobs(point, True))

    def _jobs(self, point: Tensor, gradient: bool = False, multipliers: Tensor = _NONE) -> list[Job]:
        jobs = []
        for factor, grid in enumerate(self.grids, 1):
            path = terminal = None
            if len(multipliers):
                along, terminal = np.split(multipliers.numpy(), [len(multipliers) - self.model.terminal_count])
                path = np.zeros((grid.steps, self.model.path_count))
                path[factor - 1 :: factor] = along.reshape(grid.steps // factor, -1)
            jobs.append(
                Job(
                    grid,
                    self.variables.coefficients(point, grid.steps // self.variables.grid.steps),
                    gradient,
                    path,
                    terminal,
                )
            )
        return jobs

    def _pull_back(self, results: list[Sums]) -> np.ndarray:
        parts = [self.variables.pull_back(sums) for sums in results]
        return parts[0] if len(parts) == 1 else self.weights[0] * parts[0] + self.weights[1] * parts[1]

    def _constraints(self, results: list[Sums]) -> tuple[np.ndarray, np.ndarray]:
        parts = [constraint_sums(sums, self.grids[0].steps) for sums in results]
        total = sum(weight * part[0] for weight, part in zip(self.weights, parts, strict=True))
        return np.asarray(total), parts[-1][1].sum(1)


def grid_weights(extrapolate: bool) -> tuple[float, ...]:
    return RICHARDSON if extrapolate else (1.0,)


def overshoots(extrapolated: float, finest: float, spread: float) -> bool:
    return abs(extrapolated - finest) > _LINEAR_RANGE * (abs(finest) + spread)


def difference_error(one: Estimate, other: Estimate) -> float:
    """The standard error of the difference of two values on one sample."""
    lanes = one.lanes - other.lanes
    return float(lanes.std()) / math.sqrt(len(lanes)) if len(lanes) > 1 else 0.0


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
