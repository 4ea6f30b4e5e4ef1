"""Check that every contestant computes the same gradient."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import malgpro
from experiments.bench.timing import plain_trainer, some_control

_ROUNDING = 1e-9
_STANDARD_ERRORS = 5.0
_BATCHES = 100


class _Recorder(malgpro.Solver):
    """Hands the noise of each chunk of paths to a function."""

    def __init__(self, receive: Callable[[Tensor], None]) -> None:
        self._receive = receive

    def gradient(self, problem: malgpro.Problem, paths: malgpro.Paths) -> Tensor:
        self._receive(paths.increments / paths.times[1].sqrt())
        return torch.zeros_like(paths.controls)


def first_noise(problem: malgpro.Problem, paths: int) -> Tensor:
    """The standard normals (N, d, P) of a new plain trainer's first gradient. They were drawn in float32."""
    chunks: list[Tensor] = []
    plain_trainer(paths, "torch", _Recorder(lambda chunk: chunks.append(chunk))).gradient(
        problem, some_control(problem)
    )
    return torch.cat(chunks)[:paths].permute(1, 2, 0).float().contiguous()


def on_same_noise(name: str, ours: Tensor, theirs: object) -> float:
    """The largest difference between two pathwise gradients, relative to the largest entry."""
    difference = float(np.abs(ours.numpy() - np.asarray(theirs)).max() / ours.abs().max())
    if not difference <= _ROUNDING:
        raise RuntimeError(f"{name} differs from our gradient by {difference:.3g} on the same noise.")
    return difference


def in_the_mean(name: str, ours: Callable[[], object], theirs: Callable[[], object]) -> float:
    """The largest difference between two estimators, in standard errors, over each component and quarter of [0, T]."""
    samples = [np.array([np.asarray(call()) for _ in range(_BATCHES)]) for call in (ours, theirs)]
    left, right = (sample.reshape(_BATCHES, 4, -1, sample.shape[2]).mean(2) for sample in samples)
    stderr = np.sqrt(left.var(0, ddof=1) + right.var(0, ddof=1)) / math.sqrt(_BATCHES)
    score = float((np.abs(left.mean(0) - right.mean(0)) / stderr).max())
    if not score <= _STANDARD_ERRORS:
        raise RuntimeError(f"{name} differs from our gradient by {score:.1f} standard errors.")
    return score
