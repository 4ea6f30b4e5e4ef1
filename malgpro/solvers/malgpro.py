"""Mal-GPro: the gradient after Malliavin's integration by parts."""

from torch import Tensor

from malgpro import checks
from malgpro.sde.steps import End, Step, derivative, hessian, jacobian
from malgpro.sde.system import System
from malgpro.solvers.adsgd import Pathwise
from malgpro.solvers.base import Backward, Estimator, Solver, adjoint
from malgpro.solvers.published import Published


class MalGPro(Solver):
    """g_j = ∇ᵤL + (∂a/∂u)ᵀ p_{j+1} + Σ_{l,l′} q_{ll′} (∂b_l/∂u)ᵀ H_{j+1} b_{l′}.

    p and H are the first and second derivative of a path's cost in the state, and cost O(N) a path.
    `formula="published"` is the paper's Remark 1 instead, which costs O(N²) and is biased on some problems.

    >>> import malgpro
    >>> result = malgpro.solve(malgpro.problems.Merton(), solver=malgpro.MalGPro())
    >>> print(f"{result.control(0.5)[0]:.3f}")
    0.500
    """

    def __init__(self, formula: str = "exact") -> None:
        self.formula = checks.one_of("formula", formula, ("exact", "published"))

    def _bind(self, system: System, kink: str | None, seed: int) -> Estimator:
        if self.formula == "published":
            return Published(system, kink)
        # Without the first the last term vanishes, and H with it. With the second, the jumps move with the noise.
        if not system.controlled_diffusion or system.model.controlled_rates:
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
    """Gaussian integration by parts: E[y ξᵀ] = E[∂y/∂ξ] = E[H S], where y = p_{j+1} moves with ξ through x_{j+1}.

    The carry is (p, H), and under a risk measure also q, the derivative of the unweighted cost.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.guessed = "policy" in system.structure and bool(system.structure["policy"].switches_on)

    def start(self, end: End) -> tuple[Tensor, ...]:
        carry = derivative(end.lagrangian, end.x), hessian(end.lagrangian, end.x)
        return carry if self.model.risk is None else (*carry, derivative(end.cost, end.x))

    def backward(self, step: Step, carry: tuple[Tensor, ...]) -> Backward:
        p, h, *unweighted = carry
        # H_j = ∇²c_j + Σ_i p_i ∇²F^i + Φᵀ H_{j+1} Φ. Under feedback it holds the D_s u_t term of the paper's Theorem 2.
        p_before = adjoint(step, step.lagrangian, p, differentiable=True)
        h_before = jacobian(p_before, step.x) + step.flow.mT @ (h @ step.flow)
        before = p_before, h_before, *(adjoint(step, step.cost, q) for q in unweighted)

        charges = step.charges
        y = p + derivative(charges.lagrangian, charges.x)
        response = h + hessian(charges.lagrangian, charges.x)
        if step.inputs.curvature is not None:  # The weight φ′(C) that a risk measure gives the path moves with ξ too.
            q = unweighted[0] + derivative(charges.cost, charges.x)
            response = response + step.inputs.curvature[..., None, None] * q[..., None] * q[..., None, :]
        return Backward(before, step.hamiltonian(y, response @ step.loading))
