"""Nodes and weights for the mean over one stage's noise."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch

from malgpro.sde.disturbances import Disturbance, as_noise, from_noise
from malgpro.sde.generator import LANES
from malgpro.sde.model import Model
from malgpro.sde.noise import Sample

_NEGLIGIBLE = 1e-9  # A node's weight.
_OF_A_STEP, _OF_A_STAGE, _OF_A_BRIDGE = 5, 9, 2  # Nodes for each normal or exponential, at the first level.
_MOST_OF_GAUSS = 32  # Nodes. Of any more, most would lie so far out that their weights are negligible.
_MOST_OF_A_BRIDGE = 8  # Rounding spoils a longer rule that is made from moments.
_CUTS = 16  # Thresholds at the first level. One that moves with x or u gives hundreds, and each costs two nodes.
_EVEN_REACH = 4.0  # Deviations that the even cuts cover, about as many as Gauss's nodes do.
_SAMPLED = 64  # Nodes at the first level, where there are too many dimensions for a product rule.
_SCAN, _SCAN_REACH = 2**16, 7.0  # A discrete law's values are found at this many normals, out to this many deviations.
_FINEST = 2**13, 6.0  # Likewise for thresholds. They place one with a chance of 1 in 1,000 to within 0.3% of that.
_FIRES, _QUIET = 1e24, 1e-12  # As 1/Z² in `draws.py`: a source's uniform number is then 0, or 1.


class Quadrature(NamedTuple):
    noise: np.ndarray  # (Q, steps, d), float32
    weights: np.ndarray  # (Q,)
    fired: np.ndarray | None = None  # (sources, Q). Each weight must then be multiplied by the chance of its outcome.


def quadrature(model: Model, steps: int, level: int) -> Quadrature:
    """Each level has about √2 times the nodes in each dimension."""
    growth, most = 2 ** (level / 2), _SAMPLED * 2**level
    late = 2 ** (max(0, level - 2) / 2)  # A short step seldom needs more nodes, so the grid is refined first.
    if (disturbance := model.disturbance) is not None and steps == 1:
        if disturbance.distribution is None:
            return Quadrature(disturbance.drawn((0, 0), range(1), 1)[..., 0], np.ones(1))
        if not disturbance.smooth:
            return _atoms(model, disturbance, 4 * most)
        if (count := _per_axis(_OF_A_STAGE * growth, disturbance.normals, 2 * most)) >= 3:
            z, weights = _product([_hermite(count)] * disturbance.normals)
            return Quadrature(_disturbed(disturbance, z), weights)
    elif steps == 1 and (count := _per_axis(_OF_A_STEP * late, model.brownian_dim, most)) >= 2:
        return _of_a_step(model, count, min(round(_OF_A_BRIDGE * late), _MOST_OF_A_BRIDGE))
    sample = Sample(model, steps, 2 * most, "sobol", 0, 0)
    noise = np.moveaxis(sample.chunk(range(sample.rows)).normals, -1, 1).reshape(sample.paths, steps, -1)
    return Quadrature(noise, np.full(len(noise), 1 / len(noise)))


def _per_axis(wanted: float, dimensions: int, most: int) -> int:
    return min(round(wanted), int(most ** (1 / dimensions) + 1e-9))


def _of_a_step(model: Model, count: int, of_a_bridge: int) -> Quadrature:
    bridges, sources = (0, 0) if model.events is None else model.events.draws
    z, weights = _product([_hermite(count)] * model.brownian_dim + [_rayleigh(of_a_bridge)] * bridges)
    z = np.pad(z, ((0, 0), (0, bridges)))
    if not sources:
        return Quadrature(z[:, None].astype(np.float32), weights)
    parts = []
    for fired in map(np.array, itertools.product((False, True), repeat=sources)):
        marks, masses = _product([_hermite(count if fires else 1) for fires in fired])
        heavy = np.where(fired, _FIRES, _QUIET)
        draws = np.column_stack([np.tile(heavy, (len(marks), 1)), marks * np.sqrt(heavy), np.ones(len(marks))])
        noise = np.hstack([z.repeat(len(draws), 0), np.tile(draws, (len(z), 1))])
        parts.append((noise, np.outer(weights, masses).ravel(), np.tile(fired, (len(noise), 1))))
    noise, weights, fired = map(np.concatenate, zip(*parts, strict=True))
    return Quadrature(noise[:, None].astype(np.float32), weights, fired.T)


def _atoms(model: Model, disturbance: Disturbance, most: int) -> Quadrature:
    """Each value with its probability if they are few, and otherwise an even selection of them."""
    if 0 < disturbance.normals <= 2:
        z, weights = _product(
            [_strata(int(_SCAN ** (1 / disturbance.normals)), _SCAN_REACH)] * disturbance.normals, 0.0
        )
        noise = _disturbed(disturbance, z)[:, 0]
    else:
        sample = Sample(model, 1, _SCAN, "sobol", 0, 0)
        noise = np.moveaxis(sample.chunk(range(sample.rows)).normals, -1, 1).reshape(sample.paths, -1)
        weights = np.ones(len(noise))
    values, inverse = np.unique(from_noise(torch.from_numpy(noise).double()).numpy(), axis=0, return_inverse=True)
    weights = np.bincount(inverse.ravel(), weights) / weights.sum()
    values, weights = values[weights > _NEGLIGIBLE], weights[weights > _NEGLIGIBLE]
    if len(values) > most:
        offsets = 0.5 if values.shape[1] == 1 else np.random.default_rng(0).random(most)
        chosen = np.searchsorted(weights.cumsum()[:-1], (np.arange(most) + offsets) / most * weights.sum())
        chosen, weights = np.unique(chosen, return_counts=True)
        values = values[chosen]
    return Quadrature(as_noise(torch.from_numpy(values)[..., None])[:, None, :, 0], weights / weights.sum())


def _disturbed(disturbance: Disturbance, z: np.ndarray) -> np.ndarray:
    return disturbance.from_normals(z[:, None, :, None])[..., 0]


def finest(model: Model) -> Quadrature | None:
    """For a continuous disturbance of one dimension: a rule that resolves even a rare threshold."""
    disturbance = model.disturbance
    if disturbance is None or not disturbance.smooth or disturbance.normals != 1:
        return None
    z, weights = _strata(*_FINEST)
    return Quadrature(_disturbed(disturbance, z[:, None]), weights)


def cut_at(model: Model, thresholds: np.ndarray, level: int) -> Quadrature:
    """The `finest` rule in pieces, each with two nodes that keep its probability, its mean and its variance.

    It is cut after the nodes `thresholds`, or an even selection of many, and also evenly for whatever else w does.
    """
    assert model.disturbance is not None
    (z, weights), growth = _strata(*_FINEST), 2 ** (level / 2)
    if len(np.unique(thresholds)) > (most := round(_CUTS * growth)):
        thresholds = np.quantile(thresholds, np.linspace(0, 1, most), method="nearest")
    even = np.searchsorted(z, np.linspace(-_EVEN_REACH, _EVEN_REACH, round(_OF_A_STAGE * growth)))
    firsts = np.unique(np.concatenate([[0], even, thresholds + 1]))
    mass, first, second = (np.add.reduceat(weights * z**power, firsts) for power in range(3))
    mean = first / mass
    deviation = np.sqrt((second / mass - mean**2).clip(0))
    nodes = (mean + np.outer([-1, 1], deviation)).clip(z[firsts], z[np.append(firsts[1:], len(z)) - 1])
    return Quadrature(_disturbed(model.disturbance, nodes.T.reshape(-1, 1)), mass.repeat(2) / (2 * mass.sum()))


def _strata(count: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    edges = torch.linspace(-reach, reach, count + 1, dtype=torch.float64)
    return ((edges[1:] + edges[:-1]) / 2).numpy(), torch.special.ndtr(edges).diff().numpy()


def _hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """An integrand that needs very many nodes is not smooth, and is better served by strata."""
    if count > _MOST_OF_GAUSS:
        return _strata(2 * count, _SCAN_REACH - 2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / math.sqrt(2 * math.pi)


def _rayleigh(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule for r = √(2E), from its moments. At a wall a bridge's minimum is linear in r, and singular in E."""
    moments = np.array([2 ** (power / 2) * math.gamma(1 + power / 2) for power in range(2 * count)])
    powers = np.add.outer(np.arange(count), np.arange(count))
    inverse = np.linalg.inv(np.linalg.cholesky(moments[powers]))
    nodes, vectors = np.linalg.eigh(inverse @ moments[powers + 1] @ inverse.T)
    return nodes, vectors[0] ** 2


def _product(rules: list[tuple[np.ndarray, np.ndarray]], least: float = _NEGLIGIBLE) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = (
        np.stack(np.meshgrid(*parts, indexing="ij"), -1).reshape(-1, len(rules)) for parts in zip(*rules, strict=True)
    )
    kept = weights.prod(1) > least
    return nodes[kept], weights[kept].prod(1) / weights[kept].prod(1).sum()


def tiled(quadrature: Quadrature, rows: int) -> np.ndarray:
    """The noise for `rows` rows of points under each node in turn, as (Q · rows, steps, d, LANES)."""
    return (
        np.broadcast_to(
            quadrature.noise[:, None, ..., None], (len(quadrature.noise), rows, *quadrature.noise.shape[1:], LANES)
        )
        .reshape(-1, *quadrature.noise.shape[1:], LANES)
        .copy()
    )
