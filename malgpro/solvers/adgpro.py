"""Ad-GPro (Gong, Liu, Tang, Zhao and Zhou): adapted adjoints y and z, here from a network."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from malgpro import checks
from malgpro.controls.networks import layer_widths
from malgpro.sde.steps import derivative
from malgpro.sde.system import System
from malgpro.solvers.adjoint_network import AdjointNetwork, Fit, Targets
from malgpro.solvers.base import NONSMOOTH, Estimator, Solver, WholePathEstimator, WholePaths, refuse

_REFRESH = 50  # Adam steps before the targets of z, which come from y, are computed again.


class AdGPro(Solver):
    """A tanh network maps (t, x) to y and z. It is fitted to the backward SDE and then supplies ∇ᵤ Hamiltonian.

    Args:
        hidden: The width of each hidden layer.
        lr: Adam's learning rate for the hidden layers. The output layer is solved by least squares.
        fit_steps: Adam steps on each new sample of paths.
        refit_steps: Adam steps on the first sample, and after a sample that served several iterations.

    >>> import malgpro
    >>> solver = malgpro.AdGPro(hidden=[8], refit_steps=20)
    >>> malgpro.solve(malgpro.problems.VectorTracking(), solver=solver, dt=0.05).control_error < 1e-3
    True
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
        refuse(system, "AdGPro", "feedback", "risk", *NONSMOOTH)
        return Adapted(system, self, seed)


class Adapted(WholePathEstimator):
    """The hidden layers learn only when the sample changes, so on one sample the gradient is a function of u alone."""

    unbiased = False
    independent_paths = False
    nanoseconds = 500.0

    def __init__(self, system: System, solver: AdGPro, seed: int) -> None:
        super().__init__(system)
        self.solver = solver
        # z is the slope of y along the noise, so where the gradient uses z, y is worth refining.
        self.network = AdjointNetwork(
            self.model, solver.hidden, solver.lr, seed, 3 if system.controlled_diffusion else 1
        )
        self.stream, self.uses, self.due = -1, 2, 0

    def begin(self, stream: int) -> None:
        if stream != self.stream:
            self.due = self.solver.refit_steps if self.uses > 1 else self.solver.fit_steps
            self.stream, self.uses = stream, 0
        self.uses += 1

    def hamiltonian(self, paths: WholePaths) -> Tensor:
        # In integrated form the backward SDE says y_j = E[p_j | x_j], with p_N = ∇h as its terminal condition.
        steps = paths.steps
        charges = derivative(steps.charges.lagrangian, steps.charges.x)
        targets = Targets.of(paths, charges)
        fit = self._fit(targets)
        y = paths.p[:, : paths.real].mean(1, keepdim=True) + targets.scale * fit.y
        z = self._z(targets, fit) if self.system.structure["diffusion"].depends_on else None
        hamiltonian = steps.hamiltonian(y[1:] + charges, z)
        # The one-step errors of the backward SDE, squared and summed along a path, relative to the size of y.
        errors = derivative(hamiltonian, steps.x) - y[:-1] - targets.scale * fit.martingale
        self.metrics = {
            "bsde_residual": float((len(errors) * errors.square().mean() / y.square().mean()).nan_to_num(0))
        }
        return hamiltonian

    def _fit(self, targets: Targets) -> Fit:
        """A single Adam step barely changes the fit, so it is left to benefit the next sample."""
        fit, due, self.due = self.network.fit(targets), self.due, 0
        for step in range(1, due + 1):
            self.network.train(targets, fit)
            if step % _REFRESH == 0 or step == due > 1:
                fit = self.network.fit(targets)
        return fit

    def _z(self, targets: Targets, fit: Fit) -> Tensor:
        """The network's z, plus what each step's errors still have in common with its noise."""
        real = slice(targets.paths)
        missed = (fit.surprise - fit.martingale)[:, real].mT @ targets.noise[:, real] / targets.paths
        return (fit.z + missed[:, None]) * targets.scale[:, None]

    def state_dict(self) -> dict[str, Any]:
        return {"stream": self.stream, "uses": self.uses, "network": self.network.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.stream, self.uses = state["stream"], state["uses"]
        self.network.load_state_dict(state["network"])
