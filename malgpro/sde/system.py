"""A model under a kind of control: the closed loop that the engines run."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.controls.policies import Policy
from malgpro.frontend.structure import inspect
from malgpro.problems.base import TERMINAL, defines
from malgpro.problems.bounds import limits
from malgpro.problems.sets import clip
from malgpro.sde.model import Function, Model

_ON_TIME = 1e-6  # Of the time between two decisions.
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
    increments: Tensor  # (P, N, d), with covariance Q Δt. In stages, the disturbances w.


class System:
    """At each step the control is act(coefficients, t, x). For an open-loop control the coefficients are u itself.

    Where a policy's proposal z lies beyond its bounds, it has no gradient to return by. With `straight_through` set to
    (share, charges...), that share of g + charges · (z − u) reaches its parameters, though never the state's adjoint.
    This is Robinson's normal map: it vanishes just where the gradient g points out of the set, so it moves no optimum.
    """

    def __init__(self, model: Model, policy: Policy | None = None, straight_through: Tensor | None = None) -> None:
        self.model, self.policy = model, policy
        self.straight_through = straight_through  # (1 + k,). Training changes it in place.
        t, x, u = model.tensor(model.time), model.tensor(model.start), model.tensor(model.rest)
        # The first step's, as an example.
        self.coefficients = u if policy is None else policy.coefficients(t[None])[0].detach()
        self.structure = {
            method: inspect(self.label(method), lambda x, u, f=function: f(t, x, u), x=x, u=u)
            for method, function in self.functions.items()
        }
        self.controlled_diffusion = not model.staged and "u" in self.structure["diffusion"].depends_on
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
        methods = [
            key
            for key in (*model.STEP, "path_constraints", *TERMINAL)
            if key == "diffusion" or defines(model.problem, key)
        ]
        found = {method: model.function(method) for method in methods}
        if model.sources:
            z = model.tensor(torch.ones(model.sources))
            found |= {"jump_rate": model.function("jump_rate"), "jump": lambda *point: model.call("jump", *point, z)}
        if events is not None and (walls := events.walls) is not None:
            found["boundary"] = lambda t, x, u: clip(x, walls.low, walls.high)
            if events.absorbing:
                found["exit_cost"] = lambda t, x, u: model.call("exit_cost", t, x)
        if defines(model.problem, "stopping_cost"):
            found["stopping_cost"] = lambda t, x, u: model.call("stopping_cost", t, x)
        if model.has_bounds:
            found["control_bounds"] = self._bounds
        if policy is not None:
            found["policy"] = lambda t, x, u: policy.act(self.coefficients, t, x)
        return found

    @property
    def shared(self) -> list[Tensor]:
        """The parameters that all steps share, and in which the engines also return the gradient."""
        own = [] if self.straight_through is None else [self.straight_through]
        return [*own, *([] if self.policy is None else self.policy.shared()), *self.model.designs.values()]

    @property
    def moving(self) -> set[str]:
        """The arguments that the noise moves."""
        return {"x"} if self.policy is None else {"x", "u"}

    def label(self, method: str) -> str:
        return "The policy" if method == "policy" else f"{self.model.name}.{method}"

    def act(self, coefficients: Tensor, t: Tensor, x: Tensor) -> Tensor:
        """The control that is applied. x is a whole state, or the user's, at which a held policy decides anew."""
        if self.policy is not None:
            return self.decide(coefficients, t, x)[: self.model.control_dim]
        model = self.model
        return model.bounded(model.clock(t), model.observe(x), coefficients) if model.has_bounds else coefficients

    def decide(self, coefficients: Tensor, t: Tensor, x: Tensor) -> Tensor:
        """A policy's applied control, the one that it asks for until it next decides, and the charge on its excess."""
        model, policy, seen = self.model, self.policy, self.model.observe(x)
        assert policy is not None
        if self.straight_through is None:
            proposed = direct = policy.propose(coefficients, t, seen)
        else:
            proposed, direct = policy.proposals(coefficients, t, seen)
        asked, deciding = proposed if policy.constraint is None else policy.constraint.project(proposed), None
        if model.decisions is not None and x.shape[-1] == model.state_dim:
            place = (t - model.time) * (model.decisions / model.horizon)
            deciding = (place - place.round()).abs() < _ON_TIME
            asked = torch.where(deciding, asked, x[model.plant_dim :])
        u = model.bounded(model.clock(t), seen, asked)
        if self.straight_through is None:
            return torch.cat([u, asked, u.new_zeros(1)])
        excess = torch.where(proposed != u, direct - u.detach(), 0.0)
        excess = excess if deciding is None else torch.where(deciding, excess, 0.0)
        share, charges = self.straight_through.detach().split([1, len(u)])
        slope = share * (excess - excess.detach())
        return torch.cat([u + slope, asked + slope, share * (charges * excess**2).sum() / 2])

    def remembering(self, plant: Tensor, asked: Tensor) -> Tensor:
        """The whole state after a step."""
        return plant if self.model.decisions is None else torch.cat([plant, asked], -1)

    def _bounds(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The clipped control and the finite bounds."""
        pair = limits(self.model.problem, t, x)
        return torch.cat([clip(u, *pair), pair.flatten().nan_to_num(torch.nan, 0.0, 0.0)])
