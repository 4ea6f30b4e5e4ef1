"""Control variates for one step. g is its cost with a guess at the cost to go after it, as a function of the noise.

Each names the `noises` (rows, steps, d, LANES) at which it needs g, the path's own first. From those values
(noises, P) it makes a `surprise` that follows g, and whose mean is zero however poor the guess is.
"""

import math

import numpy as np

_PROBES = math.sqrt(3) * np.array([-1.0, 0.0, 1.0])  # Gauss's three nodes.


class Mirrored:
    """½ (g(w) − g(w′)), with the noise w′ of the neighbouring row. For antithetic rows that is the odd part of g."""

    def noises(self, own: np.ndarray) -> np.ndarray:
        return np.concatenate([own, own[np.arange(len(own)) ^ 1]])

    def surprise(self, values: np.ndarray, own: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values[1]), (values[0] - values[1]) / 2, 0.0)


class Curved(Mirrored):
    """For one Brownian normal z it adds c (z² − 1), most of the even part. c comes from fixed values of z."""

    def noises(self, own: np.ndarray) -> np.ndarray:
        noises = np.empty((2 + len(_PROBES), *own.shape), own.dtype)
        noises[:] = own
        noises[1] = noises[0, np.arange(len(own)) ^ 1]
        noises[2:, :, :, 0] = _PROBES[:, None, None, None] / math.sqrt(own.shape[1])
        return noises.reshape(-1, *own.shape[1:])

    def surprise(self, values: np.ndarray, own: np.ndarray) -> np.ndarray:
        squares = own[:, :, 0].sum(1, dtype=np.float64).ravel() ** 2 / own.shape[1]  # A step may span finer ones.
        even = (values[2] - 2 * values[3] + values[4]) * ((squares - 1) / 6)
        return super().surprise(values, own) + np.where(np.isfinite(even), even, 0.0)
