"""A direction from noisy gradients: SOAP (Vyas and others), or Adam in a Kronecker-factored eigenbasis.

For a layer, the factors are the covariances of its inputs and of its outputs' adjoints, so this is close to a natural
gradient. Each entry of the direction is of order one at most, whatever the units of the cost.
"""

import torch
from torch import Tensor

_MOMENTUM = 0.8  # Less than Adam's usual, because the preconditioner leaves little ill-conditioning to ride through.
_MEMORY = 0.95  # Of the second moments. Gradients shrink quickly at first, and a longer memory would hold steps back.
_REFRESH = 10  # Steps between eigendecompositions, after one at each of the first few.
_FIRST_STEPS = 4
_LONGEST_AXIS = 128  # A longer axis is not rotated, since that would take longer than the gradient.
_FLOOR = 1e-6  # Of the largest root mean square. Below it lies rounding, which must not be amplified.


class Soap:
    STATE = ("count", "mean", "square", "factors", "bases")

    def __init__(self, rotate: bool = True) -> None:
        """Without rotation it is Adam."""
        self.rotate, self.count = rotate, 0
        self.mean = self.square = torch.zeros((), dtype=torch.float64)  # The second is in the eigenbasis.
        self.factors: list[Tensor | None] = []
        self.bases: list[Tensor | None] = []

    def __call__(self, gradient: Tensor) -> Tensor:
        if not (self.count or gradient.any()):  # A hidden layer has no gradient until its readout has moved.
            return gradient
        self.count += 1
        self._learn_bases(gradient)
        self.mean = torch.lerp(gradient, self.mean, _MOMENTUM)
        rotated = _transform(torch.stack([gradient, self.mean], -1), self.bases)
        self.square = torch.lerp(rotated[0].square(), self.square, _MEMORY)
        root = self.square.sqrt()
        unbias = (1 - _MEMORY**self.count) ** 0.5 / (1 - _MOMENTUM**self.count)
        direction = rotated[1] * unbias / (root + (_FLOOR * float(root.max()) or 1.0))
        return _transform(direction, [basis if basis is None else basis.T for basis in self.bases])

    def _learn_bases(self, gradient: Tensor) -> None:
        factors: list[Tensor | None] = []
        for axis, size in enumerate(gradient.shape):
            if not (self.rotate and 1 < size <= _LONGEST_AXIS):
                factors.append(None)
                continue
            rows, before = gradient.movedim(axis, 0).reshape(size, -1), self.factors and self.factors[axis]
            factors.append(
                torch.addmm(before, rows, rows.T, beta=_MEMORY) if isinstance(before, Tensor) else rows @ rows.T
            )
        self.factors = factors
        if self.count <= _FIRST_STEPS or self.count % _REFRESH == 0:
            bases = [factor if factor is None else torch.linalg.eigh(factor).eigenvectors for factor in factors]
            if self.bases:  # Variances carry over to the new basis by the squared cosines.
                pairs = zip(self.bases, bases, strict=True)
                self.square = _transform(
                    self.square, [None if a is None or b is None else (a.T @ b).square() for a, b in pairs]
                )
            self.bases = bases


def _transform(values: Tensor, matrices: list[Tensor | None]) -> Tensor:
    """Each of the leading axes times its matrix. They end up last, in their order."""
    for matrix in matrices:
        values = values.movedim(0, -1)
        values = values if matrix is None else values @ matrix
    return values
