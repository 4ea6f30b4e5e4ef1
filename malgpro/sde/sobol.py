"""Scrambled Sobol points in the slowest modes of the Brownian paths, which carry most of their variance."""

import functools

import numpy as np
import torch

from malgpro.sde.generator import LANES

_BITS = 30
_MAX_MODES = 32
_MAX_DIMENSIONS = 256


class SobolModes:
    """One independent scramble (Matoušek's linear scramble and a digital shift) for each lane."""

    def __init__(self, seed: int, stream: int, steps: int, noise_dim: int, points: int) -> None:
        modes = min(steps, _MAX_MODES, max(1, _MAX_DIMENSIONS // noise_dim))
        self.basis = _cosines(steps, modes)
        directions = _directions(modes * noise_dim)[: max(1, (points - 1).bit_length()), :, None]
        words = np.random.default_rng([seed, stream]).integers(0, 2**_BITS, (_BITS + 1, modes * noise_dim, LANES))
        self.shift = words[_BITS]
        self.directions = np.zeros((len(directions), *self.shift.shape), np.int64)
        for bit in range(_BITS - len(directions), _BITS):  # Direction number i has no digit beyond the i-th.
            self.directions ^= (directions >> bit & 1) * (1 << bit | words[bit] & (1 << bit) - 1)

    def impose(self, normals: np.ndarray, first: int) -> None:
        """Give (rows, steps, d, LANES) normals the points from `first` on. They stay exactly standard normal."""
        rows, steps = normals.shape[:2]
        index = np.arange(first, first + rows)
        digits = np.tile(self.shift, (rows, 1, 1))
        for bit, direction in enumerate(self.directions):
            digits[index >> bit & 1 == 1] ^= direction
        wanted = torch.special.ndtri(torch.from_numpy((digits + 0.5) / 2**_BITS)).float()
        # In PyTorch, because NumPy's products start threads of their own.
        flat, basis = torch.from_numpy(normals).view(rows, steps, -1), torch.from_numpy(self.basis).expand(rows, -1, -1)
        flat.baddbmm_(basis.mT, wanted.view(rows, len(self.basis), -1) - basis @ flat)


@functools.lru_cache(maxsize=8)
def _directions(dimensions: int) -> np.ndarray:
    return torch.quasirandom.SobolEngine(dimensions).sobolstate.T.numpy()


@functools.lru_cache(maxsize=8)
def _cosines(steps: int, modes: int) -> np.ndarray:
    """Orthonormal modes of the increments: the end point w_T, then the principal components of the bridge to it."""
    basis = np.cos(np.pi * np.arange(modes)[:, None] * (np.arange(steps) + 0.5) / steps)
    return (basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32)
