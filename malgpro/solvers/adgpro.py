"""Ad-GPro (Gong, Liu, Tang, Zhao and Zhou): adapted adjoints y and z, here from a network."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from malgpro import checks
from malgpro.controls.policies import layer_widths
from malgpro.simulation.steps import Steps, derivative
from malgpro.simulation.system import System
from malgpro.solvers.adjoint_network import AdjointNetwork, Targets
from malgpro.solvers.base import Backward, Estimator, Solver, Sweep, first_order, refuse


class AdGPro(Solver):
    """A tanh network maps (t, x) to y and z. It is fitted to the backward SDE and then supplies ∇ᵤ Hamiltonian.

    Args:
        hidden: The width of each hidden layer.
        lr: Adam's learning rate for the hidden layers. The output layer is solved by least squares.
        fit_steps: Adam steps on each new sample of paths.
        refit_steps: Adam steps on the first sample, and after a sample that served several iterations.
    """

    def __init__(
        self, hidden: Sequence[int] = (16, 16, 16), lr: float = 0.01, fit_steps: int = 1, refit_steps: int = 300
    ) -> None:
        self.hidden = layer_widths(hidden)
        self.lr = checks.positive("AdGPro's lr", lr)
        self.fit_steps = checks.whole("fit_steps", fit_steps)
        self.refit_steps = checks.whole("refit_steps", refit_steps)

    def _bind(self, system: System, kink: str | None, seed: int) -> Estimator:
        # Under a risk measure the adjoint depends on the cost so far, which the network does not see.
        refuse(system, "AdGPro", "feedback", "risk")
        return Adapted(system, self, seed)


class Adapted(Estimator):
    """The hidden layers learn only when the sample changes, so on one sample the gradient is a function of u alone."""

    unfusable = "Ad-GPro fits its network to all paths at once"
    unbiased = False
    independent_paths = False

    def __init__(self, system: System, solver: AdGPro, seed: int) -> None:
        super().__init__(system)
        self.solver = solver
        self.network = AdjointNetwork(self.model, solver.hidden, solver.lr, seed)
        self.stream, self.uses, self.due = -1, 2, 0

    def begin(self, stream: int) -> None:
        if stream != self.stream:
            self.due = self.solver.refit_steps if self.uses > 1 else self.solver.fit_steps
            self.stream, self.uses = stream, 0
        self.uses += 1

    def backward(self, steps: Steps, carry: tuple[Tensor, ...], sweep: Sweep) -> Backward:
        # In integrated form the backward SDE says y_j = E[p_j | x_j], with p_N = ∇h as its terminal condition.
        p = first_order(steps, steps.paid, carry[0], sweep)
        targets = Targets.of(steps, p, derivative(steps.paid_to_end, steps.end))
        self.network.train(targets, self.due)
        self.due = 0
        fit = self.network.fit(targets, with_z=bool(self.system.structure["diffusion"].depends_on))
        hamiltonian = steps.hamiltonian(fit.y, fit.z)
        # The one-step errors of the backward SDE, squared and summed along a path, relative to the size of y.
        errors = fit.unexplained + derivative(hamiltonian, steps.x)
        self.metrics = {"bsde_residual": float((errors.square().sum(0).mean() / fit.y.square().mean()).nan_to_num(0))}
        return Backward(carry, hamiltonian)

    def state_dict(self) -> dict[str, Any]:
        return {"stream": self.stream, "uses": self.uses, "network": self.network.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.stream, self.uses = state["stream"], state["uses"]
        self.network.load_state_dict(state["network"])
