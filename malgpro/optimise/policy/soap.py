"""A direction from noisy gradients: SOAP (Vyas and others), or Adam in a Kronecker-factored eigenbasis.

For a layer, the factors are the covariances of its inputs and of its outputs' adjoints, so this is close to a natural
gradient. Each entry of the direction is of order one at most, whatever the units of the cost.
"""

from typing import Any, ClassVar

import numpy as np
import torch

from malgpro.engines.threads import product

_MOMENTUM = 0.8  # Less than Adam's usual, because the preconditioner leaves little ill-conditioning to ride through.
_MEMORY = 0.95  # Of the second moments. Gradients shrink quickly at first, and a longer memory would hold steps back.
_REFRESH = 10  # Steps between eigendecompositions, after one at each of the first few.
_FIRST_STEPS = 4
_LONGEST_AXIS = 128  # A longer axis is not rotated, since that would take longer than the gradient.
_FLOOR = 1e-6  # Of the largest root mean square. Below it lies rounding, which must not be amplified.


def _arrays(stored: list[Any]) -> list[np.ndarray | None]:
    return [each if each is None else np.asarray(each) for each in stored]


class Soap:
    STATE = ("count", "mean", "square", "factors", "bases")
    RECORDS: ClassVar = {"mean": np.asarray, "square": np.asarray, "factors": _arrays, "bases": _arrays}

    def __init__(self, rotate: bool = True) -> None:
        """Without rotation it is Adam."""
        self.rotate, self.count = rotate, 0
        self.mean = self.square = np.zeros(())  # In the eigenbasis.
        self.factors: list[np.ndarray | None] = []
        self.bases: list[np.ndarray | None] = []

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        if not (self.count or gradient.any()):  # A hidden layer has no gradient until its readout has moved.
            return gradient
        self.count += 1
        if self.rotate:
            self._learn_bases(gradient)
        rotated = _transform(gradient, self.bases)
        self.mean = _MOMENTUM * self.mean + (1 - _MOMENTUM) * rotated
        self.square = _MEMORY * self.square + (1 - _MEMORY) * rotated * rotated
        root = np.sqrt(self.square)
        unbias = (1 - _MEMORY**self.count) ** 0.5 / (1 - _MOMENTUM**self.count)
        direction = self.mean * unbias / (root + (_FLOOR * root.max() or 1.0))
        return _transform(direction, [basis if basis is None else basis.T for basis in self.bases])

    def _learn_bases(self, gradient: np.ndarray) -> None:
        factors: list[np.ndarray | None] = []
        for axis, size in enumerate(gradient.shape):
            if not 1 < size <= _LONGEST_AXIS:
                factors.append(None)
                continue
            rows, before = gradient.swapaxes(0, axis).reshape(size, -1), self.factors[axis] if self.factors else None
            factors.append(product(rows, rows.T) + (0.0 if before is None else _MEMORY * before))
        self.factors = factors
        if self.count <= _FIRST_STEPS or self.count % _REFRESH == 0:
            bases = [factor if factor is None else _eigenvectors(factor) for factor in factors]
            if self.bases:  # Variances carry over to the new basis by the squared cosines.
                pairs = zip(self.bases, bases, strict=True)
                cosines = [None if old is None or new is None else product(old.T, new) for old, new in pairs]
                self.mean = _transform(self.mean, cosines)
                self.square = _transform(self.square, [each if each is None else each * each for each in cosines])
            self.bases = bases


def _eigenvectors(matrix: np.ndarray) -> np.ndarray:
    return torch.linalg.eigh(torch.from_numpy(matrix)).eigenvectors.contiguous().numpy()


def _transform(values: np.ndarray, matrices: list[np.ndarray | None]) -> np.ndarray:
    """Each axis times its matrix. In turn, each is moved from the front to the back."""
    shape = values.shape
    for size, matrix in zip(shape, matrices, strict=False):
        values = values.reshape(size, -1).T
        values = values if matrix is None else product(values, matrix)
    return np.ascontiguousarray(values).reshape(shape)
