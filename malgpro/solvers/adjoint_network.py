"""Ad-GPro's network: shared hidden layers of (t, x), with one linear output for y and one for z.

Inputs and outputs are centred step by step and then scaled, so the units of the problem do not matter and the network
spends its capacity on the dependence on x. That also lets it work in float32, at a fraction of the cost.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from malgpro.controls.networks import tanh_network
from malgpro.sde.model import Model
from malgpro.solvers.base import WholePaths

_TRAINING_SIDE = 24  # An Adam step sees this many paths at this many steps.
_RIDGE = 1e-5  # Well above the rounding of float32 sums, and too small to bias the fit.


class Targets(NamedTuple):
    """One sample of the backward SDE. The first four are centred, scaled and in float32."""

    inputs: Tensor  # t and x_j, (N, P, 1 + n)
    p: Tensor  # (N + 1, P, n)
    charges: Tensor  # The gradient of what step j charges at x_{j+1}, (N, P, n)
    noise: Tensor  # ξ, (N, P, d)
    scale: Tensor  # Of p, (n,)
    paths: int  # The rest are padding.

    @classmethod
    def of(cls, paths: WholePaths, charges: Tensor) -> "Targets":
        steps = paths.steps
        t = 2 * steps.inputs.t[..., None] / steps.model.horizon - 1
        x, p, charges, noise = (
            _centred(part.detach(), paths.real) for part in (steps.x, paths.p, charges, steps.noise)
        )
        scale = _scale(p)
        inputs = torch.cat([t.float(), (x / _scale(x)).float()], -1)
        return cls(inputs, (p / scale).float(), (charges / scale).float(), noise.float(), scale, paths.real)


class Fit(NamedTuple):
    """The network's adjoints on one sample, centred and scaled like its targets."""

    target: Tensor  # What y was fitted to, (N, P, n)
    y: Tensor  # (N + 1, P, n)
    z: Tensor  # E[y ξᵀ], (N, P, n, d)
    surprise: Tensor  # The change in y over a step, which z ΔW must explain up to O(Δt).
    martingale: Tensor  # z ξ


class AdjointNetwork:
    def __init__(self, model: Model, hidden: Sequence[int], lr: float, seed: int, passes: int) -> None:
        self.passes = passes
        self.hidden = tanh_network(model.state_dim + 1, hidden, seed).to(model.device, torch.float32)
        self.optimiser = torch.optim.Adam(self.hidden.parameters(), lr=lr)
        self.generator = torch.Generator().manual_seed(seed)

    @torch.no_grad()
    def fit(self, targets: Targets) -> Fit:
        """Solve the output layers on this sample, and read off the adjoints. y_N is the terminal condition itself.

        Each pass after the first fits y to p_j − Σ_{i≥j} z_i ΔW_i, which has the same mean given x_j and less noise.
        """
        hidden = self.hidden(targets.inputs)
        features, target = _centred(_with_linear_terms(hidden, targets.inputs), targets.paths), targets.p[:-1]
        for remaining in reversed(range(self.passes)):
            y = torch.cat([_regress(features, target), targets.p[-1:]])
            surprise = y[1:] + targets.charges - y[:-1]
            z = _z(hidden, surprise, targets.noise)
            martingale = _martingale(z, targets.noise)
            if remaining:
                target = targets.p[:-1] - martingale.flip(0).cumsum(0).flip(0)
        return Fit(target, y, z, surprise, martingale)

    def train(self, targets: Targets, fit: Fit) -> None:
        """One step of Adam on the hidden layers, for the errors of y and of z with the output layers at their best."""
        step, path = (
            torch.randperm(size, generator=self.generator)[:_TRAINING_SIDE]
            for size in (len(targets.inputs), targets.paths)
        )
        parts = targets.inputs, fit.target, targets.noise, fit.surprise
        inputs, p, noise, surprise = (part[step[:, None], path] for part in parts)
        hidden, p, surprise = self.hidden(inputs), p - p.mean(1, keepdim=True), surprise / _scale(surprise)
        features = _with_linear_terms(hidden, inputs)
        y = _regress(features - features.mean(1, keepdim=True), p)
        martingale = _martingale(_z(hidden, surprise, noise), noise)
        loss = (y - p).square().mean() + (surprise - martingale).square().mean()
        if loss.isfinite():
            self.optimiser.zero_grad()
            loss.backward()
            self.optimiser.step()

    def state_dict(self) -> dict[str, Any]:
        parts = {"hidden": self.hidden.state_dict(), "optimiser": self.optimiser.state_dict()}
        return {**parts, "generator": self.generator.get_state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.hidden.load_state_dict(state["hidden"])
        self.optimiser.load_state_dict(state["optimiser"])
        self.generator.set_state(state["generator"])


def _martingale(z: Tensor, noise: Tensor) -> Tensor:
    return (z * noise[..., None, :]).sum(-1)


def _with_linear_terms(hidden: Tensor, inputs: Tensor) -> Tensor:
    """y also reads x and t x directly, because tanh units level off where the tails of x still matter."""
    t, x = inputs[..., :1], inputs[..., 1:]
    return torch.cat([hidden, x, t * x], -1)


def _z(hidden: Tensor, surprise: Tensor, noise: Tensor) -> Tensor:
    """The regression of surprise ΔWᵀ on the hidden units and a constant."""
    features = torch.nn.functional.pad(hidden, (0, 1), value=1.0)
    products = surprise[..., None] * noise[..., None, :]
    return _regress(features, products.flatten(-2)).view(products.shape)


def _regress(features: Tensor, targets: Tensor) -> Tensor:
    """The least-squares fit (..., m) of targets on features (..., f), with a slight ridge.

    The weights minimise the error, so its derivative need not pass through them.
    """
    # Sums within a step in float32, then over the steps in float64, keep the rounding far below the ridge.
    left = features.detach().mT
    gram, moments = ((left @ right).double().sum(0) for right in (features.detach(), targets))
    gram.diagonal().add_(_RIDGE * features.shape[0] * features.shape[1])
    return features @ torch.linalg.solve_ex(gram, moments).result.float()


def _centred(values: Tensor, paths: int) -> Tensor:
    """Less each step's mean over the paths. Going through the first path makes a constant exactly zero."""
    shifted = values - values[:, :1]
    return shifted.sub_(shifted[:, :paths].mean(1, keepdim=True))


def _scale(centred: Tensor) -> Tensor:
    scale = centred.flatten(0, 1).square().mean(0).sqrt()
    return torch.where(scale > 0, scale, 1.0)
