"""The objective of a given control on fresh paths."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro import checks
from malgpro.controls.conversion import TimeFunction
from malgpro.controls.policies import Policy
from malgpro.dynamic.simulation import paths_on
from malgpro.engines.base import Engine, Job, Sums
from malgpro.engines.diagnosis import explain
from malgpro.engines.runner import run
from malgpro.errors import InputError
from malgpro.optimise.constraints import Layout
from malgpro.optimise.objective import (
    FINEST,
    RICHARDSON,
    Objective,
    constraint_sums,
    deviations,
    grid_weights,
    overshoots,
)
from malgpro.optimise.settings import Settings
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid
from malgpro.sde.noise import Sample
from malgpro.sde.system import Paths

# Four samples give 32 independent lanes, enough for 1.96 standard errors to make a 95% interval.
_SAMPLES = 4
_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_SHOWN_PATHS = 1000  # Enough for a fan chart. Their states are kept at every step.
_FEW_VALUES, _UNSEEN_STEPS = 8, 2  # Costs of few values, as of an indicator, get Agresti and Coull's pseudo-counts.
_PATH_BYTES = 40  # A path's cost on one grid, and the copies that summing it makes.


class Measured(NamedTuple):
    """The Lagrangian and the constraints on means, each with its standard error."""

    value: float
    stderr: float
    means: Tensor
    errors: Tensor


class Difference(NamedTuple):
    value: float
    stderr: float


class Evaluation:
    """What `Trainer.evaluate` returns.

    Attributes:
        objective: The problem's objective, with its risk measure and its sense.
        objective_stderr: Its standard error.
        costs: Each path's total cost, or reward, (P,). With `extrapolate` they are those of the halved time step.
        violation: The largest violation of a constraint on a mean, if the problem has any.

    >>> import malgpro
    >>> problem, trainer = malgpro.problems.BlackScholes(), malgpro.Trainer(dt=0.1)
    >>> best = trainer.evaluate(problem, problem.optimal_control, paths=1024)
    >>> best.costs.shape, best.states.shape
    (torch.Size([1024]), torch.Size([1000, 11, 1]))
    >>> gain = trainer.evaluate(problem, lambda t: 0.0, paths=1024).difference(best)
    >>> gain.value > 3 * gain.stderr
    True
    """

    _coverage = 2.0  # The standard errors in the sampling error.

    def __init__(
        self,
        engine: Engine,
        grid: TimeGrid,
        control: Policy | TimeFunction,
        settings: Settings,
        paths: int,
        stream: int,
        weights: tuple[float, ...],
    ) -> None:
        """`weights` combine the grid and its successive halvings."""
        model, grids = engine.model, [grid.refined(2**level) for level in range(len(weights))]
        self._engine, self._jobs = engine, [Job(level, _coefficients(engine, control, level)) for level in grids]
        self._noise = (
            settings.seed,
            settings.sampling,
            stream,
            paths,
            None if model.endless else grids[-1],
            model.noise_dim,
        )
        self._samples: list[Sample] = []
        self._results: list[list[Sums]] = []
        self._shown, self._given, self._dt = min(paths, _SHOWN_PATHS), weights, grid.dt
        self._extend(paths)

    def _extend(self, paths: int) -> None:
        """Simulate this many more."""
        total = paths + sum(sample.paths for sample in self._samples)
        checks.fits_in_memory(
            f"The cost of each of {total:,} paths", _PATH_BYTES * total * len(self._jobs), "Use fewer paths."
        )
        for sample in self._new_samples(paths):
            results = run(self._engine, sample, self._jobs, keep_costs=True)
            if not all(np.isfinite(part).all() for sums in results for part in sums):
                raise explain(self._engine, sample, self._jobs)
            self._samples.append(sample)
            self._results.append([sums._replace(costs=sums.costs.ravel()[: sample.paths]) for sums in results])
        self._summarise()

    def _new_samples(self, paths: int) -> list[Sample]:
        (seed, sampling, stream, *_), steps = self._noise, self._jobs[-1].grid.steps
        sizes = filter(None, ((paths + _SAMPLES - 1 - index) // _SAMPLES for index in range(_SAMPLES)))
        streams = itertools.count(stream + len(self._samples))
        return [Sample(self._engine.model, steps, size, sampling, seed, next(streams)) for size in sizes]

    def _groups(self) -> np.ndarray:
        """Of each path. The groups' sums are independent."""
        return np.concatenate([LANES * i + np.arange(part.paths) % LANES for i, part in enumerate(self._samples)])

    def _totals(self, weights: tuple[float, ...]) -> np.ndarray:
        """(groups, 1 + constraints), with these weights for the grids."""
        steps = self._jobs[0].grid.steps
        constraints = [
            np.concatenate([constraint_sums(results[level], steps)[0].T for results in self._results])
            for level in range(len(self._costs))
        ]
        return np.tensordot(weights, np.concatenate([self._costs[..., None], constraints], -1), 1)

    def _summarise(self) -> None:
        model, steps, self._weights = self._engine.model, self._jobs[0].grid.steps, self._given
        levels = torch.tensor(np.concatenate([[sums.costs for sums in results] for results in self._results], 1))
        values = levels if model.risk is None else torch.stack([model.risk.linearise(row).value for row in levels])
        means, self._spread = values.mean(1).numpy(), float(levels[-1].std(correction=0))
        if self._given == RICHARDSON and overshoots(means @ self._given, means[-1], self._spread):
            self._weights = FINEST
        groups = self._groups()
        self._counts = np.bincount(groups, minlength=LANES * len(self._samples))
        costs = np.stack([np.bincount(groups, row, len(self._counts)) for row in values.numpy()])
        self._costs = costs  # (grids, groups)
        self._sums = model.sign * np.asarray(self._weights) @ costs

        self.objective, self.objective_stderr = self._mean(self._sums)
        if self._spread > 0 and len(levels[-1, :_SHOWN_PATHS].unique()) <= _FEW_VALUES < len(groups) / LANES:
            # Such a mean moves in steps, and evenly spread groups may all miss the same one.
            step = float(values[-1].max() - values[-1].min()) / len(groups)
            self.objective_stderr = math.hypot(self.objective_stderr, _UNSEEN_STEPS**0.5 * step)
        self.costs = model.sign * levels[-1]
        self._caution = None if model.risk is None else model.risk.caution(levels[-1])
        self.violation, layout = None, Layout(model, steps)
        if layout.count:
            self.violation = float(layout.violations(self._measure(self._weights, 0 * layout.components).means).max())

    def _measure(
        self,
        weights: tuple[float, ...],
        multipliers: Tensor,
        less: "tuple[Evaluation, tuple[float, ...]] | None" = None,
    ) -> Measured:
        """With these weights for the grids, `less` what another evaluation on the same noise has with its own."""
        totals = self._totals(weights) - (less[0]._totals(less[1]) if less else 0)
        means, errors = (
            totals[:, 1:].sum(0) / self._counts.sum(),
            np.linalg.norm(deviations(totals[:, 1:], self._counts), axis=0),
        )
        return Measured(
            *self._mean(totals[:, 0] + totals[:, 1:] @ multipliers.numpy()), torch.tensor(means), torch.tensor(errors)
        )

    @property
    def quantiles(self) -> dict[float, float]:
        """Of `costs`, by level."""
        return dict(zip(_LEVELS, np.quantile(self.costs.numpy(), _LEVELS).tolist(), strict=True))

    @functools.cached_property
    def paths(self) -> Paths:
        """The first paths, up to 1000 of them."""
        parts, missing = [], self._shown
        for sample in self._samples:
            if missing > 0:
                chunk = sample.chunk(range(min(sample.rows, -(-missing // LANES))))
                parts.append(paths_on(self._engine, self._jobs[0], chunk))
                missing -= chunk.paths
        times, *columns = zip(*parts, strict=True)
        return Paths(times[0], *(torch.cat(column)[: self._shown] for column in columns))

    @property
    def times(self) -> Tensor:
        return self.paths.times

    @property
    def states(self) -> Tensor:
        return self.paths.states

    @property
    def controls(self) -> Tensor:
        return self.paths.controls

    def difference(self, other: "Evaluation") -> Difference:
        """This objective minus the other. Their common noise makes its standard error small."""
        if self._noise != other._noise:
            raise InputError("These evaluations used different noise. Make both with one Trainer and one `paths`.")
        return self._mean(self._sums - other._sums)

    def _mean(self, sums: np.ndarray) -> Difference:
        stderr = np.linalg.norm(deviations(sums, self._counts)) if np.count_nonzero(self._counts) > 1 else math.inf
        return Difference(float(sums.sum() / self._counts.sum()), float(stderr))

    def __repr__(self) -> str:
        return f"Evaluation(objective={self.objective:.6g} ± {self.objective_stderr:.2g}, paths={len(self.costs)})"


def evaluate(
    objective: Objective,
    point: Tensor,
    paths: int,
    stream: int,
    weights: tuple[float, ...],
    kind: type[Evaluation] = Evaluation,
) -> Evaluation:
    """Of an optimiser's point, as the control that a fit would return."""
    variables = objective.variables
    variables.coefficients(point)
    control = variables.policy or variables.control(point)
    return kind(objective.engine, variables.grid, control, objective.settings, paths, stream, weights)


def reported_weights(objective: Objective) -> tuple[float, ...]:
    return FINEST if objective.weights == FINEST else grid_weights(objective.settings.extrapolate)


@torch.no_grad()
def _coefficients(engine: Engine, control: Policy | TimeFunction, grid: TimeGrid) -> Tensor:
    return (
        control.coefficients(engine.model.tensor(grid.times[:-1]))
        if isinstance(control, Policy)
        else control(grid.midpoints)
    )
