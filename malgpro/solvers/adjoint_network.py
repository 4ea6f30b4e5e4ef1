"""Ad-GPro's network: shared hidden layers of (t, x), with one linear output for y and one for z.

Inputs and outputs are standardised step by step, as is usual for deep BSDE solvers, so the units of the problem do
not matter and the network spends its capacity on the dependence on x.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from malgpro.controls.policies import tanh_network
from malgpro.simulation.model import Model
from malgpro.simulation.steps import Steps
from malgpro.solvers.base import Swept

_TRAINING_POINTS = 1024


class Targets(NamedTuple):
    """One sample of the backward SDE. Tensors are (N, P, ...)."""

    inputs: Tensor  # t and x_j, standardised
    p: Tensor  # p_j, standardised
    mean: Tensor  # (N, 1, n), and likewise its scale
    scale: Tensor
    last: Tensor  # y_N, (P, n)
    arrival: Tensor  # The gradient of what step j pays at x_{j+1}.
    noise: Tensor  # ΔW / √Δt
    dt: Tensor

    @classmethod
    def of(cls, steps: Steps, p: Swept, arrival: Tensor) -> "Targets":
        t = 2 * steps.inputs.t[..., None] / steps.model.horizon - 1
        states = _standardise(steps.x.detach())[0]
        adjoints = _standardise(torch.cat([p.before[None], p.after[:-1]]))
        noise = steps.inputs.increment / steps.dt.sqrt()
        return cls(torch.cat([t, states], -1), *adjoints, p.after[-1], arrival, noise, steps.dt)


class Fit(NamedTuple):
    y: Tensor  # y_{j+1} with the cost paid on arrival, (N, P, n)
    z: Tensor | None  # (N, P, n, d)
    unexplained: Tensor  # y_{j+1} − y_j − z ΔW, which the backward SDE equates to −Δt ∇ₓ Hamiltonian


class AdjointNetwork:
    def __init__(self, model: Model, hidden: Sequence[int], lr: float, seed: int) -> None:
        self.hidden = tanh_network(model.state_dim + 1, hidden, seed).to(model.device, model.dtype)
        self.optimiser = torch.optim.Adam(self.hidden.parameters(), lr=lr)
        self.generator = torch.Generator().manual_seed(seed)
        self.precision = None if model.correlation is None else torch.linalg.pinv(model.correlation, hermitian=True)

    def train(self, targets: Targets, steps: int) -> None:
        """Adam on the hidden layers, for the errors of y and of z, with the output layers at their best."""
        if steps == 0 or not targets.p.isfinite().all():
            return
        inputs, p, noise = (part.flatten(0, 1) for part in (targets.inputs, targets.p, targets.noise))
        for step in range(steps):
            if step % 50 == 0:
                with torch.no_grad():
                    surprise = self._adjoints(targets, self._features(targets.inputs))[2].flatten(0, 1)
                    surprise = surprise / surprise.square().mean().sqrt().clamp(min=torch.finfo(p.dtype).tiny)
            chosen = torch.randint(len(p), (_TRAINING_POINTS,), generator=self.generator)
            features = self._features(inputs[chosen])
            with torch.no_grad():
                weights = _least_squares(features, features.T @ p[chosen])
                z_weights = _z_weights(features, noise[chosen], surprise[chosen])
            error = surprise[chosen] - self._martingale(features, noise[chosen], z_weights)
            loss = (features @ weights - p[chosen]).square().mean() + error.square().mean()
            self.optimiser.zero_grad()
            loss.backward()
            self.optimiser.step()

    @torch.no_grad()
    def fit(self, targets: Targets, with_z: bool) -> Fit:
        """Solve the output layers on this sample, and read off the adjoints."""
        features = self._features(targets.inputs)
        y, y_next, surprise = self._adjoints(targets, features)
        flat, noise = features.flatten(0, 1), targets.noise.flatten(0, 1)
        z_weights = _z_weights(flat, noise, surprise.flatten(0, 1))
        z = torch.einsum("jpf,fln->jpnl", features, z_weights) / targets.dt.sqrt() if with_z else None
        return Fit(y_next + targets.arrival, z, surprise - self._martingale(flat, noise, z_weights).reshape(y.shape))

    def state_dict(self) -> dict[str, Any]:
        parts = {"hidden": self.hidden.state_dict(), "optimiser": self.optimiser.state_dict()}
        return {**parts, "generator": self.generator.get_state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.hidden.load_state_dict(state["hidden"])
        self.optimiser.load_state_dict(state["optimiser"])
        self.generator.set_state(state["generator"])

    def _features(self, inputs: Tensor) -> Tensor:
        hidden = self.hidden(inputs)
        return torch.cat([hidden, torch.ones_like(hidden[..., :1])], -1)

    def _adjoints(self, targets: Targets, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """y_j, y_{j+1}, and the change between them, which z ΔW must explain up to O(Δt)."""
        centred = features - features.mean(1, keepdim=True)
        flat = centred.flatten(0, 1)
        y = targets.mean + targets.scale * (centred @ _least_squares(flat, flat.T @ targets.p.flatten(0, 1)))
        y_next = torch.cat([y[1:], targets.last[None]])
        return y, y_next, y_next + targets.arrival - y

    def _martingale(self, features: Tensor, noise: Tensor, z_weights: Tensor) -> Tensor:
        """z Q⁻¹ ΔW, as z is E[y ΔWᵀ] / Δt."""
        noise = noise if self.precision is None else noise @ self.precision
        return _pairs(features, noise) @ z_weights.flatten(0, 1)


def _z_weights(features: Tensor, noise: Tensor, surprise: Tensor) -> Tensor:
    """(features, d, n): the regression of surprise ΔWᵀ / √Δt on the features."""
    moments = (_pairs(features, noise).T @ surprise).reshape(features.shape[1], -1)
    return _least_squares(features, moments).reshape(features.shape[1], noise.shape[1], -1)


def _pairs(features: Tensor, noise: Tensor) -> Tensor:
    return (features[:, :, None] * noise[:, None, :]).flatten(1)


def _least_squares(features: Tensor, moments: Tensor) -> Tensor:
    """The weights of a regression with a slight ridge, from featuresᵀ targets."""
    gram = features.T @ features
    ridge = len(features) * torch.finfo(gram.dtype).eps ** 0.5
    return torch.linalg.solve_ex(gram + ridge * torch.eye(len(gram)).to(gram), moments).result


def _standardise(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(values − mean) / scale over the paths of each step, with its mean and scale. A constant becomes zero."""
    mean = values.mean(1, keepdim=True)
    scale = (values - mean).square().mean(1, keepdim=True).sqrt()
    varies = scale > 1e3 * torch.finfo(values.dtype).eps * mean.abs()
    return torch.where(varies, (values - mean) / scale, 0.0), mean, scale
