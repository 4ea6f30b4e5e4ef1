"""The hidden layers of the built-in networks."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from malgpro import checks
from malgpro.errors import InputError

_SHARPNESS = 1.5  # A first-layer unit turns over within about one standard deviation of its state,
_REACH = 2.0  # and the units of a state turn at points up to this many deviations from its mean.
_WALL_STRIDE, _GENTLEST, _STEEPEST = 3, 2.0, 40.0  # A wall has up to one unit in three, with slopes in this range.
_MIXING = 0.2  # The share of random weights. More hides the states from each other, which slows learning.


def layer_widths(hidden: Sequence[int]) -> list[int]:
    if not isinstance(hidden, Sequence) or not hidden:
        raise InputError(f"hidden must list the width of each hidden layer, such as [16, 16]; got {hidden!r}.")
    return [checks.whole("A width in hidden", width, high=checks.MAX_DIMENSION) for width in hidden]


def tanh_network(inputs: int, widths: Sequence[int], seed: int) -> nn.Sequential:
    """Hidden layers in float64. Their generator is their own, so they depend on `seed` alone, on any thread."""
    layers, generator = list[nn.Module](), torch.Generator().manual_seed(seed)
    for before, after in itertools.pairwise([inputs, *widths]):
        layer = nn.Linear(1, 1, device="meta")
        layer.in_features, layer.out_features = before, after
        weight, bias = torch.empty(after, before, dtype=torch.float64), torch.empty(after, dtype=torch.float64)
        weight.uniform_(generator=generator)  # nn.Linear makes this draw too, so a seed keeps its released weights.
        layer.bias = nn.Parameter(bias.uniform_(-(before**-0.5), before**-0.5, generator=generator))
        layer.weight = nn.Parameter(weight.normal_(std=before**-0.5, generator=generator))
        layers += [layer, nn.Tanh()]
    return nn.Sequential(*layers)


def corner(part: Tensor) -> tuple[slice, ...]:
    """Where a narrower network's parameter lies within a wider one's."""
    return tuple(slice(size) for size in part.shape)


def aligned(layers: list[Tensor], moving: Tensor, walls: list[tuple[int, float]], kept: int) -> list[Tensor]:
    """Random layers, each as (weights | bias), turned so that a unit follows mainly one standardised state.

    Policies tend to bend along the axes of the state, at a strike or a well, and a network of random mixtures takes
    thousands of steps to find those. The first layer's inputs are the time and then the states, of which only the
    indices `moving` vary. Later layers begin by passing their units on. Beside a wall, given as a state and a
    standardised place, a policy can rise very steeply, so some units turn there on ever shorter scales.
    The layers leave out the rows of their first `kept` units.
    """
    first, *later = (_MIXING * layer for layer in layers)
    units = torch.arange(len(first))
    if not len(moving) or len(moving) > len(first):  # Then some states would have no unit.
        return layers
    rank, count = units // len(moving), -(-len(first) // len(moving))
    first[units, 1 + moving[units % len(moving)]] += _SHARPNESS
    first[:, -1] += _SHARPNESS * _REACH * (2 * (rank + 0.5) / count - 1)
    for index, (state, place) in enumerate(walls):
        own = units[index :: max(_WALL_STRIDE, 2 * len(walls))]
        slopes = torch.linspace(math.log(_GENTLEST), math.log(_STEEPEST), len(own)).exp().to(first)
        first[own] = 0
        first[own, 1 + state], first[own, -1] = slopes, -slopes * place
    for layer in later:
        layer[:, kept:-1].diagonal().add_(1)
    return [first, *later]
