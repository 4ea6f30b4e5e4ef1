"""A policy that picks the control whose regressed cost to go is least."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.controls.rules import Rules
from malgpro.errors import InputError
from malgpro.problems.sets import Box, whole_numbers

_REACH = 2.0  # Hinges lie within this many deviations of the mean.
_BLOCK = 2048  # Points whose features stay in the cache.


class Features(NamedTuple):
    """Of standardised inputs z: their products up to a degree, and hinges (z − knot)⁺ in each.

    With stopping, the last input is the payoff. It gets more hinges, and multiplies every other input.
    """

    degree: int
    hinges: int
    stopping: bool

    def __call__(self, z: Tensor, ends: Tensor) -> Tensor:
        """(P, inputs) to (P, features). Beyond the `ends` (2, inputs) of the data, only the linear terms go on."""
        inside = z.clamp(*ends)
        parts, layer = [torch.ones_like(z[:, :1]), z], inside
        for parents, factors in _products(z.shape[1], self.degree):
            parts.append(layer := layer[:, parents] * inside[:, factors])
        knots = torch.linspace(-_REACH, _REACH, self.hinges + 2)[1:-1] + _REACH / (self.hinges + 1)
        parts.append((inside[:, None] - knots.to(z)[:, None]).relu_().flatten(1))
        if self.stopping:
            knots = torch.linspace(-_REACH, 1.5 * _REACH, 4 * self.hinges).to(z)
            parts += [(inside[:, -1:] - knots).relu_(), inside[:, -1:] * inside]
        return torch.cat(parts, 1)


@functools.cache
def _products(inputs: int, degree: int) -> list[tuple[Tensor, Tensor]]:
    """For each degree above 1: the term of the degree before, and the input that multiplies it."""
    layers = []
    before: dict[tuple[int, ...], int] = {(index,): index for index in range(inputs)}
    for order in range(2, degree + 1):
        terms = list(itertools.combinations_with_replacement(range(inputs), order))
        layers.append((torch.tensor([before[term[:-1]] for term in terms]), torch.tensor([term[-1] for term in terms])))
        before = {term: index for index, term in enumerate(terms)}
    return layers


class Fit(NamedTuple):
    """One stage's regression."""

    centre: Tensor  # Of the inputs,
    inverse: Tensor  # one over their spread,
    ends: Tensor  # and their standardised range, (2, inputs).
    weights: Tensor  # (features, outputs)

    def __call__(self, features: Features, inputs: Tensor) -> Tensor:
        blocks = ((block - self.centre) * self.inverse for block in inputs.split(_BLOCK))
        return torch.cat([features(z, self.ends) @ self.weights for z in blocks])

    def to_go(self, features: Features, inputs: Tensor) -> np.ndarray:
        """For a fit of the best control alone: going on, or with stopping the better of the two."""
        outputs = self(features, inputs)[:, 0]
        return (inputs[:, -1] + outputs.clamp(max=0) if features.stopping else outputs).numpy()


class RegressedPolicy(Rules):
    """The candidates are every combination of the `levels` of each control.

    Each stage's fit gives their costs to go, less the payoff if it may stop, and its `values` that of the best.
    A continuous control then moves to the bottom of the parabola through the best candidate and its neighbours.
    """

    def __init__(
        self,
        constraint: Box | None,
        horizon: float,
        levels: list[Tensor],
        features: Any,
        fits: list[Any],
        values: list[Any],
    ) -> None:
        self.features, self.fits = Features(*features), [Fit(*fit) for fit in fits]
        states = len(self.fits[0].centre) - self.features.stopping
        super().__init__(constraint, horizon, len(fits), (len(levels), states), self.features.stopping)
        self.levels, self.values = levels, [Fit(*fit) for fit in values]
        self._whole = whole_numbers(constraint, len(levels)).tolist()

    def inputs(self, stage: int, x: Tensor) -> Tensor:
        if not self.stopping:
            return x
        if self.payoff is None:
            raise InputError(
                "This policy reads the problem's stopping_cost, and a result stores no code. Restore it with "
                "malgpro.load(folder, problem=problem)."
            )
        return torch.cat([x, self.payoff(x.new_tensor(stage * self.horizon / self.stages), x)[:, None]], 1)

    def control(self, stage: Tensor, x: Tensor) -> Tensor:
        if not self.levels:
            return x[..., :0]
        costs, columns = self._costs(stage, x), []
        best, stride = costs.argmin(-1, keepdim=True), costs.shape[-1]
        for levels, whole in zip(self.levels, self._whole, strict=True):
            stride //= len(levels)
            index = best // stride % len(levels)
            u = levels[index]
            if not whole and len(levels) > 2:
                middle = index.clamp(1, len(levels) - 2)
                below, here, above = (costs.gather(-1, best + (middle - index + side) * stride) for side in (-1, 0, 1))
                shift = (below - above) / (2 * (below + above - 2 * here))
                bottom = (levels[middle] + shift * (levels[1] - levels[0])).clamp(levels[0], levels[-1])
                u = torch.where(below + above > 2 * here, bottom, u)
            columns.append(u)
        return torch.cat(columns, -1)

    def premium(self, stage: Tensor, x: Tensor) -> Tensor:
        return self._costs(stage, x).amin(-1)

    def to_go(self, stage: int, x: np.ndarray) -> np.ndarray:
        return self.values[stage].to_go(self.features, self.inputs(stage, torch.from_numpy(x).T))

    def arguments(self) -> dict[str, Any]:
        fits = {name: [tuple(fit) for fit in getattr(self, name)] for name in ("fits", "values")}
        return {"horizon": self.horizon, "levels": self.levels, "features": tuple(self.features), **fits}

    def _costs(self, stage: Tensor, x: Tensor) -> Tensor:
        flat, stages = x.reshape(-1, self.states), stage.expand(x.shape[:-1]).reshape(-1)
        costs = flat.new_empty(len(flat), math.prod(map(len, self.levels)))
        for index in stage.unique().tolist():
            chosen = stages == index if stage.ndim else slice(None)
            costs[chosen] = self.fits[index](self.features, self.inputs(index, flat[chosen]))
        return costs.view(*x.shape[:-1], -1)
