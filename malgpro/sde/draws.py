"""The random numbers that a step needs beside its Brownian increment.

A coarse step receives the sum of its k fine steps' draws, divided by √k. So each kind of draw keeps its law under that
sum, and comes out alike on every grid, which Richardson extrapolation needs.

A bridge takes two standard normals. A source of jumps takes (1/Z², z/|Z|) for standard normals Z and z, and fires when
|Z| is small. Lévy's law, that of 1/Z², is stable, and a large sum of it is nearly always one large term. So a coarse
step fires when one of its fine steps does, and with that step's z. One more draw is always 1, and tells a step its k.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.sde.generator import LANES, normals

_OWN_SEED = 2**63  # Added to a seed, which is below it, so that no draw repeats a Brownian one.
_START_STREAM = 2**48  # Likewise for the draw that a path makes once.
_CACHED_NUMBERS = 2**15  # Draws are made in blocks of this size, which stay in the cache.
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples fill the unit interval most evenly.
_SMALLEST, _LARGEST = 1e-12, 1 - 2**-24  # What keeps a normal, and its inverse square, finite in float32.


class Draws(NamedTuple):
    """How many of each kind a step takes."""

    bridges: int
    sources: int

    @property
    def size(self) -> int:
        return 2 * (self.bridges + self.sources) + bool(self.sources)

    def exponentials(self, draws: Tensor) -> Tensor:
        """One standard exponential for each bridge."""
        return (draws[: self.bridges] ** 2 + draws[self.bridges : 2 * self.bridges] ** 2) / 2

    def events(self, draws: Tensor) -> tuple[Tensor, Tensor]:
        """For each source, a uniform number and a standard normal."""
        heavy, marked, root = draws[2 * self.bridges :].split([self.sources, self.sources, 1])
        size = (root**3 / heavy).sqrt()
        return torch.erf(size * math.sqrt(0.5)), marked * size / root


class DrawSample:
    """The draws of `rows` rows of paths.

    If `stratified`, the paths of a lane take one uniform number from each of `rows` equal cells at every step, in an
    order that changes with the step, and neighbouring cells take well-spread sizes. So each step has almost exactly
    its expected number of jumps, while each path on its own is still exactly random.
    """

    def __init__(self, draws: Draws, steps: int, rows: int, seed: int, stream: int, stratified: bool) -> None:
        self.draws, self.steps, self.rows, self.key = draws, steps, rows, (seed + _OWN_SEED, stream)
        self.lattices: Tensor | None = None
        if stratified and draws.sources:
            random, shape = np.random.default_rng(self.key), (steps, draws.sources, LANES)
            strides = random.integers(1, rows + 1, shape)
            while (shared := np.gcd(strides, rows) > 1).any():
                strides[shared] = random.integers(1, rows + 1, shared.sum())
            self.lattices = torch.from_numpy(np.stack([strides / rows, *random.random((2, *shape))]))

    def appended(self, brownian: np.ndarray, rows: range) -> np.ndarray:
        """The normals (rows, steps, d, LANES), followed along d by the draws."""
        d = brownian.shape[2]
        noise = np.empty((len(rows), self.steps, d + self.draws.size, LANES), np.float32)
        block = max(1, _CACHED_NUMBERS // (self.steps * LANES))
        for start in range(0, len(rows), block):
            part = slice(start, start + block)
            parts = torch.from_numpy(brownian[part]), *self._draw(rows[part])
            torch.cat(parts, 2, out=torch.from_numpy(noise[part]))
        return noise

    def uniforms(self, rows: range) -> np.ndarray:
        """One for each path, (rows, LANES)."""
        seed, stream = self.key
        drawn = normals(seed, stream + _START_STREAM, rows.start, len(rows), 1)
        return torch.special.ndtr(torch.from_numpy(drawn[:, 0]).double()).clamp(max=_LARGEST).numpy()

    def _draw(self, rows: range) -> list[Tensor]:
        bridges, sources = self.draws
        parts, count = [], 2 * (bridges + (sources if self.lattices is None else 0))
        if count:
            drawn = torch.from_numpy(normals(*self.key, rows.start, len(rows), self.steps * count))
            parts = list(drawn.view(len(rows), self.steps, count, LANES).tensor_split([2 * bridges], 2))
        if not sources:
            return parts
        trigger, z = parts[1].chunk(2, 2) if self.lattices is None else self._stratified(rows)
        inverse = trigger.abs_().clamp_(min=_SMALLEST).reciprocal_()
        return [*parts[:1], inverse.square(), z.mul_(inverse), torch.ones_like(z[:, :, :1])]

    def _stratified(self, rows: range) -> tuple[Tensor, Tensor]:
        assert self.lattices is not None
        stride, shift, mark_shift = self.lattices
        row = torch.arange(rows.start, rows.stop, dtype=torch.float64)[:, None, None, None]
        uniform = torch.addcmul(shift, row, stride).frac_()
        mark = torch.add(mark_shift, (uniform * self.rows).floor_(), alpha=_GOLDEN).frac_().float().mul_(2).sub_(1)
        trigger, z = (part.clamp_(-_LARGEST, _LARGEST).erfinv_().mul_(math.sqrt(2)) for part in (uniform.float(), mark))
        return trigger, z
