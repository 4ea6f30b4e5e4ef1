"""Ad-SGD (Archibald, Bao and Yong): the adjoint equation, run backwards along each single path."""

from torch import Tensor

from malgpro.sde.steps import Step, dot
from malgpro.sde.system import System
from malgpro.solvers.base import Backward, Estimator, Solver, adjoint


class AdSGD(Solver):
    """y_j = y_{j+1} + Δt ∇ₓ Hamiltonian with z_j = y_{j+1} ΔW_jᵀ / Δt, which is backpropagation through the steps.

    It is unbiased. Where the diffusion depends on the control, its variance grows as 1/Δt.

    >>> import malgpro
    >>> malgpro.solve(malgpro.problems.BlackScholes(), solver=malgpro.AdSGD()).control_error < 1e-7
    True
    """

    def _bind(self, system: System, kink: str | None, seed: int) -> Estimator:
        return Pathwise(system)


class Pathwise(Estimator):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        # The score of the jumps is no derivative of the sample's cost.
        self.pathwise = not system.model.controlled_rates

    def backward(self, step: Step, carry: tuple[Tensor, ...]) -> Backward:
        (p,) = carry
        return Backward((adjoint(step, step.lagrangian, p),), step.lagrangian + dot(p, step.next_state))
