"""The gradient of the paper's Remark 1, to the letter: sums over every flow Γ_{s,t} of Algorithm 1."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from malgpro.errors import MalgproWarning
from malgpro.sde.flows import flows_into
from malgpro.sde.steps import derivative, hessian, jacobian
from malgpro.sde.system import System
from malgpro.solvers.base import NONSMOOTH, WholePathEstimator, WholePaths, refuse


class Published(WholePathEstimator):
    """y_s = Σ_t Γ_{s,t}ᵀ ∇c_t and z_s^l = Σ_t Γ_{s,t}ᵀ ∇²c_t D_s^l x_t − Σ_l′ q_{ll′} (∂b_l′/∂x)ᵀ y_s.

    c_t is the part of the cost that falls at x_t. With n = 1 this is the paper's scalar formula, as D_s x_t / b = Γ.
    """

    unfusable = "the published formula needs every flow of a path at once"
    nanoseconds = 2000.0

    def __init__(self, system: System, kink: str | None) -> None:
        super().__init__(system)
        refuse(system, 'MalGPro(formula="published")', "feedback", "risk", *NONSMOOTH)
        reason = _bias(system, kink) if system.controlled_diffusion else None
        self.unbiased = reason is None
        if reason is not None:
            message = f"The published formula is biased here: the diffusion depends on the control and {reason}."
            warnings.warn(f'{message} Use formula="exact" for the true gradient.', MalgproWarning, stacklevel=2)

    def hamiltonian(self, paths: WholePaths) -> Tensor:
        steps, end, charges = paths.steps, paths.end, paths.steps.charges

        def by_state(differentiate: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
            """Of c_1, ..., c_N."""
            leaving = differentiate(charges.lagrangian, steps.x)[1:], differentiate(end.lagrangian, end.x)[None]
            return differentiate(charges.lagrangian, charges.x) + torch.cat(leaving)

        slopes, second_order = by_state(derivative), self.system.controlled_diffusion
        y = torch.zeros_like(slopes)
        if second_order:
            diffusion, curvatures = jacobian(steps.next_state, steps.increment, differentiable=True), by_state(hessian)
            z = torch.zeros_like(diffusion)
        for t, flows in enumerate(flows_into(steps.flow)):
            y[: t + 1] += torch.einsum("pisj,pi->spj", flows, slopes[t])
            if second_order:
                malliavin = torch.einsum("pisj,spjl->pisl", flows, diffusion[: t + 1].detach())
                z[: t + 1] += torch.einsum("pisj,pim,pmsl->spjl", flows, curvatures[t], malliavin)
        if not second_order:
            return steps.hamiltonian(y, None)
        correction = jacobian((diffusion * y[..., None]).sum(-2), steps.x).mT
        z -= correction if self.model.correlation is None else correction @ self.model.correlation
        return steps.hamiltonian(y, torch.zeros_like(z)) + steps.inputs.dt * (diffusion * z).sum((-2, -1))


def _bias(system: System, kink: str | None) -> str | None:
    model = system.model
    if kink is not None:
        return f"{kink} has a kink"
    if "x" in system.structure["diffusion"].depends_on:
        return "on the state"
    if model.correlation is not None and not model.correlation.equal(model.tensor(torch.eye(model.noise_dim))):
        return "the noise is correlated"
    generator = torch.Generator().manual_seed(0)
    t, x, u = (
        model.tensor(torch.rand(16, *size, generator=generator)) for size in ((), model.start.shape, model.rest.shape)
    )
    x = (model.tensor(model.start) + x).requires_grad_()
    with torch.enable_grad():
        drift = torch.vmap(system.functions["drift"])(t * model.horizon, x, model.tensor(model.rest) + u)
        curved = hessian(drift @ torch.rand(model.state_dim, generator=generator).to(x), x).any()
    return "the drift is not linear in the state" if curved else None
