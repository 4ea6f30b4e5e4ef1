"""Convex sets that a control is projected on."""

import math

import torch
from torch import Tensor

from malgpro import checks
from malgpro.errors import InputError

_NEWTON_STEPS = 200  # More than halving a bracket needs to reach rounding.
_ROUNDING_UNITS = 4  # What a mean of clipped values can lose, in units of the dtype's epsilon.
_WHOLE = 1e-9  # A bound this near to a whole number allows it.
_SAME_MEAN = 1e-12  # A Budget's mean rate may miss its bounds by this much rounding.


class ConstraintSet:
    """A closed convex set that u must lie in at every time. Subclass it and implement `project`.

    >>> class NotNegative(ConstraintSet):
    ...     def project(self, u):
    ...         return u.clamp(min=0)
    >>> NotNegative().project(torch.tensor([-1.0, 2.0]))
    tensor([0., 2.])
    """

    def project(self, u: Tensor) -> Tensor:
        """The point of the set nearest to u, (k,) to (k,). The built-in sets also take leading batch dimensions."""
        raise NotImplementedError


class Box(ConstraintSet):
    """low ≤ u ≤ high. A bound is a number, one number per component, or None for no bound.

    `integer` is True, or a flag for each component: these take whole values only, which needs DynamicProgramming.

    >>> Box(0, [1, None]).project(torch.tensor([3.0, 3.0]))
    tensor([1., 3.])
    """

    integer = torch.tensor(False)

    def __init__(self, low: object = None, high: object = None, integer: object = False) -> None:
        self.low, self.high = read_bound("low", low, -math.inf), read_bound("high", high, math.inf)
        if len({self.low.numel(), self.high.numel()} - {1}) > 1:
            raise InputError(f"Box has {self.low.numel()} lower and {self.high.numel()} upper bounds; match them.")
        flags = read_bound("integer", integer, 0.0)
        if (
            not ((flags == 0) | (flags == 1)).all()
            or len({self.low.numel(), self.high.numel(), flags.numel()} - {1}) > 1
        ):
            raise InputError(f"Box's integer must be True, False or a flag for each component; got {integer!r}.")
        if flags.any():
            self.integer = flags.bool()
            self.low, self.high = self.inwards(self.low, self.high)
        if (self.low > self.high).any() or self.low.max() == math.inf or self.high.min() == -math.inf:
            raise InputError(
                f"Box is empty: low={self.low.tolist()} is above high={self.high.tolist()}. Swap or correct the bounds."
            )

    def project(self, u: Tensor) -> Tensor:
        u = torch.where(self.integer, u.round(), u) if self.has_integers else u
        return clip(u, self.low.to(u), self.high.to(u))

    @property
    def has_integers(self) -> bool:
        return "integer" in vars(self)

    def inwards(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """Bounds on whole numbers, moved in to the nearest."""
        if not self.has_integers:
            return low, high
        return (low - _WHOLE).ceil().where(self.integer, low), (high + _WHOLE).floor().where(self.integer, high)

    def __repr__(self) -> str:
        whole = f", integer={self.integer.tolist()}" * self.has_integers
        return f"Box({self.low.tolist()}, {self.high.tolist()}{whole})"


class Ball(ConstraintSet):
    """‖u‖ ≤ radius.

    >>> Ball(5).project(torch.tensor([6.0, 8.0]))
    tensor([3., 4.])
    """

    def __init__(self, radius: float) -> None:
        self.radius = checks.positive("Ball's radius", radius)

    def project(self, u: Tensor) -> Tensor:
        return u * self.radius / u.square().sum(-1, keepdim=True).clamp(min=self.radius**2).sqrt()

    def __repr__(self) -> str:
        return f"Ball({self.radius})"


class Simplex(ConstraintSet):
    """u ≥ 0 and Σ u = 1: the weights of a fully invested portfolio with no short sales.

    >>> Simplex().project(torch.tensor([1.0, 0.5, -1.0]))
    tensor([0.7500, 0.2500, 0.0000])
    """

    def project(self, u: Tensor) -> Tensor:
        # The result is max(u − τ, 0), and τ is the largest of (sum of the i largest entries − 1) / i.
        u = u - u.amax(-1, keepdim=True)
        counts = torch.arange(1, u.shape[-1] + 1, dtype=u.dtype, device=u.device)
        thresholds = (u.sort(-1, descending=True).values.cumsum(-1) - 1) / counts
        return (u - thresholds.amax(-1, keepdim=True)).clamp(min=0)

    def __repr__(self) -> str:
        return "Simplex()"


class Budget:
    """∫u dt = total for each component, with optional bounds low ≤ u ≤ high. It binds a whole schedule.

    >>> Budget(total=1).project(torch.tensor([[3.0], [1.0]]), dt=0.5).flatten()
    tensor([2., 0.])
    """

    def __init__(self, total: object, low: object = None, high: object = None) -> None:
        self.total = read_bound("total", checks.array("total", total), 0.0)
        self.box = Box(low, high)

    def project(self, values: Tensor, dt: float) -> Tensor:
        """The nearest schedule (..., N, k) with dt Σ_j u_j = total. It is box(values − τ) for one shift τ."""
        mean = self.total.to(values) / (dt * values.shape[-2])
        if not torch.allclose(self.box.project(mean), mean, rtol=_SAME_MEAN, atol=0):
            raise InputError(f"{self} is empty: the total needs a mean rate of {mean.tolist()}, outside the bounds.")
        # Newton's method on the piecewise-linear excess ends exactly; the bracket keeps it from cycling.
        below, above = values.amin(-2, keepdim=True) - mean, values.amax(-2, keepdim=True) - mean
        shift = values.mean(-2, keepdim=True) - mean
        for _ in range(_NEWTON_STEPS):
            shifted = values - shift
            result = self.box.project(shifted)
            excess = result.mean(-2, keepdim=True) - mean
            rounding = (
                _ROUNDING_UNITS * torch.finfo(values.dtype).eps * (result.abs().mean(-2, keepdim=True) + shift.abs())
            )
            done = ~(excess.abs() > rounding)
            if done.all():
                break
            below, above = torch.where(excess > 0, shift, below), torch.where(excess < 0, shift, above)
            newton = shift + excess / (result == shifted).to(values).mean(-2, keepdim=True)
            inside = (below < newton) & (newton < above)
            shift = torch.where(done, shift, torch.where(inside, newton, (below + above) / 2))
        return result

    def __repr__(self) -> str:
        return f"Budget({self.total.tolist()}, {self.box.low.tolist()}, {self.box.high.tolist()})"


def clip(u: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Unlike clamp, it gives a value that sits exactly on a bound a derivative on every PyTorch version."""
    return torch.where(u < low, low, torch.where(u > high, high, u))


def whole_numbers(constraint: object, control_dim: int) -> Tensor:
    """(k,): the controls that take whole values only."""
    return (constraint.integer if isinstance(constraint, Box) else torch.tensor(False)).expand(control_dim)


def project(constraint: ConstraintSet | Budget | None, values: Tensor, dt: float) -> Tensor:
    """Project schedules (..., N, k) on any set."""
    if constraint is None or not values.shape[-1]:
        return values
    if isinstance(constraint, Budget):
        return constraint.project(values, dt)
    if type(constraint) in (Box, Ball, Simplex):
        return constraint.project(values)
    points = values.reshape(-1, values.shape[-1])
    try:
        projected = torch.vmap(constraint.project)(points.clone())
    except RuntimeError:  # A user's projection may branch in Python.
        projected = torch.stack([constraint.project(point.clone()) for point in points])
    return projected.reshape(values.shape).to(values)


def check_set(constraint: object, control_dim: int, horizon: float) -> None:
    """Refuse a set that cannot hold a control of this size."""
    if constraint is None:
        return
    name = type(constraint).__name__
    if isinstance(constraint, type) or not callable(getattr(constraint, "project", None)):
        raise InputError(f"constraint must be a set such as Box(low, high), or have project(u); got {constraint!r}.")
    box = constraint.box if isinstance(constraint, Budget) else constraint
    sizes = [box.low.numel(), box.high.numel(), box.integer.numel()] if isinstance(box, Box) else []
    if isinstance(constraint, Budget):
        sizes.append(constraint.total.numel())
    if set(sizes) - {1, control_dim}:
        raise InputError(f"{constraint} has {max(sizes)} components; expected 1 or control_dim={control_dim}.")
    point = torch.full((control_dim,), 0.5, dtype=torch.float64)
    if isinstance(constraint, Budget):
        constraint.project(point[None], horizon)
        return
    try:
        image = constraint.project(point)  # type: ignore[attr-defined]
    except Exception as error:
        raise InputError(f"{name}.project failed on one control of shape ({control_dim},): {error!r}") from error
    if not isinstance(image, Tensor) or image.shape != point.shape:
        raise InputError(f"{name}.project returned {image!r}; expected a tensor of shape ({control_dim},).")


def read_bound(name: str, value: object, missing: float) -> Tensor:
    if isinstance(value, list | tuple):
        value = [missing if entry is None else entry for entry in value]
    bound = checks.array(name, missing if value is None else value, infinite=True)
    if bound.ndim > 1 or bound.numel() == 0:
        raise InputError(f"{name} has shape {tuple(bound.shape)}; expected a number, or one number per component.")
    return bound
