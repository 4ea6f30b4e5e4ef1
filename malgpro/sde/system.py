"""A model under a kind of control: the closed loop that the engines run."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.controls.policies import Policy
from malgpro.frontend.structure import inspect
from malgpro.problems.base import RUNNING, TERMINAL, defines
from malgpro.problems.bounds import limits
from malgpro.problems.sets import clip
from malgpro.sde.model import Model

Function = Callable[[Tensor, Tensor, Tensor], Tensor]
_WALL_SIZE = 100  # The numbers that a step computes for one wall or one source of jumps, roughly.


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
        t, x, u = model.tensor(model.time), model.tensor(model.start), model.tensor(model.rest)
        self.coefficients = (
            u if policy is None else policy.coefficients(t[None])[0].detach()
        )  # The first step's, as an example.
        self.structure = {
            method: inspect(self.label(method), lambda x, u, f=function: f(t, x, u), x=x, u=u)
            for method, function in self.functions.items()
        }
        self.controlled_diffusion = "u" in self.structure["diffusion"].depends_on
        self.size = sum(part.size for part in self.structure.values()) + 4 * model.state_dim + model.noise_dim
        if model.events is not None:
            self.size += _WALL_SIZE * (model.sources + len(model.events.walls or ()))

    def updated(self, model: Model) -> "System":
        """With a model of the same structure, as from `Model.updated`."""
        system = copy.copy(self)
        system.model = model
        return system

    @property
    def functions(self) -> dict[str, Function]:
        """The user's methods, the walls and the policy, each as a function of (t, x, u)."""
        model, policy, events = self.model, self.policy, self.model.events
        methods = [key for key in RUNNING + TERMINAL if key == "diffusion" or defines(model.problem, key)]
        found = {method: self._function(method) for method in methods}
        if model.sources:
            z = model.tensor(torch.ones(model.sources))
            found |= {"jump_rate": self._function("jump_rate"), "jump": lambda *point: model.call("jump", *point, z)}
        if events is not None and (walls := events.walls) is not None:
            found["boundary"] = lambda t, x, u: clip(x, walls.low, walls.high)
            if events.absorbing:
                found["exit_cost"] = lambda t, x, u: model.call("exit_cost", t, x)
        if model.has_bounds:
            found["control_bounds"] = self._bounds
        if policy is not None:
            found["policy"] = lambda t, x, u: policy.act(self.coefficients, t, x)
        return found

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
        """The control that is applied. x is the user's state, or a whole one."""
        model, x = self.model, self.model.observe(x)
        u = coefficients if self.policy is None else self.policy.act(coefficients, t, x)
        return model.bounded(model.clock(t), x, u) if model.has_bounds else u

    def _function(self, method: str) -> Function:
        if method in TERMINAL:
            return lambda t, x, u: self.model.call(method, x)
        return lambda t, x, u: self.model.call(method, t, x, u)

    def _bounds(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The clipped control and the finite bounds."""
        pair = limits(self.model.problem, t, x)
        return torch.cat([clip(u, *pair), pair.flatten().nan_to_num(torch.nan, 0.0, 0.0)])
