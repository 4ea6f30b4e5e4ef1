"""The scenarios that malgpro optimises on, so that a peer can be given the same."""

import numpy as np

from malgpro.optimise.objective import Objective


def normals(objective: Objective) -> np.ndarray:
    """(S, N, d) standard normal draws."""
    sample = objective.sample(objective.paths, objective.stream)
    draws = sample.chunk(range(sample.rows)).normals.transpose(0, 3, 1, 2)
    return draws.reshape(-1, *draws.shape[2:]).astype(float)
