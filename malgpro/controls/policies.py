"""Controls that depend on the state."""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from malgpro import checks
from malgpro.controls.schedules import interpolate
from malgpro.errors import InputError
from malgpro.problems.base import Problem, check_class, state_dim
from malgpro.problems.sets import Budget, ConstraintSet, project

_MAX_KNOTS = 500


class Policy(nn.Module):
    """Called as control(t, x) with x of shape (n,) or (..., n). The result lies in the problem's constraint set.

    For the engines a policy has two parts: `coefficients`, the numbers that depend on time alone, and `act`, which
    turns those of one step and one state into a control. Their gradient is pulled back to the parameters once a step.
    """

    def __init__(self, constraint: ConstraintSet | Budget | None) -> None:
        super().__init__()
        if isinstance(constraint, Budget):
            raise InputError(
                "A feedback control cannot keep a Budget on every path. Use a schedule (control=schedule), or track "
                "what is spent as a state and hold its mean with terminal_equalities."
            )
        self.constraint = constraint

    def coefficients(self, t: Tensor) -> Tensor:
        """(N,) to (N, r)."""
        return t.new_zeros(len(t), 0)

    def propose(self, coefficients: Tensor, t: Tensor, x: Tensor) -> Tensor:
        """The control of one path, before projection."""
        raise NotImplementedError

    def shared(self) -> list[nn.Parameter]:
        """The trainable parameters that `propose` uses directly rather than through its coefficients."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def act(self, coefficients: Tensor, t: Tensor, x: Tensor) -> Tensor:
        u = self.propose(coefficients, t, x)
        return u if self.constraint is None else self.constraint.project(u)

    def forward(self, t: float | Tensor, x: Tensor | None = None) -> Tensor:
        if x is None:
            raise InputError(f"{type(self).__name__} is a feedback control and needs the state: call control(t, x).")
        like = next(self.parameters(), torch.zeros((), dtype=torch.float64))
        t = torch.as_tensor(t, dtype=like.dtype, device=like.device)
        x = torch.atleast_1d(torch.as_tensor(x, dtype=like.dtype, device=like.device))
        if isinstance(self, LinearFeedback) and x.shape[-1] != self.gain.shape[2]:
            raise InputError(f"x has shape {tuple(x.shape)}; expected ({self.gain.shape[2]},), or (..., n) for many.")
        if x.ndim == 1:
            return self.act(self.coefficients(t.reshape(1))[0], t.reshape(()), x)
        if t.ndim == 0:
            flat = torch.vmap(self.act, (None, None, 0))(self.coefficients(t[None])[0], t, x.flatten(0, -2))
        else:
            times = t.expand(x.shape[:-1]).flatten()
            flat = torch.vmap(self.act)(self.coefficients(times), times, x.flatten(0, -2))
        return flat.unflatten(0, x.shape[:-1])


class LinearFeedback(Policy):
    """u = gain(t) x + offset(t), linear in t between `knots` equally spaced times.

    `gain` is (knots, k, n) and `offset` is (knots, k). By default a fit uses one knot per time step, up to 500.
    """

    times: Tensor

    def __init__(self, problem: Problem, knots: int | None = None) -> None:
        check_class(problem)
        super().__init__(problem.constraint)
        self.horizon, self.fixed_knots = problem.horizon, knots is not None
        count = 100 if knots is None else checks.whole("knots", knots, high=checks.MAX_STEPS)
        n, k = state_dim(problem), problem.control_dim
        checks.fits_in_memory(f"A linear feedback of {count} knots", 400 * count * n * k, "Use fewer knots.")
        rest = project(problem.constraint, torch.zeros(1, k, dtype=torch.float64), self.horizon)
        self.register_buffer("times", self._knot_times(count))
        self.gain = nn.Parameter(rest.new_zeros(count, k, n))
        self.offset = nn.Parameter(rest.repeat(count, 1))

    def coefficients(self, t: Tensor) -> Tensor:
        return interpolate(self.times, torch.cat([self.offset, self.gain.flatten(1)], 1), t)

    def propose(self, coefficients: Tensor, t: Tensor, x: Tensor) -> Tensor:
        _, k, n = self.gain.shape
        offset, gain = coefficients.split([k, k * n])
        return gain.reshape(k, n) @ x + offset

    def shared(self) -> list[nn.Parameter]:
        return []

    def match_steps(self, steps: int) -> None:
        """Put a knot at the start of each step, unless the user chose the knots."""
        if not self.fixed_knots:
            times = self._knot_times(min(steps, _MAX_KNOTS)).to(self.times)
            k, coefficients = self.offset.shape[1], self.coefficients(times).detach()
            self.times = times
            self.offset = nn.Parameter(coefficients[:, :k].clone())
            self.gain = nn.Parameter(coefficients[:, k:].reshape(len(times), k, -1).clone())

    def _knot_times(self, count: int) -> Tensor:
        intervals = max(1, count - 1) if self.fixed_knots else count
        return torch.arange(count, dtype=torch.float64) / intervals * self.horizon


class NeuralFeedback(LinearFeedback):
    """A linear feedback plus a tanh network of the time and the standardised state.

    The network's output starts at zero, and its first fit sets the standardisation from simulated paths.
    """

    center: Tensor
    spread: Tensor

    def __init__(
        self, problem: Problem, hidden: Sequence[int] = (32, 32), knots: int | None = None, seed: int = 0
    ) -> None:
        super().__init__(problem, knots)
        n = state_dim(problem)
        self.hidden = layer_widths(hidden)
        self.features = tanh_network(n + 1, self.hidden, checks.whole("seed", seed, low=0))
        self.readout = nn.Parameter(self.offset.new_zeros(problem.control_dim, self.hidden[-1]))
        self.register_buffer("center", self.offset.new_zeros(n))
        self.register_buffer("spread", self.offset.new_ones(n))

    def hidden_units(self, t: Tensor, x: Tensor) -> Tensor:
        return self.features(torch.cat([(2 / self.horizon * t - 1)[None], (x - self.center) / self.spread]))

    def propose(self, coefficients: Tensor, t: Tensor, x: Tensor) -> Tensor:
        return super().propose(coefficients, t, x) + self.readout @ self.hidden_units(t, x)

    def shared(self) -> list[nn.Parameter]:
        return [self.readout, *self.features.parameters()]


class ModulePolicy(Policy):
    """A user's module or function of (t, x), projected on the constraint set."""

    def __init__(self, module: Callable[[Tensor, Tensor], Tensor], constraint: ConstraintSet | Budget | None) -> None:
        super().__init__(constraint)
        self.module = module

    def propose(self, coefficients: Tensor, t: Tensor, x: Tensor) -> Tensor:
        return self.module(t, x).to(x.dtype)


def layer_widths(hidden: Sequence[int]) -> list[int]:
    if not isinstance(hidden, Sequence) or not hidden:
        raise InputError(f"hidden must list the width of each hidden layer, such as [16, 16]; got {hidden!r}.")
    return [checks.whole("A width in hidden", width, high=checks.MAX_DIMENSION) for width in hidden]


def tanh_network(inputs: int, widths: Sequence[int], seed: int) -> nn.Sequential:
    """Hidden layers in float64, initialised from `seed` alone."""
    layers: list[nn.Module] = []
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        for before, after in itertools.pairwise([inputs, *widths]):
            layer = nn.Linear(before, after, dtype=torch.float64)
            nn.init.normal_(layer.weight, std=before**-0.5)
            layers += [layer, nn.Tanh()]
    return nn.Sequential(*layers)
