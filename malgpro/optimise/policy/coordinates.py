"""Coordinates of a policy in which a step of one is a large one, whatever the units of the states and the controls.

They come in blocks, each a tensor whose axes have a meaning, for a Kronecker-factored preconditioner to work on.
The blocks are NumPy's arrays, since at their size a call of PyTorch takes longer than its arithmetic.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.controls.networks import aligned
from malgpro.controls.policies import LinearFeedback, NeuralFeedback
from malgpro.engines.base import to_array
from malgpro.engines.threads import product
from malgpro.optimise.policy.variables import PolicyVariables
from malgpro.sde.steps import derivatives, jacobian

_CONSTANT = 1e-9  # A state that spreads by less than this share of its size does not move.
_LEAST_WEIGHT = 0.1  # A module's parameter is stepped as if it were at least this large, as in a fresh layer of 32.


class Block(NamedTuple):
    """The longest step along a block. Those of the output are relative to the control's size."""

    rate: float
    rotate: bool = True


_HEAD, _OFFSETS, _FIRST_LAYER, _LATER_LAYER = Block(0.2), Block(0.005, rotate=False), Block(0.05), Block(0.02)
_PARAMETER = Block(0.05)
_FEW_PARAMETERS = 128  # Of a module, for their whole Gauss-Newton matrix to be used.
_POINTS, _RIDGE = 256, 1e-10  # At which it is measured, and what keeps it invertible.


class ModuleCoordinates:
    """A user's module: each of its tensors, in units of its own size.

    A small one is a single block instead, whitened so that any step of length one moves the control by its size.
    """

    STATE = ("sizes", "basis", "size")

    def __init__(self, variables: PolicyVariables) -> None:
        self.variables, self.count = variables, len(variables.start) - variables.designs.size
        self.searchable = self.count <= _FEW_PARAMETERS
        self.sizes, self.basis = list[float](), torch.zeros(0, 0).double()
        self.size = torch.ones(variables.model.control_dim).double()  # Of each control.
        whole = [_HEAD._replace(rate=_HEAD.rate / self.count**0.5)]
        self.blocks = whole if self.searchable else [_PARAMETER] * len(variables.parameters)

    @torch.enable_grad()
    def observe(self, point: Tensor, states: Tensor, relevant: Tensor) -> None:
        variables, model = self.variables, self.variables.model
        self.sizes = [max(_LEAST_WEIGHT, float(part.square().mean().sqrt())) for part in variables.split(point)]
        if not self.searchable:
            return
        index = torch.arange(_POINTS)
        step, coefficients = index * (len(states) - 1) // _POINTS, model.tensor(variables.coefficients(point))
        t, x = model.tensor(variables.grid.times[step]), model.tensor(states[step, index % states.shape[1]])
        u = torch.vmap(variables.policy.propose)(coefficients[step], t, x)
        weights = torch.zeros(u.numel(), dtype=u.dtype, device=u.device, requires_grad=True)
        pulled = torch.cat(
            [part.flatten() for part in derivatives(u.flatten() @ weights, [*variables.parameters], True)]
        )
        slopes = (jacobian(pulled, weights).view(-1, *u.shape).to(point) / self.size).flatten(1).nan_to_num(0, 0, 0)
        lengths = slopes.square().mean(1).sqrt()
        lengths = torch.where(lengths > 0, lengths, torch.inf)
        values, vectors = torch.linalg.eigh(slopes @ slopes.T / slopes.shape[1] / lengths / lengths[:, None])
        whitening = vectors * torch.where(values > _RIDGE, values.rsqrt(), 0.0) @ vectors.T
        self.basis = whitening / lengths[:, None]

    def pull(self, gradient: Tensor) -> list[np.ndarray]:
        if self.searchable:
            return [(gradient[: self.count] @ self.basis).numpy()]
        parts = self.variables.arrays(gradient)
        return [size * np.atleast_1d(part) for size, part in zip(self.sizes, parts, strict=True)]

    def push(self, steps: list[np.ndarray]) -> Tensor:
        if self.searchable:
            return self.basis @ torch.from_numpy(steps[0])
        return _joined(size * step for size, step in zip(self.sizes, steps, strict=True))

    def precondition(self, gradient: Tensor) -> Tensor:
        """A direction of descent, with no length of its own."""
        return torch.nn.functional.pad(self.push(self.pull(gradient)), (0, self.variables.designs.size))


