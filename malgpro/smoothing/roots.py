"""Roots in a diffusion that reach zero, as in σ √max(x, 0).

The slope of the root is unbounded there, so a path's derivative has an infinite variance and no fit settles. Within a
layer y < ε that one step's noise would cross anyway, yᵖ is replaced by the parabola that meets it with the same slope
and is 0 at 0. For a square root ε is proportional to Δt, so the change is part of the grid's error and is measured
with it.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from malgpro.frontend.inner import linearise

Diffusion = Callable[[Tensor, Tensor, Tensor], Tensor]

_LAYER = 16.0  # A step from the edge of the layer moves y by ε/√_LAYER. Thinner is noisier, and thicker more biased.
_NEAR, _FAR = 0.01, 10.0  # Probes shrink a component to this share, and move it by this many times its size.
_GROUPS = 16  # Components are probed in this many groups at most.
_REACHED = 0.01  # A root reaches zero if its argument falls to this share of what it is at the start and around it.
_THINNEST = 1e-18  # A layer where there is no noise. Its square still fits float32.


class Roots:
    """The diffusion as a step of length Δt sees it. One with no root that reaches zero is left as it is."""

    def __init__(self, diffusion: Diffusion, t: Tensor, x: Tensor, u: Tensor) -> None:
        """It is probed around this point."""
        self.diffusion = diffusion
        self.rates: dict[int, Tensor] = {}
        for index in range(len(_arguments(diffusion, t, x, u)[0])):
            # Noise that the control scales vanishes at rest, so a unit control is tried next.
            rates = (_variance_rate(functools.partial(diffusion, t), index, x, each) for each in (u, u + 1))
            if (rate := next((rate for rate in rates if rate is None or rate.any()), None)) is not None:
                self.rates[index] = rate

    def __call__(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        if not self.rates:
            return self.diffusion(t, x, u)

        def root(index: int, y: Tensor, power: float) -> Tensor | None:
            if index not in self.rates:
                return None
            layer = ((_LAYER * self.rates[index] * dt) ** (0.5 / (1 - power))).clamp(min=_THINNEST)
            share = torch.minimum(y, layer) / layer
            value = torch.maximum(y, layer) ** power * share * (2 - power - (1 - power) * share)
            return torch.where(y < 0, torch.nan, value)

        with _Replacing(root):
            return self.diffusion(t, x, u)


class _Replacing(TorchFunctionMode):
    """Offers each yᵖ with 0 < p < 1 to `root(index, y, p)`, which returns what to use instead, or None."""

    def __init__(self, root: Callable[[int, Tensor, float], Tensor | None]) -> None:
        super().__init__()
        self.root, self.count = root, 0

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        power = 0.5 if name == "sqrt" else args[-1] if name in ("pow", "__pow__") and len(args) == 2 else None
        if args and isinstance(power, float) and 0 < power < 1:
            self.count += 1
            if (value := self.root(self.count - 1, args[0], power)) is not None:
                return value
        return func(*args, **(kwargs or {}))


def _arguments(function: Callable[..., Tensor], *inputs: Tensor) -> tuple[list[Tensor], Tensor]:
    """What each root is taken of, and the function's value."""
    found = list[Tensor]()
    with _Replacing(lambda _, y, __: found.append(y)):  # type: ignore[func-returns-value]
        return found, function(*inputs)


@torch.no_grad()
def _variance_rate(diffusion: Callable[[Tensor, Tensor], Tensor], index: int, x: Tensor, u: Tensor) -> Tensor | None:
    """c in Var dy = c y²ᵖ dt near y = 0, for each entry of one root. None if it stays above zero, or is unguarded."""

    def argument(x: Tensor) -> tuple[Tensor, Tensor]:
        found, value = _arguments(diffusion, x, u)
        return found[index].to(x), value.isfinite().all()

    def with_root(x: Tensor, value: float) -> Tensor:
        with _Replacing(lambda at, y, _: torch.full_like(y, value) if at == index else None):
            return diffusion(x, u)

    def rate(x: Tensor) -> Tensor:
        slope, loading = linearise(lambda x: argument(x)[0].flatten(), x)[0], with_root(x, 1) - with_root(x, 0)
        return (slope * loading if loading.ndim == 1 else slope @ loading).square().sum(1)

    groups = torch.arange(len(x), device=x.device) % _GROUPS
    chosen, size = groups == groups.unique()[:, None], _FAR * (1 + x.abs())
    small = torch.where(x == 0, _NEAR, _NEAR * x)
    near = torch.cat([x[None], torch.where(chosen, small, x), torch.where(x == 0, _NEAR, x)[None]])
    far = torch.cat([torch.where(chosen, moved, x) for moved in (0 * x, x - size, x + size)])
    values, finite = torch.vmap(argument)(torch.cat([near, far]))
    shape, values = values.shape[1:], values.reshape(len(values), -1).nan_to_num(torch.inf)
    reaches = values.amin(0) <= _REACHED * values[: len(near)].amax(0)
    if not reaches.any() or ((values < 0).any(1) & ~finite).any():
        return None
    rates = torch.vmap(rate)(near).nan_to_num(0, 0, 0)
    heights = torch.where((rates > 0) & (values[: len(near)] > 0), values[: len(near)], torch.inf)
    lowest = heights.isfinite() & (heights <= 2 * heights.amin(0))
    return (rates * (lowest & reaches)).amax(0).reshape(shape)
