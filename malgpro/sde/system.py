"""A model under a kind of control: the closed loop that the engines run."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from malgpro.controls.policies import Policy
from malgpro.problems.base import RUNNING, TERMINAL, defines
from malgpro.sde.model import Model
from malgpro.sde.structure import inspect


class Paths(NamedTuple):
    """P simulated paths of N steps."""

    times: Tensor  # (N + 1,)
    states: Tensor  # (P, N + 1, n)
    controls: Tensor  # (P, N, k)
    increments: Tensor  # (P, N, d), with covariance Q Δt


class System:
    """At each step the control is act(row, t, x). For a schedule the row is the control itself."""

    def __init__(self, model: Model, policy: Policy | None = None) -> None:
        self.model, self.policy = model, policy
        t, x, u = model.tensor(0.0), model.tensor(model.start), model.tensor(model.rest)
        self.functions: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]] = {
            method: self._function(method) for method in RUNNING + TERMINAL if defines(model.problem, method)
        }
        self.row = u
        if policy is not None:
            self.row = policy.rows(t[None])[0].detach()
            self.functions["policy"] = lambda t, x, u: policy.act(self.row, t, x)
        self.structure = {
            method: inspect(self.label(method), lambda x, u, f=function: f(t, x, u), x=x, u=u)
            for method, function in self.functions.items()
        }
        self.controlled_diffusion = "u" in self.structure["diffusion"].depends_on
        self.size = sum(part.size for part in self.structure.values()) + 4 * model.state_dim + model.noise_dim

    @property
    def shared(self) -> list[nn.Parameter]:
        return [] if self.policy is None else self.policy.shared()

    @property
    def moving(self) -> set[str]:
        """The arguments that the noise moves."""
        return {"x"} if self.policy is None else {"x", "u"}

    def label(self, method: str) -> str:
        return "The policy" if method == "policy" else f"{self.model.name}.{method}"

    def act(self, row: Tensor, t: Tensor, x: Tensor) -> Tensor:
        return row if self.policy is None else self.policy.act(row, t, x)

    def roll_out(self, times: Tensor, dt: Tensor, rows: Tensor, x: Tensor, increments: Tensor) -> tuple[Tensor, Tensor]:
        """The states (N + 1, n) and controls (N, k) of one path, over the steps that start at `times` (N,)."""
        states, controls = [x], []
        for t, row, increment in zip(times, rows, increments, strict=True):
            controls.append(self.act(row, t, states[-1]))
            states.append(self.model.transition(t, states[-1], controls[-1], increment, dt).next_state)
        return torch.stack(states), rows if self.policy is None else torch.stack(controls)

    def _function(self, method: str) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
        if method in RUNNING:
            return lambda t, x, u: self.model.call(method, t, x, u)
        return lambda t, x, u: self.model.call(method, x)
