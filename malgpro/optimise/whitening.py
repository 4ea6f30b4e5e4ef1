"""A preconditioner for the built-in policies, from the states that they meet.

It approximates the inverse of E[(∂u/∂θ)ᵀ curvature (∂u/∂θ)], so the units and correlations of the state do not matter.
"""

import torch
from torch import Tensor

from malgpro.controls.policies import LinearFeedback, NeuralFeedback
from malgpro.optimise.policy_variables import PolicyVariables
from malgpro.sde.system import Paths

_RIDGE = 1e-3  # It bounds the condition number where states or features are nearly collinear.
_CONSTANT = 1e-12  # A state that spreads by less than this share of its mean is not random,
_NARROW = 1e-6  # and one within this share is too narrow to scale a network's input by.
_FEATURE_PATHS = 64  # At each knot. The knots together give plenty.
# The mean moves as the policy learns, most of all on the first sample, and a gain must not chase that.
_FIRST_FLOOR, _LATER_FLOOR = 0.1, 1e-8  # So these shares of its square are added to the variance.


def standardise(policy: NeuralFeedback, paths: Paths) -> None:
    """Set the network's input scales, unless it has been trained with others."""
    if not policy.readout.any():
        states = paths.states.flatten(0, 1)
        spread = states.std(0)
        policy.center.copy_(states.mean(0))
        policy.spread.copy_(
            torch.where(spread > _NARROW * policy.center.abs(), spread, policy.center.abs().clamp(min=1))
        )


class Whitening:
    @torch.no_grad()
    def __init__(
        self, variables: PolicyVariables, states: Tensor, curvature: Tensor, first: bool, design_metric: Tensor
    ) -> None:
        """`states` are those at the knots, (knots, P, n)."""
        policy = variables.policy
        assert isinstance(policy, LinearFeedback)
        self.variables, self.curvature = variables, curvature
        self.mean, self.precision = _moments(states.to("cpu", torch.float64).nan_to_num(0, 0, 0), first)
        self.design_metric = design_metric
        if isinstance(policy, NeuralFeedback):
            features = policy.inputs(policy.times[:, None], states[:, :_FEATURE_PATHS])[1]
            features = features.flatten(0, 1).to("cpu", torch.float64).nan_to_num(0, 0, 0)
            second = features.T @ features / len(features)
            self.readout = torch.linalg.inv(second + _RIDGE * torch.eye(len(second), dtype=second.dtype))
            self.readout_curvature = variables.time_basis(policy.times).T @ curvature + curvature.mean(0)
            # A hidden weight moves the control by about the control's own size.
            controls = policy(policy.times[:, None], states[:, :_FEATURE_PATHS])
            sizes = controls.to("cpu", torch.float64).nan_to_num(0, 0, 0).square().mean((0, 1))
            self.hidden = float(curvature.sum(0) @ sizes) or torch.inf

    def __call__(self, gradient: Tensor) -> Tensor:
        offset, gain, *network = self.variables.split(gradient)
        gain = (gain - offset[..., None] * self.mean[:, None]) @ self.precision / self.curvature[..., None]
        parts = [offset / self.curvature - (gain * self.mean[:, None]).sum(-1), gain]
        if network:
            parts.append(network[0] @ self.readout / self.readout_curvature[..., None])
            parts += [part / self.hidden for part in network[1:]]
        designs = self.variables.designs.of(gradient) * self.design_metric
        return torch.cat([*(part.flatten() for part in parts), designs])


def _moments(states: Tensor, first: bool) -> tuple[Tensor, Tensor]:
    """The mean (knots, n), and the inverse of the covariance with correlations shrunk by their share of noise."""
    _, count, n = states.shape
    mean = states.mean(1)
    centred = states - mean[:, None]
    covariance = centred.mT @ centred / count
    variance = covariance.diagonal(dim1=1, dim2=2)
    floor = _RIDGE * (variance.mean(0) + mean.var(0, correction=0))
    floor += (_FIRST_FLOOR if first else _LATER_FLOOR) * mean.square().mean(0)
    random = variance.amax(0) > _CONSTANT**2 * mean.square().amax(0)  # For the others an offset serves as well.
    scale = (variance + torch.where(floor > 0, floor, 1.0)).sqrt()
    scales = scale[:, :, None] * scale[:, None, :]
    identity = torch.eye(n, dtype=states.dtype)
    correlation = covariance / scales * (1 - identity)
    shrinkage = (n * n / count / correlation.square().sum((1, 2), keepdim=True)).clamp(_RIDGE, 1)
    return mean, torch.linalg.inv(identity + (1 - shrinkage) * correlation) / scales * (random[:, None] & random)
