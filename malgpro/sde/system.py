"""A model under a kind of control: the closed loop that the engines run."""

import copy
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from malgpro.controls.policies import Policy
from malgpro.problems.base import RUNNING, TERMINAL, defines
from malgpro.sde.model import Model
from malgpro.sde.structure import inspect


class Paths(NamedTuple):
    """P simulated paths of N steps.

    >>> import malgpro
    >>> paths = malgpro.Trainer(dt=0.2).evaluate(malgpro.problems.VanDerPol(), [[0.0]], paths=64).paths
    >>> [tuple(part.shape) for part in paths]
    [(11,), (64, 11, 2), (64, 10, 1), (64, 10, 2)]
    """

    times: Tensor  # (N + 1,)
    states: Tensor  # (P, N + 1, n)
    controls: Tensor  # (P, N, k)
    increments: Tensor  # (P, N, d), with covariance Q Δt


class System:
    """At each step the control is act(coefficients, t, x). For an open-loop control the coefficients are u itself."""

    def __init__(self, model: Model, policy: Policy | None = None) -> None:
        self.model, self.policy = model, policy
        t, x, u = model.tensor(0.0), model.tensor(model.start), model.tensor(model.rest)
        self.coefficients = (
            u if policy is None else policy.coefficients(t[None])[0].detach()
        )  # The first step's, as an example.
        self.structure = {
            method: inspect(self.label(method), lambda x, u, f=function: f(t, x, u), x=x, u=u)
            for method, function in self.functions.items()
        }
        self.controlled_diffusion = "u" in self.structure["diffusion"].depends_on
        self.size = sum(part.size for part in self.structure.values()) + 4 * model.state_dim + model.noise_dim

    def updated(self, model: Model) -> "System":
        """With a model of the same structure, as from `Model.updated`."""
        system = copy.copy(self)
        system.model = model
        return system

    @property
    def functions(self) -> dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]]:
        """The user's methods and the policy, each as a function of (t, x, u)."""
        found = {method: self._function(method) for method in RUNNING + TERMINAL if defines(self.model.problem, method)}
        return found if self.policy is None else found | {"policy": lambda t, x, u: self.act(self.coefficients, t, x)}

    @property
    def shared(self) -> list[Tensor]:
        """The parameters that all steps share, and in which the engines also return the gradient."""
        return [*([] if self.policy is None else self.policy.shared()), *self.model.designs.values()]

    @property
    def moving(self) -> set[str]:
        """The arguments that the noise moves."""
        return {"x"} if self.policy is None else {"x", "u"}

    def label(self, method: str) -> str:
        return "The policy" if method == "policy" else f"{self.model.name}.{method}"

    def act(self, coefficients: Tensor, t: Tensor, x: Tensor) -> Tensor:
        return coefficients if self.policy is None else self.policy.act(coefficients, t, x)

    def _function(self, method: str) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
        if method in RUNNING:
            return lambda t, x, u: self.model.call(method, t, x, u)
        return lambda t, x, u: self.model.call(method, x)
