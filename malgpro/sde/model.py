"""A problem made ready to simulate: copied, cast, checked, and with the Euler step and the cost of one path."""

import copy
import threading
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from malgpro import checks
from malgpro.errors import InputError
from malgpro.problems import base
from malgpro.problems.sets import project
from malgpro.sde.screening import screen

_GLOBAL_GENERATOR = threading.Lock()


class Transition(NamedTuple):
    drift: Tensor
    diffusion: Tensor
    next_state: Tensor


class Model:
    """The methods take one path, like the problem's own. Costs are signed so that lower is always better."""

    def __init__(self, problem: base.Problem, dtype: torch.dtype, device: torch.device) -> None:
        base.check_class(problem)
        problem = cast(problem, torch.float64, torch.device("cpu"))
        base.normalise(problem)
        self.original, self.problem = problem, cast(problem, dtype, device)
        self.name, self.dtype, self.device = type(problem).__name__, dtype, device
        self.horizon, self.constraint, self.risk = problem.horizon, problem.constraint, problem.risk
        self.sign = 1.0 if problem.sense == "min" else -1.0
        self.diagonal = problem.noise == "diagonal"
        self.start = problem.x0 if isinstance(problem.x0, Tensor) else draw(problem.x0, 1, (0,))[0]
        self.rest = project(self.constraint, self.start.new_zeros(1, problem.control_dim), self.horizon)[0]
        self.state_dim, self.control_dim = len(self.start), problem.control_dim

        shapes = screen(self.problem, self.tensor(self.start), self.tensor(self.rest))
        self.noise_dim = checks.whole("The number of noises", shapes["diffusion"][-1], high=checks.MAX_DIMENSION)
        self.path_count = shapes["path_constraints"][0]
        self.inequality_count = shapes["terminal_constraints"][0]
        self.terminal_count = self.inequality_count + shapes["terminal_equalities"][0]
        self.correlation, self.mixing = self.problem.correlation, None
        if problem.correlation is not None:
            if len(problem.correlation) != self.noise_dim:
                raise InputError(
                    f"correlation has shape {tuple(problem.correlation.shape)}, but {self.name}.diffusion has "
                    f"{self.noise_dim} noises; expected ({self.noise_dim}, {self.noise_dim})."
                )
            self.mixing = self.tensor(base.square_root(problem.correlation))

    @property
    def has_mean_constraints(self) -> bool:
        return self.path_count + self.terminal_count > 0

    def tensor(self, value: object) -> Tensor:
        if isinstance(value, Tensor) and value.dtype == self.dtype and value.device == self.device:
            return value
        return torch.as_tensor(value, dtype=self.dtype, device=self.device)

    def call(self, method: str, *arguments: Tensor) -> Tensor:
        return self.tensor(getattr(self.problem, method)(*arguments))

    def correlate(self, increments: Tensor) -> Tensor:
        """Independent increments (..., d) as increments with covariance Q Δt."""
        return increments if self.mixing is None else increments @ self.mixing

    def matrix(self, diffusion: Tensor) -> Tensor:
        """B as (..., n, d), whatever the kind of noise."""
        return torch.diag_embed(diffusion) if self.diagonal else diffusion

    def transition(self, t: Tensor, x: Tensor, u: Tensor, increment: Tensor, dt: Tensor) -> Transition:
        """The Euler step x + a Δt + B ΔW."""
        drift, diffusion = self.call("drift", t, x, u), self.call("diffusion", t, x, u)
        shock = diffusion * increment if self.diagonal else diffusion @ increment
        return Transition(drift, diffusion, x + drift * dt + shock)

    def step_cost(self, t: Tensor, t_next: Tensor, x: Tensor, x_next: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """The trapezoid rule, ½Δt [L(t, x, u) + L(t_next, x_next, u)]."""
        ends = self.call("running_cost", t, x, u) + self.call("running_cost", t_next, x_next, u)
        return ends * (0.5 * self.sign * dt)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return self.sign * self.call("terminal_cost", x)

    def path_constraints(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.call("path_constraints", t, x, u)

    def terminal_constraints(self, x: Tensor) -> Tensor:
        """The inequalities, then the equalities."""
        return torch.cat([self.call("terminal_constraints", x), self.call("terminal_equalities", x)])


def cast(value: Any, dtype: torch.dtype, device: torch.device, seen: dict[int, Any] | None = None) -> Any:
    """A copy of a module whose tensors, plain attributes included, are constants of this dtype on this device."""
    seen = {} if seen is None else seen
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, Tensor):
        return value.detach().to(device, dtype if value.is_floating_point() else value.dtype, copy=True)
    if isinstance(value, nn.Module):
        clone = seen[id(value)] = copy.copy(value)
        vars(clone).update({key: cast(item, dtype, device, seen) for key, item in vars(value).items()})
        return clone
    if type(value) in (list, tuple):
        return type(value)(cast(item, dtype, device, seen) for item in value)
    if isinstance(value, dict):
        mapping = seen[id(value)] = copy.copy(value)
        mapping.update({key: cast(item, dtype, device, seen) for key, item in value.items()})
        return mapping
    return value


def draw(distribution: Distribution, count: int, key: tuple[int, ...]) -> Tensor:
    """(count, n) draws. A distribution can only use the global generator, so its state is put back."""
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
        return distribution.sample((count,)).reshape(count, -1).to("cpu", torch.float64)