class FeedbackCoordinates:
    """A built-in policy.

    The head holds all that the control is linear in, as (time basis, k, 1 + standardised states + hidden units). Its
    few functions of time pool the paths of many steps. The offset at every knot is a block too, for data that vary
    faster. Each hidden layer is one matrix, with its bias as the last column.
    """

    STATE = ("mean", "inverse", "size", "curvature")
    searchable = True  # Whether `precondition` is good enough for quasi-Newton steps.

    def __init__(self, variables: PolicyVariables) -> None:
        assert isinstance(variables.policy, LinearFeedback)
        self.variables, self.policy = variables, variables.policy
        _, k, n = self.policy.gain.shape
        # Of the states, and of their spread.
        self.mean, self.inverse = torch.zeros(n).double(), torch.zeros(n).double()
        self.size = torch.ones(k).double()  # Of each control.
        self.curvature = torch.ones(len(self.policy.offset), k).double()  # Of the objective in each offset.
        # The constant is a sum of the others, so that a step which all times agree on is twice as long.
        hats = [variables.time_basis(table.times) for table in self.policy.tables()]
        self.bases = [np.pad(basis.numpy(), ((0, 0), (0, 1)), constant_values=1.0) for basis in hats]
        width = sum(math.prod(table.values.shape[2:]) for table in self.policy.tables())
        layers = len(self.policy.shared()) // 2
        self.blocks = [_HEAD._replace(rate=_HEAD.rate / width**0.5), _OFFSETS, _FIRST_LAYER][: 2 + layers]
        self.blocks += [_LATER_LAYER] * (layers - 1)

    def observe(self, point: Tensor, states: Tensor, relevant: Tensor) -> None:
        """Standardise by these states (..., n). Only the `relevant` components are read."""
        states = states.flatten(0, -2)
        self.mean, spread = states.mean(0), states.std(0)
        self.inverse = torch.where(relevant & (spread > _CONSTANT * self.mean.abs()), 1 / spread, 0.0)

    def pull(self, gradient: Tensor) -> list[np.ndarray]:
        """The gradient in each block, up to the control's size, which the preconditioner would take out again."""
        parts, (mean, inverse, size) = self.variables.arrays(gradient), self._units()
        offset, gain, *readout = (
            product(basis.T, part.reshape(len(part), -1)).reshape(basis.shape[1], len(size), -1)
            for basis, part in zip(self.bases, parts, strict=False)
        )
        head = np.concatenate([offset, (gain - offset * mean) * inverse, *readout], -1) * size[:, None]
        layers = self._layers(parts)
        if layers:
            layers[0] = product(layers[0], self._first_inputs().T)
        return [head, parts[0], *layers]

    def push(self, steps: list[np.ndarray]) -> Tensor:
        """The move of the policy's parameters that a step in each block makes."""
        (head, offsets, *layers), (mean, inverse, size) = steps, self._units()
        head, after = head * size[:, None], 1 + len(mean)
        gain = head[..., 1:after] * inverse
        tables = head[..., 0] - (gain * mean).sum(-1), gain, head[..., after:]
        moves = [
            product(basis, table.reshape(len(table), -1)) for basis, table in zip(self.bases, tables, strict=False)
        ]
        moves[0] += offsets * size
        return _joined([*moves, *self._parameters(layers)])

    def push_head(self, head: Tensor) -> Tensor:
        """The same, for a step in the head alone."""
        _, *others = self.pull(torch.zeros_like(self.variables.start))
        return self.push([head.numpy(), *others])

    def precondition(self, gradient: Tensor) -> Tensor:
        """The Newton step in the offset and the gain, on a few functions of time, if the states were uncorrelated."""
        head = torch.from_numpy(self.pull(gradient)[0])
        head[..., 1 + len(self.mean) :] = 0
        # The mean keeps it from zero where a function has no knot.
        weights = torch.from_numpy(self.bases[0]).T @ self.curvature + self.curvature.mean(0)
        step = self.push_head(head / (weights * self.size**2)[..., None])
        return torch.nn.functional.pad(step, (0, self.variables.designs.size))

    def reach(self, move: Tensor) -> Tensor:
        """The most that a move of the offset and the gain changes each control by, at any time, on a typical path."""
        offset, gain, *_ = self.variables.split(move)
        spread = torch.where(self.inverse > 0, 1 / self.inverse, 0.0)
        return ((offset + gain @ self.mean).square() + (gain * spread).square().sum(-1)).amax(0).sqrt()

    def with_fresh_layers(self, point: Tensor, kept: int = 0) -> Tensor:
        """The random weights of the units that nothing reads yet, laid out for the states as they now spread.

        Those are all but the first `kept` of each layer.
        """
        parts, moving = self.variables.arrays(point.clone()), self.inverse.nonzero()[:, 0]
        layers = aligned([torch.from_numpy(layer[kept:]) for layer in self._layers(parts)], moving, self._walls(), kept)
        fresh = self._parameters([layer.numpy() for layer in layers])
        for part, rows in zip(parts[len(self.bases) :], fresh, strict=True):
            part[kept:] = rows
        return torch.cat([_joined(parts), self.variables.designs.of(point)])

    def _walls(self) -> list[tuple[int, float]]:
        """Those that absorb. A policy has no need to keep the paths off one that reflects."""
        events = self.variables.model.events
        if events is None or events.walls is None or not events.absorbing:
            return []
        places = [(bound.to(self.mean) - self.mean) * self.inverse for bound in (events.walls.low, events.walls.high)]
        return [(state, place) for side in places for state, place in enumerate(side.tolist()) if math.isfinite(place)]

    def _units(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.mean.numpy(), self.inverse.numpy(), self.size.numpy()

    def _layers(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        pairs = zip(parts[len(self.bases) :: 2], parts[len(self.bases) + 1 :: 2], strict=True)
        return [np.concatenate([weight, bias[:, None]], 1) for weight, bias in pairs]

    def _parameters(self, layers: list[np.ndarray]) -> list[np.ndarray]:
        layers = [product(layer, self._first_inputs()) if index == 0 else layer for index, layer in enumerate(layers)]
        return [part for layer in layers for part in (layer[:, :-1], layer[:, -1])]

    def _first_inputs(self) -> np.ndarray:
        """From the network's own inputs and a 1, which were standardised once and for all, to today's standard."""
        (center, spread), (mean, inverse, _) = self._first_standard, self._units()
        change = np.diag(np.concatenate([[1.0], spread * inverse, [1.0]]))
        change[1:-1, -1] = (center - mean) * inverse
        return change

    @functools.cached_property
    def _first_standard(self) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(self.policy, NeuralFeedback)
        return to_array(self.policy.center), to_array(self.policy.spread)


Coordinates = FeedbackCoordinates | ModuleCoordinates


def _joined(parts: Iterable[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.concatenate([*parts], axis=None))
