"""Mal-GPro: the gradient after Malliavin's integration by parts."""

from torch import Tensor

from malgpro import checks
from malgpro.sde.steps import End, Steps, derivative, dot, hessian, jacobian
from malgpro.sde.system import System
from malgpro.solvers.adsgd import Pathwise
from malgpro.solvers.base import Backward, Estimator, Solver, Sweep, first_order, pull_back
from malgpro.solvers.published import Published


class MalGPro(Solver):
    """g_j = ∇ᵤL + (∂a/∂u)ᵀ p_{j+1} + Σ_{l,l′} q_{ll′} (∂b_l/∂u)ᵀ H_{j+1} b_{l′}.

    p and H are the first and second derivative of a path's cost in the state, and cost O(N) a path.
    `formula="published"` is the paper's Remark 1 instead, which costs O(N²) and is biased on some problems.
    """

    def __init__(self, formula: str = "exact") -> None:
        self.formula = checks.one_of("formula", formula, ("exact", "published"))

    def _bind(self, system: System, kink: str | None, seed: int) -> Estimator:
        if self.formula == "published":
            return Published(system, kink)
        if not system.controlled_diffusion:  # The last term vanishes, and H with it.
            return Pathwise(system)
        if system.model.risk is not None and not system.model.risk.smooth:
            kink = type(system.model.risk).__name__
        if kink is None:
            return Malliavin(system)
        estimator = Pathwise(system)
        estimator.note = (
            f"{kink} has a kink and the diffusion depends on the control, where integration by parts would be wrong. "
            "Using the pathwise term, which is unbiased but noisier."
        )
        return estimator


class Malliavin(Estimator):
    """The carry is (p, H), and under a risk measure also the derivative of the unweighted cost."""

    def start(self, end: End) -> tuple[Tensor, ...]:
        carry = derivative(end.paid, end.x), hessian(end.paid, end.x)
        return carry if self.model.risk is None else (*carry, derivative(end.cost, end.x))

    def backward(self, steps: Steps, carry: tuple[Tensor, ...], sweep: Sweep) -> Backward:
        # The trapezoid rule pays half of the step's cost at its end, so that half moves with ΔW too.
        end_slope = derivative(steps.paid_to_end, steps.end, differentiable=True)
        p = sweep(_pull_back, carry[0], end_slope.detach(), steps.flow, derivative(steps.paid_to_end, steps.x))
        y, end_hessian = p.after + end_slope.detach(), jacobian(end_slope, steps.end)
        end_hessian = (end_hessian + end_hessian.mT) / 2  # So that a tracer sees the symmetry.
        mixed = jacobian(end_slope, steps.x).mT @ steps.flow  # Only a policy ties the cost at the end to the start.
        h = sweep(_congruence, carry[1], end_hessian, steps.flow, self.local_hessian(steps, y) + mixed + mixed.mT)
        before: tuple[Tensor, ...] = p.before, h.before
        response = h.after + end_hessian
        if steps.inputs.curvature is not None:  # So does the weight φ′(C) that a risk measure gives the path.
            plain = first_order(steps, steps.running_cost, carry[2], sweep)
            q = plain.after + derivative(steps.cost_to_end, steps.end)
            response = response + steps.inputs.curvature[..., None, None] * q[..., None] * q[..., None, :]
            before = (*before, plain.before)
        z = response @ self.model.matrix(steps.diffusion.detach())
        if self.model.correlation is not None:
            z = z @ self.model.correlation
        return Backward(before, steps.hamiltonian(y, z))

    def local_hessian(self, steps: Steps, y: Tensor) -> Tensor:
        """∇²c_j + Σ_i y_i ∇²F_j^i, with the end of the step held fixed in c_j.

        Under feedback it holds the D_s u_t term of the paper's Theorem 2.
        """
        return hessian(steps.paid_to_end + dot(y, steps.next_state), steps.x)


def _pull_back(p: Tensor, end_slope: Tensor, flow: Tensor, source: Tensor) -> Tensor:
    """As `first_order`, but through Φ, which H needs anyway."""
    return pull_back(p + end_slope, flow, source)


def _congruence(h: Tensor, end_hessian: Tensor, flow: Tensor, source: Tensor) -> Tensor:
    """H_j = Φ_jᵀ (H_{j+1} + the Hessian of what is paid at the step's end) Φ_j + source."""
    return flow.mT @ ((h + end_hessian) @ flow) + source
