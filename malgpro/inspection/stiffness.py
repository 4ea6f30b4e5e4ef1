"""Whether a grid is too coarse for a mode that decays quickly, so that an explicit scheme makes it grow."""

from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.errors import NumericalError
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model
from malgpro.sde.schemes import LinearlyImplicit, Scheme
from malgpro.sde.steps import jacobian, over_points
from malgpro.sde.system import System

_POINTS = 100  # A path is looked at in this many places at most,
_JACOBIAN_NUMBERS = 3e5  # and in as few as keep its Jacobians to this size.
_SPECTRA = 8  # Eigenvalues are slow, so they are taken at this many of those places.
_DECAYS = 10  # A mode that shrinks by fewer factors of e over the horizon is an oscillation, which must be followed.


class StiffnessError(NumericalError):
    """A simulation that failed, and that the implicit scheme would keep stable."""


class Stiffness(NamedTuple):
    """A mode exp(λt) of the drift that decays, and that the scheme amplifies."""

    rate: complex  # λ
    time: float  # Where it was first met.

    @property
    def stable_dt(self) -> float:
        """The longest step at which Euler does not amplify it."""
        return -2 * self.rate.real / abs(self.rate) ** 2

    def explanation(self, model: Model) -> str:
        return (
            f"{model.name} is stiff: at t={self.time:.4g} its drift has a mode with a time scale of "
            f'{1 / abs(self.rate):.2g}, which scheme="{model.scheme.name}" amplifies on this grid. '
            f'Use scheme="implicit" or "auto", or a dt below {self.stable_dt / 2:.2g}.'
        )


def find_stiffness(system: System, grid: TimeGrid, coefficients: Tensor) -> Stiffness | None:
    """For the model's own scheme, along the path without noise under these coefficients (steps, r)."""
    model = system.model
    if model.staged or isinstance(model.scheme, LinearlyImplicit) or "x" not in system.structure["drift"].depends_on:
        return None
    times, dt = model.tensor(grid.times[:-1]), model.clock(model.tensor(grid.dt)).detach()
    states, controls, calm = [model.tensor(model.start)], [], _Calm(model)
    with torch.no_grad():
        for t, own in zip(times, model.tensor(coefficients), strict=True):
            controls.append(system.act(own, t, states[-1]))
            states.append(model.scheme.step(calm, model.clock(t), dt, states[-1], controls[-1], dt))
    return stiffness_along(model, grid, torch.stack(states[:-1]), torch.stack(controls))


@torch.enable_grad()
def stiffness_along(model: Model, grid: TimeGrid, states: Tensor, controls: Tensor) -> Stiffness | None:
    """On one path, with the states (steps, n) and the controls (steps, k) at the start of each step."""
    count = min(_POINTS, int(_JACOBIAN_NUMBERS / len(model.start) ** 2))
    steps = _spread(states.isfinite().all(-1).nonzero()[:, 0], count)
    if model.staged or isinstance(model.scheme, LinearlyImplicit) or not len(steps):
        return None
    times = model.clock(model.tensor(grid.times)).detach()
    times, dt = times[steps], float(times[1] - times[0])
    x = states[steps].detach().requires_grad_()
    slopes = dt * jacobian(over_points(1)(model.drift, times, x, controls[steps].detach()), x)
    norms = slopes.abs().sum(-1).amax(-1)  # No eigenvalue is larger.
    for point in _spread(((norms > 1) & norms.isfinite()).nonzero()[:, 0], _SPECTRA):
        z = torch.linalg.eigvals(slopes[point].to("cpu", torch.float64))
        z = z[(z.abs() > 1) & (z.real * grid.steps < -_DECAYS) & (_growth(model.scheme, z) > 1)]
        if len(z):
            return Stiffness(complex(z[(z.real / z.abs() ** 2).argmax()]) / dt, float(times[point]))
    return None


def _spread(indices: Tensor, count: int) -> Tensor:
    """At most this many of them, from the first to the last."""
    return indices[torch.linspace(0, len(indices) - 1, min(count, len(indices))).long()]


def _growth(scheme: Scheme, z: Tensor) -> Tensor:
    """What one step does to the size of a mode with λΔt = z."""
    one = torch.ones((), dtype=torch.float64)
    return scheme.step(_Modes(z), one, one, torch.ones_like(z), one, one).abs()


class _Calm(NamedTuple):
    model: Model

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.model.drift(t, x, u)

    def shock(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, increment: Tensor) -> Tensor:
        return torch.zeros_like(x)


class _Modes(NamedTuple):
    rates: Tensor

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.rates * x

    def shock(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, increment: Tensor) -> Tensor:
        return torch.zeros_like(x)
