"""Ad-SGD (Archibald, Bao and Yong): the adjoint equation, run backwards along each single path."""

from torch import Tensor

from malgpro.sde.steps import Steps, dot
from malgpro.sde.system import System
from malgpro.solvers.base import Backward, Estimator, Solver, Sweep, first_order


class AdSGD(Solver):
    """y_j = y_{j+1} + Δt ∇ₓ Hamiltonian with z_j = y_{j+1} ΔW_jᵀ / Δt, which is backpropagation through Euler's steps.

    It is unbiased. Where the diffusion depends on the control, its variance grows as 1/Δt.
    """

    def _bind(self, system: System, kink: str | None, seed: int) -> Estimator:
        return Pathwise(system)


class Pathwise(Estimator):
    pathwise = True

    def backward(self, steps: Steps, carry: tuple[Tensor, ...], sweep: Sweep) -> Backward:
        y = first_order(steps, steps.paid, carry[0], sweep)
        # With z = y ΔWᵀ / Δt, the Hamiltonian's Δt (a·y + Σ_l b_l·z_l) is y·(x_{j+1} − x_j).
        return Backward((y.before,), steps.paid + dot(y.after, steps.next_state))
