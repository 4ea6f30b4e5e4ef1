"""Dynamic programming by regression on simulated or recorded paths (Longstaff and Schwartz).

Each candidate control is tried from each path's state, with that path's own noise. What it costs, with the next stage's
fitted value, is regressed on the state. With no control the paths themselves give the cost to go.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from malgpro.controls.regressed import Features, Fit, RegressedPolicy
from malgpro.controls.rules import Rules
from malgpro.dynamic.exploration import Kinds, Setting
from malgpro.dynamic.search import refuse_combinations
from malgpro.dynamic.simulation import Stage
from malgpro.errors import NumericalError
from malgpro.problems.sets import Box

_FEATURES, _PATHS_A_FEATURE = 24, 30  # The most products at the first level, and the independent paths that each needs.
_HIGHEST_DEGREE = 5
_LEVELS = (0, 9, 5, 4)  # Of each continuous control, by how many there are.
_RIDGE = 1e-8
_BLOCK = 4096


def features_for(inputs: int, independent: int, level: int, stopping: bool) -> Features:
    most = min(_FEATURES * 2**level, independent / _PATHS_A_FEATURE)
    degrees = [
        degree for degree in range(2, min(_HIGHEST_DEGREE, 2 + level) + 1) if math.comb(inputs + degree, degree) <= most
    ]
    hinges = min(2 + level, int(independent / _PATHS_A_FEATURE / inputs))
    return Features(max(degrees, default=1), hinges, stopping)


@np.errstate(all="ignore")
def regress(setting: Setting, stages: list[Stage], features: Features, levels: list[np.ndarray]) -> RegressedPolicy:
    stepper, model, n = setting.stepper, setting.stepper.model, setting.stepper.n
    candidates = np.array(list(itertools.product(*levels))).T.reshape(stepper.k, -1 if levels else 1)
    discount, fits, values = math.exp(-model.discount_rate * stages[0].grid.horizon), list[Fit](), list[Fit]()

    def inputs(t: float, x: np.ndarray) -> Tensor:
        return torch.from_numpy(np.vstack([x[:n], stepper.payoff(t, x)]) if stepper.stopping else x[:n]).T

    def later(t: float, x: np.ndarray) -> np.ndarray:
        if values:
            return stepper.alive(x) * values[-1].to_go(features, inputs(t, x))
        return stepper.terminal(x) / stepper.discount(model.horizon)

    realised = later(model.horizon, stages[-1].after[: model.plant_dim]) if not stepper.k else None
    for stage in reversed(stages):
        t, x, given = stage.grid.start, stepper.extended(stage.x[:n]), inputs(stage.grid.start, stage.x)
        weights, scale = np.broadcast_to(stepper.alive(stage.x), x.shape[1]), stepper.discount(t)
        if realised is not None:
            targets = ((stage.cost / scale + discount * realised) / weights)[None]
        else:
            outcomes = (stepper(stage.grid, x, np.repeat(u[:, None], x.shape[1], 1), stage.noise) for u in candidates.T)
            end = t + stage.grid.horizon
            targets = np.array([cost / scale + discount * later(end, after[: len(x)]) for after, cost in outcomes])
        own = given[:, -1].numpy() if stepper.stopping else 0.0
        regression = _Regression(features, given, targets - own, weights)
        fits.append(fit := regression.fit(regression.targets))
        costs, best = fit(features, given).min(1)
        values.append(regression.fit(regression.targets.gather(1, best[regression.used, None])) if stepper.k else fit)
        if realised is not None:
            realised = np.nan_to_num(
                weights * np.where(costs.numpy() > 0, own, targets[0]) if stepper.stopping else weights * targets[0]
            )

    assert model.constraint is None or isinstance(model.constraint, Box)
    ladders = list(map(torch.from_numpy, levels))
    return RegressedPolicy(model.constraint, model.horizon, ladders, features, fits[::-1], values[::-1])


def levels_of(setting: Setting, stages: list[Stage], kinds: Kinds, last: Rules | None) -> list[np.ndarray]:
    """Over what the bounds allow anywhere. A continuous control narrows to what the `last` policy used."""
    ends = []
    for stage in stages[:: -(-len(stages) // 16)]:
        ranges = setting.ranges(stage.grid.start, stage.x[:, np.isfinite(stage.x).all(0)][:, :256])
        ends.append(np.where(ranges.whole[:, None], ranges.whole_range(), ranges.closed(2 * ranges.sizes)))
    lows, highs = np.concatenate(ends, 2)
    lows, highs, count = lows.min(1), highs.max(1), _LEVELS[int((~ranges.whole).sum())]
    if isinstance(last, RegressedPolicy) and last.levels:
        used = np.concatenate([stage.u[:, kinds.faithful] for stage in stages], 1)
        spacings = np.where(ranges.whole, np.inf, [float(levels.diff()[:1].sum()) for levels in last.levels])
        lows, highs = np.maximum(lows, np.nanmin(used, 1) - spacings), np.minimum(highs, np.nanmax(used, 1) + spacings)
    refuse_combinations((highs - lows + 1)[ranges.whole].prod())
    return [
        np.arange(low, high + 1) if whole else np.linspace(low, high, count)
        for low, high, whole in zip(lows, highs, ranges.whole, strict=True)
    ]


class _Regression:
    """Weighted least squares on the paths whose inputs are finite. A control that fails counts as the worst."""

    def __init__(self, features: Features, inputs: Tensor, targets: np.ndarray, weights: np.ndarray) -> None:
        usable = np.isfinite(targets)
        self.used = torch.from_numpy(usable.any(0) & (weights > 0)) & inputs.isfinite().all(1)
        if not self.used.any():
            raise NumericalError("Every path gave NaN or infinity. Keep each method's argument in its domain.")
        worst = np.where(usable, targets, -np.inf).max(0) + np.ptp(targets[usable]) * ~usable.all()
        self.targets = torch.from_numpy(np.where(usable, targets, worst)).T[self.used]
        inputs, roots = inputs[self.used], torch.from_numpy(np.sqrt(weights))[self.used, None]
        centre, spread = inputs.mean(0), inputs.std(0).nan_to_num(0.0)
        inverse = torch.where(spread > 1e-9 * centre.abs(), 1 / spread, 0.0)
        z = (inputs - centre) * inverse
        self.frame, self.roots = (centre, inverse, torch.stack(z.aminmax(dim=0))), roots
        self.blocks = [
            features(part, self.frame[2]) * root
            for part, root in zip(z.split(_BLOCK), roots.split(_BLOCK), strict=True)
        ]
        gram = torch.stack([block.T @ block for block in self.blocks]).sum(0)
        ridge = _RIDGE * gram.diagonal().clamp(min=gram[0, 0])
        self.factor = torch.linalg.cholesky(gram + ridge.diag())

    def fit(self, targets: Tensor) -> Fit:
        """(used paths, outputs). Their mean is taken out first, so that the ridge does not shrink it."""
        mean = targets.mean(0)
        parts = zip(self.blocks, ((targets - mean) * self.roots).split(_BLOCK), strict=True)
        weights = torch.cholesky_solve(torch.stack([block.T @ part for block, part in parts]).sum(0), self.factor)
        weights[0] += mean
        return Fit(*self.frame, weights)
