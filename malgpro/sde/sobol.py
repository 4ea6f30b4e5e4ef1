"""Scrambled Sobol points in the slowest modes of the Brownian paths, which carry most of their variance."""

import functools
import itertools

import numpy as np
import torch

from malgpro.sde.generator import LANES, impose

_BITS = 30  # Those of PyTorch's direction numbers.
_MAX_MODES = 32  # For each noise. They carry 99% of a path's variance.
_MAX_DIMENSIONS = 256  # Beyond these, Sobol points are no better than random ones.


class SobolModes:
    """One independent scramble (Matoušek's linear scramble and a digital shift) for each lane."""

    def __init__(self, seed: int, stream: int, steps: int, noise_dim: int, points: int) -> None:
        modes = min(steps, _MAX_MODES, max(1, _MAX_DIMENSIONS // noise_dim))
        self.basis = _cosines(steps, modes)
        directions = _directions(modes * noise_dim)[: max(1, (points - 1).bit_length()), :, None]
        words = np.random.default_rng([seed, stream]).integers(
            0, 2**_BITS, (_BITS + 1, modes * noise_dim, LANES), np.int32
        )
        self.shift = words[_BITS]
        self.directions = np.zeros((len(directions), *self.shift.shape), np.int32)
        for bit in range(_BITS - len(directions), _BITS):  # Direction number i has no digit beyond the i-th.
            self.directions ^= (directions >> bit & 1) * (1 << bit | words[bit] & (1 << bit) - 1)

    def impose(self, normals: np.ndarray, first: int) -> None:
        """Give (rows, steps, d, LANES) normals the points from `first` on. They stay exactly standard normal."""
        # A point's digits are the sum, without carries, of the directions that its index has bits for.
        index = np.arange(first, first + len(normals))
        digits = np.empty((len(index), *self.shift.shape), np.int32)
        digits[0] = functools.reduce(
            np.bitwise_xor, self.directions[first >> np.arange(len(self.directions)) & 1 == 1], self.shift
        )
        digits[1:] = np.bitwise_xor.accumulate(self.directions)[np.log2(index[1:] & -index[1:]).astype(int)]
        for before, point in itertools.pairwise(digits):
            point ^= before
        # In float64, which keeps the tails. It is vectorised, and ndtri is not.
        centred = torch.from_numpy(digits).double().add_(0.5 - 2.0 ** (_BITS - 1)).mul_(2.0 ** (1 - _BITS))
        impose(normals, centred.erfinv_().mul_(2**0.5).float().numpy(), self.basis)


@functools.lru_cache(maxsize=8)
def _directions(dimensions: int) -> np.ndarray:
    return torch.quasirandom.SobolEngine(dimensions).sobolstate.T.int().numpy()


@functools.lru_cache(maxsize=8)
def _cosines(steps: int, modes: int) -> np.ndarray:
    """Orthonormal modes of the increments: the end point w_T, then the principal components of the bridge to it."""
    basis = np.cos(np.pi * np.arange(modes)[:, None] * (np.arange(steps) + 0.5) / steps)
    return (basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32)
