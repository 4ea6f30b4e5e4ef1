"""A stage's disturbance w, as the noise that the engines take.

Where it can be, w is a function of standard normals, so that antithetic and Sobol sampling serve it too, and a changed
parameter meets the same noise. Any other distribution draws for itself.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

from malgpro.problems.base import Problem
from malgpro.problems.discrete import scenarios_of
from malgpro.problems.scenarios import Part, Scenarios
from malgpro.sde.generator import LANES, draw

PARTS = 3  # Noise is float32, and this many such numbers add up to any float64 exactly.
_EXAMPLES = 64
_PAGE_ROWS = 16  # A distribution draws for this many rows at a time, so that its draws do not depend on the chunks.
_TAIL, _LONGEST_TABLE = 40, 100_000  # A table of counts reaches this many deviations beyond their mean.


class Quantiles(NamedTuple):
    normals: int
    function: Callable[[Tensor], Tensor]  # From (points, normals) to (points, ...).
    smooth: bool = True  # Whether a draw moves smoothly with the distribution's parameters.


class Disturbance:
    def __init__(self, given: Distribution | Scenarios | None) -> None:
        self.scenarios = given if isinstance(given, Scenarios) else None
        self.distribution = given if isinstance(given, Distribution) else None
        self.quantiles = None if self.distribution is None else _quantiles(self.distribution)
        self.normals = 0 if self.quantiles is None else self.quantiles.normals
        self.smooth = self.distribution is None or (self.quantiles is not None and self.quantiles.smooth)
        if self.scenarios is not None:
            chosen = choose(self.scenarios, Part.TRAINING, _EXAMPLES, (0,))
            values = self.scenarios._values(chosen, self.scenarios._horizon)
            index = np.arange(_EXAMPLES)
            examples = torch.from_numpy(values[index % len(values), index % values.shape[1]])
        else:
            examples = (
                torch.zeros(_EXAMPLES, 1) if self.distribution is None else draw(self.distribution, _EXAMPLES, (0,))
            )
        # A zero would hide what it multiplies, so the first example has the fewest.
        self.examples = examples.double()[(examples == 0).sum(1).argsort(stable=True)]
        self.size = examples.shape[1]

    def from_normals(self, normals: np.ndarray) -> np.ndarray:
        """(rows, steps, normals, LANES) to noise."""
        assert self.quantiles is not None
        points = torch.from_numpy(normals).mT.double()
        with torch.no_grad():
            values = self.quantiles.function(points.reshape(-1, self.normals))
        return as_noise(values.double().reshape(*points.shape[:3], self.size).mT)

    def drawn(self, key: tuple[int, int], rows: range, steps: int) -> np.ndarray:
        if self.distribution is None:
            return np.zeros((len(rows), steps, PARTS, LANES), np.float32)
        pages = range(rows.start // _PAGE_ROWS, (rows.stop - 1) // _PAGE_ROWS + 1)
        values = torch.cat([draw(self.distribution, _PAGE_ROWS * steps * LANES, (*key, page, 1)) for page in pages])
        return as_noise(values.view(-1, steps, LANES, self.size)[rows.start % _PAGE_ROWS :][: len(rows)].mT)

    def recorded(self, indices: np.ndarray, steps: int, first: int) -> np.ndarray:
        """Of the scenarios (rows, LANES)."""
        assert self.scenarios is not None
        return as_noise(torch.from_numpy(self.scenarios._values(indices, steps, first)).permute(0, 2, 3, 1))


def first_start(problem: Problem) -> Tensor:
    """One initial state that a path may have."""
    if (scenarios := scenarios_of(problem)) is not None and scenarios._starts is not None:
        return torch.from_numpy(scenarios._starts[0].copy())
    return problem.x0 if isinstance(problem.x0, Tensor) else draw(problem.x0, 1, (0,))[0]


def as_noise(values: Tensor) -> np.ndarray:
    """(..., d, LANES) in float64 to (..., PARTS · d, LANES) in float32."""
    noise = torch.empty(*values.shape[:-2], PARTS, *values.shape[-2:], dtype=torch.float32)
    rest = values.clone(memory_format=torch.contiguous_format)
    for part in noise.unbind(-3):
        rest.sub_(part.copy_(rest))
    return noise.flatten(-3, -2).numpy()


def from_noise(noise: Tensor) -> Tensor:
    """(..., PARTS · d) to w (..., d)."""
    return functools.reduce(torch.add, noise.chunk(PARTS, -1))


def choose(scenarios: Scenarios, part: Part, count: int, key: tuple[int, ...]) -> np.ndarray:
    """Up to `count` different scenarios, in their order. Too few to train on give way to all, to be looked at."""
    indices = scenarios._indices(part)
    if part == Part.TRAINING and len(indices) < LANES:
        return np.arange(max(LANES, min(count, len(scenarios)))) % len(scenarios)
    if count >= len(indices):
        return np.arange(indices.start, indices.stop)
    return indices.start + np.sort(np.random.default_rng(key).choice(len(indices), count, replace=False))


def _quantiles(given: Distribution) -> Quantiles | None:
    """Only for PyTorch's own classes, since a subclass may draw in another way."""
    shape = given.batch_shape + given.event_shape
    if not type(given).__module__.startswith("torch.distributions"):
        return None
    if isinstance(given, distributions.Independent):
        return _quantiles(given.base_dist)
    if isinstance(given, distributions.TransformedDistribution):
        base, transform = _quantiles(given.base_dist), distributions.ComposeTransform(given.transforms)
        return base and base._replace(function=lambda z, inner=base.function: transform(inner(z)))  # type: ignore[misc]
    if isinstance(given, distributions.Normal):
        return Quantiles(shape.numel(), lambda z: given.loc + given.scale * z.view(-1, *shape))
    if isinstance(given, distributions.MultivariateNormal):
        root = given.scale_tril.double()
        return Quantiles(shape.numel(), lambda z: given.loc + (root @ z.view(-1, *shape, 1))[..., 0])
    if given.event_shape:
        return None
    if getattr(given.support, "is_discrete", False):
        return _by_table(given)
    try:
        given.icdf(torch.full(shape, 0.5, dtype=torch.float64))
    except NotImplementedError:
        return None
    return Quantiles(shape.numel(), lambda z: given.icdf(torch.special.ndtr(z).view(-1, *shape)))


def _by_table(given: Distribution) -> Quantiles | None:
    """For counts from 0."""
    shape, support = given.batch_shape, given.support
    if support is constraints.nonnegative_integer:
        largest = (given.mean + _TAIL * (given.stddev + 1)).max()
    else:
        upper = torch.as_tensor(1 if support is constraints.boolean else getattr(support, "upper_bound", torch.inf))
        largest = torch.where(upper.max() == upper.min(), upper.max(), torch.inf)
    if not largest * shape.numel() < _LONGEST_TABLE:
        return None
    counts = torch.arange(int(largest) + 1, dtype=torch.float64).view(-1, *[1] * len(shape)).expand(-1, *shape)
    like = getattr(given, "logits", counts)  # Bernoulli's formula takes only its own dtype.
    masses = given.log_prob(counts.to(like.dtype) if support is constraints.boolean else counts).detach().double().exp()
    levels = masses.reshape(len(counts), -1).cumsum(0).T
    thresholds = torch.special.ndtri(levels[:, :-1] / levels[:, -1:]).contiguous()
    return Quantiles(shape.numel(), lambda z: torch.searchsorted(thresholds, z.T.contiguous()).T.double(), False)
