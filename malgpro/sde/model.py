"""A problem made ready to simulate: copied, cast, checked, and with the step and the cost of one path."""

import copy
import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from malgpro import checks
from malgpro.errors import InputError
from malgpro.problems import base
from malgpro.problems.design import Design, designs_of
from malgpro.problems.sets import project
from malgpro.sde.schemes import Euler, Scheme
from malgpro.sde.screening import adapt, screen

_GLOBAL_GENERATOR = threading.Lock()


class Model:
    """The methods take one path, like the problem's own. Costs are signed so that lower is always better."""

    def __init__(
        self, problem: base.Problem, dtype: torch.dtype, device: torch.device, scheme: Scheme | None = None
    ) -> None:
        base.check_class(problem)
        self.dtype, self.device, self.scheme = dtype, device, scheme or Euler()
        self._adopt(problem)
        shapes = screen(self.problem, self.tensor(self.start), self.tensor(self.rest))
        self.noise_dim = checks.whole("The number of noises", shapes["diffusion"][-1], high=checks.MAX_DIMENSION)
        self.path_count = shapes["path_constraints"][0]
        self.inequality_count = shapes["terminal_constraints"][0]
        self.terminal_count = self.inequality_count + shapes["terminal_equalities"][0]
        if self.correlation is not None and len(self.correlation) != self.noise_dim:
            raise InputError(
                f"correlation has shape {tuple(self.correlation.shape)}, but {self.name}.diffusion has "
                f"{self.noise_dim} noises; expected ({self.noise_dim}, {self.noise_dim})."
            )

    def _adopt(self, problem: base.Problem) -> None:
        problem = cast(problem, torch.float64, torch.device("cpu"))
        base.normalise(problem)
        self.original, self.problem = problem, adapt(cast(problem, self.dtype, self.device))
        self.name, self.diagonal = type(problem).__name__, problem.noise == "diagonal"
        self.horizon, self.constraint, self.risk = (
            checks.real("horizon", problem.horizon),
            problem.constraint,
            problem.risk,
        )
        self.designs = designs_of(self.problem)  # The engines read their present values.
        self.sign = 1.0 if problem.sense == "min" else -1.0
        self.start = problem.x0 if isinstance(problem.x0, Tensor) else draw(problem.x0, 1, (0,))[0]
        self.rest = project(self.constraint, self.start.new_zeros(1, problem.control_dim), self.horizon)[0]
        self.state_dim, self.control_dim = len(self.start), problem.control_dim
        self.correlation = self.problem.correlation
        self.mixing = None if problem.correlation is None else self.tensor(base.square_root(problem.correlation))

    def updated(self, problem: base.Problem) -> "Model":
        """For a problem that is thought to differ in its numbers alone. Its methods are not screened again."""
        model = copy.copy(self)
        model._adopt(problem)
        return model

    @property
    def has_mean_constraints(self) -> bool:
        return self.path_count + self.terminal_count > 0

    def tensor(self, value: object) -> Tensor:
        if isinstance(value, Tensor) and value.dtype == self.dtype and value.device == self.device:
            return value
        return torch.as_tensor(value, dtype=self.dtype, device=self.device)

    def call(self, method: str, *arguments: Tensor) -> Tensor:
        return self.tensor(getattr(self.problem, method)(*arguments))

    def clock(self, time: Tensor) -> Tensor:
        """The true value of a time or a step of the grid. A free horizon stretches the grid, which keeps `horizon`."""
        return time * (self.designs["horizon"].reshape(()) / self.horizon) if "horizon" in self.designs else time

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.call("drift", t, x, u)

    def shock(self, t: Tensor, x: Tensor, u: Tensor, increment: Tensor) -> Tensor:
        diffusion = self.call("diffusion", t, x, u)
        return diffusion * increment if self.diagonal else diffusion @ increment

    def increment(self, noise: Tensor, dt: Tensor) -> Tensor:
        """Independent standard normals (..., d) as ΔW, with covariance Q Δt."""
        return (noise if self.mixing is None else noise @ self.mixing) * dt.sqrt()

    def transition(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, increment: Tensor) -> Tensor:
        return self.scheme.step(self, t, dt, x, u, increment)

    def step_cost(self, t: Tensor, t_next: Tensor, dt: Tensor, x: Tensor, x_next: Tensor, u: Tensor) -> Tensor:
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
    if isinstance(value, Design):
        return seen.setdefault(id(value), value.cast(dtype, device))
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
