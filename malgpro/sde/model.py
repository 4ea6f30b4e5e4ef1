"""A problem made ready to simulate: copied, cast, checked, and with the step and the cost of one path."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from malgpro import checks
from malgpro.errors import InputError
from malgpro.frontend.adaptation import adapt
from malgpro.frontend.optional import screen_optional
from malgpro.frontend.screening import screen
from malgpro.problems import base, validation
from malgpro.problems.design import Design, designs_of
from malgpro.problems.risk import LikelihoodRatio
from malgpro.problems.scenarios import Scenarios
from malgpro.problems.sets import project
from malgpro.sde.disturbances import Disturbance, first_start
from malgpro.sde.events import Events
from malgpro.sde.schemes import Euler, Scheme
from malgpro.sde.weights import Weights
from malgpro.smoothing.base import Smoothing
from malgpro.smoothing.bounds import SoftBounds, within
from malgpro.smoothing.indicators import smoothly
from malgpro.smoothing.roots import Roots

Function = Callable[[Tensor, Tensor, Tensor], Tensor]


class Model:
    """The methods take one path, like the problem's own. Costs are signed so that lower is always better.

    Walls and jumps add hidden components to the state and the noise, and a held policy adds its last decision to the
    state. `state_dim` and `noise_dim` count them, and `transition`, the costs and the constraints take them. `start`,
    `call`, `drift` and `shock` have the user's state.
    """

    STEP: tuple[str, ...] = ("drift", "diffusion", "running_cost")  # The methods that make a step and its cost.
    disturbance: Disturbance | None = None  # Only stages have one.
    smoothing: Smoothing | None = None  # A fit's model may have these two. Without them everything is exact.
    soft_bounds: SoftBounds | None = None
    open_ended = False  # Whether to leave out the terminal cost, for one who takes the steps a few at a time.
    decisions: int | None = None  # How often a policy decides over the horizon, if it is held in between.

    def __init__(
        self,
        problem: base.Problem,
        dtype: torch.dtype,
        device: torch.device,
        scheme: Scheme | None = None,
        time: float = 0.0,
    ) -> None:
        """`time` is where the horizon starts."""
        validation.check_class(problem)
        self.dtype, self.device, self.scheme, self.time = dtype, device, scheme or Euler(), time
        self._adopt(problem)
        shapes = screen(self.problem, time, self.examples)
        self.sources = screen_optional(self.problem, self.tensor(time), self.tensor(self.start), self.tensor(self.rest))
        self.path_count = shapes["path_constraints"][0]
        self.inequality_count = shapes["terminal_constraints"][0]
        self.terminal_count = self.inequality_count + shapes["terminal_equalities"][0]
        self._check_noise(shapes)
        self._find_roots()
        self._extend()

    def _adopt(self, problem: base.Problem) -> None:
        problem = cast(problem, torch.float64, torch.device("cpu"))
        validation.normalise(problem)
        self.original, self.problem = problem, cast(problem, self.dtype, self.device)
        self.name, self.constraint, self.discount_rate = type(problem).__name__, problem.constraint, problem._rate()
        self.endless = base.is_endless(problem)
        if not (self.endless and hasattr(self, "horizon")):  # With no end it is the span that is simulated.
            self.horizon = base.finite_horizon(problem)
        self.designs = designs_of(self.problem)  # The engines read their present values.
        self.sign = 1.0 if problem.sense == "min" else -1.0
        self.start = first_start(problem)
        self.rest = project(self.constraint, self.start.new_zeros(1, problem.control_dim), self.horizon)[0]
        self.control_dim, self.has_bounds = problem.control_dim, base.defines(problem, "control_bounds")
        self._read_noise()
        adapt(self.problem, self.time, self.examples)

    def _read_noise(self) -> None:
        self.diagonal, self.correlation = self.problem.noise == "diagonal", self.problem.correlation
        correlation = self.original.correlation
        self.mixing = None if correlation is None else self.tensor(validation.square_root(correlation))

    def _check_noise(self, shapes: dict[str, torch.Size]) -> None:
        self.brownian_dim = checks.whole("The number of noises", shapes["diffusion"][-1], high=checks.MAX_DIMENSION)
        if self.correlation is not None and len(self.correlation) != self.brownian_dim:
            raise InputError(
                f"correlation has shape {tuple(self.correlation.shape)}, but {self.name}.diffusion has "
                f"{self.brownian_dim} noises; expected ({self.brownian_dim}, {self.brownian_dim})."
            )

    def _find_roots(self) -> None:
        examples = map(self.tensor, (self.time + self.horizon / 2, self.start, self.rest))
        self.diffusion = Roots(self.problem.diffusion, *examples)

    def _extend(self) -> None:
        self.events = Events(self, self.sources) if self.sources or self.problem.boundary is not None else None
        self.plant_dim = len(self.start) if self.events is None else sum(self.events.sizes)
        self.state_dim = self.plant_dim + (0 if self.decisions is None else self.control_dim)
        self.noise_dim = self.brownian_dim + (0 if self.events is None else self.events.draws.size)
        self.risk = LikelihoodRatio(self.original.risk) if self.controlled_rates else self.original.risk

    def __copy__(self) -> "Model":
        model = object.__new__(type(self))
        vars(model).update(vars(self))
        model._extend()  # Its events must call the copy.
        return model

    def smoothed(self, smoothing: Smoothing | None, soft_bounds: SoftBounds | None = None) -> "Model":
        """A copy with these. With None it is the exact model."""
        model = copy.copy(self)
        model.smoothing, model.soft_bounds = smoothing, soft_bounds
        model._extend()
        return model

    def holding(self, decisions: int | None) -> "Model":
        """A copy for a policy that decides this many times."""
        model = copy.copy(self)
        model.decisions = decisions
        model._extend()
        return model

    def spanning(self, span: float) -> "Model":
        """For a problem with no end, a copy that simulates this much time."""
        model = copy.copy(self)
        model.horizon = span
        return model

    def updated(self, problem: base.Problem) -> "Model":
        """For a problem that is thought to differ in its numbers alone. Its methods are not screened again."""
        model = copy.copy(self)
        model._adopt(problem)
        model._find_roots()
        model._extend()
        return model

    @property
    def staged(self) -> bool:
        return self.disturbance is not None

    @property
    def scenarios(self) -> Scenarios | None:
        return None if self.disturbance is None else self.disturbance.scenarios

    @property
    def weights(self) -> Weights:
        return Weights(self.discount_rate, self.time, self.horizon if self.endless else None, self.staged)

    @property
    def examples(self) -> dict[str, Tensor]:
        """Arguments at which the methods can be tried."""
        drawn = {} if self.disturbance is None else {"w": self.disturbance.examples[0]}
        return {name: self.tensor(value) for name, value in ({"x": self.start, "u": self.rest} | drawn).items()}

    @property
    def example_noise(self) -> Tensor:
        return torch.zeros(self.noise_dim)

    @property
    def increment_dim(self) -> int:
        """The leading entries of an increment, which the user's methods see."""
        return self.brownian_dim

    @property
    def has_mean_constraints(self) -> bool:
        return self.path_count + self.terminal_count > 0

    @property
    def controlled_rates(self) -> bool:
        """Whether the gradient has a term for the probabilities of jumps."""
        return self.smoothing is not None and self.smoothing.controlled_rates

    @property
    def discontinuous(self) -> bool:
        """Whether a path's exact cost can jump as a number moves. Indicators are known only to a fit's model."""
        absorbing = self.events is not None and self.events.absorbing
        return absorbing or self.sources > 0 or bool(self.smoothing and self.smoothing.comparisons)

    def tensor(self, value: object) -> Tensor:
        if isinstance(value, Tensor) and value.dtype == self.dtype and value.device == self.device:
            return value
        return torch.as_tensor(value, dtype=self.dtype, device=self.device)

    def call(self, method: str, *arguments: Tensor, fixed: Tensor | None = None) -> Tensor:
        """`fixed` (n,) marks components of the state that are held at a wall, and so need no smoothing."""
        function = getattr(self.problem, method)
        if self.smoothing is None or method not in self.smoothing.comparisons:
            return self.tensor(function(*arguments))
        return self.tensor(smoothly(function, self.smoothing.indicators(method, fixed), *arguments))

    def function(self, method: str) -> Function:
        """One of the user's methods as a function of (t, x, u)."""
        if method in base.TERMINAL:
            return lambda t, x, u: self.call(method, x)
        return lambda t, x, u: self.call(method, t, x, u)

    def extended(self, x: Tensor, threshold: Tensor | None = None) -> Tensor:
        """A whole state at the start, from the user's. `threshold` is the uniform number of an absorbing wall."""
        if self.events is not None:
            x = self.events.extended(x, x.new_zeros(x.shape[:-1]) if threshold is None else threshold)
        return x if self.decisions is None else nn.functional.pad(x, (0, self.control_dim))

    def plant(self, x: Tensor) -> Tensor:
        """A whole state without the decision that is being held."""
        return x if self.decisions is None else x[..., : self.plant_dim]

    def observe(self, x: Tensor) -> Tensor:
        """The user's state, from a whole one or from itself."""
        x = self.plant(x)
        return x if self.events is None or x.shape[-1] == len(self.start) else self.events.observe(x)

    def bounded(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The control that is applied when u is asked for."""
        return within(self.problem, t, x, u, self.soft_bounds) if self.has_bounds else u

    def clock(self, time: Tensor) -> Tensor:
        """The true value of a time or a step of the grid. A free horizon stretches the grid, which keeps `horizon`."""
        return time * (self.designs["horizon"].reshape(()) / self.horizon) if "horizon" in self.designs else time

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.call("drift", t, x, u)

    def shock(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, increment: Tensor) -> Tensor:
        diffusion = self.tensor(self.diffusion(t, dt, x, u))
        return diffusion * increment if self.diagonal else diffusion @ increment

    def loading(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """B √(Q Δt), (n, d)."""
        diffusion = self.tensor(self.diffusion(t, dt, x, u))
        matrix = diffusion.diag_embed() if self.diagonal else diffusion
        return (matrix if self.mixing is None else matrix @ self.mixing) * dt.sqrt()

    def increment(self, noise: Tensor, dt: Tensor) -> Tensor:
        """Independent standard normals (..., d) as ΔW, with covariance Q Δt. Any draws after them are passed on."""
        if noise.shape[-1] > self.brownian_dim:
            normals, draws = noise[..., : self.brownian_dim], noise[..., self.brownian_dim :]
            return torch.cat([self.increment(normals, dt), draws.detach()], -1)
        return (noise if self.mixing is None else noise @ self.mixing) * dt.sqrt()

    def diffuse(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, increment: Tensor) -> Tensor:
        """The step with no jumps and no walls."""
        return self.scheme.step(self, t, dt, x, u, increment)

    def transition(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, increment: Tensor) -> Tensor:
        """The plant's next state."""
        return (self.diffuse if self.events is None else self.events.step)(t, dt, self.plant(x), u, increment)

    def step_cost(
        self, t: Tensor, t_next: Tensor, dt: Tensor, x: Tensor, x_next: Tensor, u: Tensor, increment: Tensor
    ) -> Tensor:
        """The trapezoid rule, ½Δt [L(t, x, u) + L(t_next, x_next, u)], and what the walls charge."""
        weighed, start, end = functools.partial(self.weights.of_step, t), self.observe(x), self.observe(x_next)
        ends = weighed(t, self.call("running_cost", t, start, u))
        ends = ends + weighed(t_next, self.call("running_cost", t_next, end, u))
        cost = ends * (0.5 * self.sign * dt)
        if self.events is None or self.events.walls is None:
            return cost
        return self.events.cost(x_next, cost) + self.sign * weighed(t + dt / 2, self.events.split(x_next).charge[0])

    def terminal_cost(self, x: Tensor) -> Tensor:
        if self.open_ended:
            return x.new_zeros(())
        cost = self.sign * self.call("terminal_cost", self.observe(x))
        cost = self.weights.discounted(self.time + self.clock(self.tensor(self.horizon)), cost)
        return cost if self.events is None else self.events.cost(x, cost)

    def path_constraints(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        values = self.call("path_constraints", t, self.observe(x), u)
        return values if self.events is None else self.events.constraints(x, values, terminal=False)

    def terminal_constraints(self, x: Tensor) -> Tensor:
        """The inequalities, then the equalities."""
        values = torch.cat([self.call(method, self.observe(x)) for method in base.TERMINAL[1:]])
        return values if self.events is None else self.events.constraints(x, values, terminal=True)


def cast(value: Any, dtype: torch.dtype, device: torch.device, seen: dict[int, Any] | None = None) -> Any:
    """A copy of a module whose tensors, plain attributes included, are constants of this dtype on this device."""
    seen = {} if seen is None else seen
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, Design):
        return seen.setdefault(id(value), value.cast(dtype, device))
    if isinstance(value, Tensor):
        return value.detach().to(device, dtype if value.is_floating_point() else value.dtype, copy=True)
    if isinstance(value, torch.jit.ScriptModule):  # It keeps its tensors out of Python's sight.
        script = seen[id(value)] = copy.deepcopy(value).to(device, dtype).eval()
        for parameter in script.parameters():
            parameter.detach_()
        return script
    if isinstance(value, nn.Module):
        clone = seen[id(value)] = object.__new__(type(value))  # copy.copy refuses a parametrised module.
        vars(clone).update({key: cast(item, dtype, device, seen) for key, item in vars(value).items()})
        return clone
    if type(value) in (list, tuple):
        return type(value)(cast(item, dtype, device, seen) for item in value)
    if isinstance(value, dict):
        mapping = seen[id(value)] = copy.copy(value)
        mapping.update({key: cast(item, dtype, device, seen) for key, item in value.items()})
        return mapping
    return value
