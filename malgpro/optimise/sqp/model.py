"""What SQP knows of the problem around one point: its curvature, and the Jacobian of its constraints."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.optimise.curvature import design_curvature, local_curvature
from malgpro.optimise.objective import Estimate, Objective
from malgpro.optimise.settings import SIGNIFICANT
from malgpro.optimise.sqp.linearisation import Stages, linearise
from malgpro.optimise.sqp.spaces import Diagonal, Space, Sparse, Stagewise
from malgpro.optimise.variables import OpenLoopVariables

Probe = Callable[[Tensor, Tensor], Estimate]  # At a point, with these multipliers.

_INEXACT = 0.05  # A mean Jacobian that misses a constraint's gradient by this share is replaced by the true one.
_ROW_PATHS = 2048  # For a row along the path, of which there are many.


class Measurements(NamedTuple):
    """All that a Model is made of, as tensors."""

    stages: tuple | None
    diagonal: Tensor | None  # The probed curvature, where there are no stages.
    measured: Tensor  # The constraints whose rows were taken from the sample,
    gradients: Tensor  # and those rows, (measured, size).


class Model:
    def __init__(self, objective: Objective, measurements: Measurements) -> None:
        assert isinstance(objective.variables, OpenLoopVariables)
        self.variables, self.layout, self.measurements = objective.variables, objective.layout, measurements
        stages = Stages(*measurements.stages) if measurements.stages else None
        self.exact = bool(stages and not stages.rough)  # Whether it is Newton's model.
        self.space: Space
        if stages:
            self.space = Stagewise(stages, self.variables.designs.size)
        else:
            assert measurements.diagonal is not None
            self.space = Diagonal(measurements.diagonal.numpy(), len(self.layout.floors))

    @functools.cached_property
    def rows(self) -> Sparse:
        """The Jacobian of the constraints, in the space's variables."""
        from scipy import sparse

        rows, (_, _, measured, gradients) = self.space.rows(), self.measurements
        if not len(measured):
            return rows
        kept, (row, entry) = np.ones(rows.shape[0]), np.nonzero(gradients.numpy())
        kept[measured.numpy()] = 0
        own = sparse.csr_matrix(
            (gradients.numpy()[row, entry], (measured.numpy()[row], self.space.index[entry])), rows.shape
        )
        return sparse.diags(kept) @ rows + own

    def change(self, move: Tensor) -> Tensor:
        """Of the constraints."""
        if not self.layout.count:
            return self.layout.floors
        return torch.from_numpy(self.rows @ self.space.lift(move.numpy()[None])[0])

    def pull(self, multipliers: Tensor) -> Tensor | float:
        """The gradient of multipliers · constraints."""
        return torch.from_numpy(self.space.reduce(multipliers.numpy() @ self.rows)) if multipliers.any() else 0.0


def measure(
    objective: Objective, point: Tensor, here: Estimate, probe: Probe, paths: int, staged: bool = True
) -> Model:
    """`probe` estimates on the sample of `paths` paths that `here` came from."""
    variables, layout, diagonal = objective.variables, objective.layout, None
    if (stages := linearise(objective, point, here.multipliers) if staged else None) is None:
        parts = (
            local_curvature(variables, point, here, probe).flatten(),
            design_curvature(variables, point, here, probe),
        )
        diagonal = torch.cat(parts)
    found = Measurements(stages, diagonal, torch.zeros(0, dtype=torch.long), point.new_zeros(0, len(point)))
    model = Model(objective, found)
    if model.exact or not layout.count:
        return model

    # Mean Jacobians cannot see what the control does to a spread, and a few paths cannot see a rare event.
    rows, single = dict[int, Tensor](), torch.eye(1, dtype=torch.float64)[0]
    near = (here.multipliers != 0) | (layout.violations(here.means + SIGNIFICANT * here.spreads) > 0)
    unit = torch.where(
        here.spreads > 0, (abs(here.objective) + here.spread or 1.0) / layout.largest(here.spreads), single
    )
    for component in layout.components[near].unique().tolist():
        members = (near & (layout.components == component)).nonzero()[:, 0]
        weights = torch.zeros_like(unit).index_fill(0, members, float(unit[members].max()))
        true = probe(point, here.multipliers + weights).gradient - here.gradient
        if (true - model.pull(weights)).norm() <= _INEXACT * true.norm():
            continue
        if len(members) == 1:
            rows[int(members)] = true / weights.max()
            continue
        sample = objective.sample(min(paths, _ROW_PATHS), objective.stream, keep=True)
        base = objective.estimate(point, sample).gradient
        for row in members.tolist():
            one = weights * (torch.arange(len(weights)) == row)
            rows[row] = (objective.estimate(point, sample, one).gradient - base) / weights[row]
    if not rows:
        return model
    gradients = torch.stack([*rows.values()]).nan_to_num(0.0, 0.0, 0.0)
    return Model(objective, found._replace(measured=torch.tensor([*rows]), gradients=gradients))
