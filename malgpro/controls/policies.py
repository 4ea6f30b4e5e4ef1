"""Controls that depend on the state."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from malgpro import checks
from malgpro.controls.exporting import is_exporting
from malgpro.controls.fitted import Control
from malgpro.controls.networks import corner, layer_widths, tanh_network
from malgpro.controls.schedules import interpolate
from malgpro.errors import InputError
from malgpro.problems.base import Problem, is_endless, state_dim
from malgpro.problems.sets import Budget, ConstraintSet, project
from malgpro.problems.validation import check_class

_HIDDEN = (32, 32)
_MAX_KNOTS = 500  # More would only fit noise.
# Shares of the horizon. They crowd towards its end, where a terminal cost makes the best policy change fastest.
READOUT_KNOTS = (*(i / 8 for i in range(7)), *(1 - 2.0**-i for i in range(3, 8)), 1.0)


class Table(NamedTuple):
    """A parameter whose first dimension runs over `times`, between which it is linear."""

    times: Tensor
    values: nn.Parameter


class Policy(Control):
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

    def tables(self) -> list[Table]:
        """The parameters that make up the coefficients, side by side."""
        return []

    def coefficients(self, t: Tensor) -> Tensor:
        """(...) to (..., r)."""
        parts = [interpolate(times, values.flatten(1), t) for times, values in self.tables()]
        return torch.cat([t.new_zeros(*t.shape, 0), *parts], -1)

    def propose(self, coefficients: Tensor, t: Tensor, x: Tensor) -> Tensor:
        """The control of one path, before projection."""
        raise NotImplementedError

    def proposals(self, coefficients: Tensor, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """That control twice. The second has no derivative in x."""
        return self.propose(coefficients, t, x), self.propose(coefficients, t, x.detach())

    def shared(self) -> list[nn.Parameter]:
        """The trainable parameters that `propose` uses directly rather than through its coefficients."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def stretch(self, factor: float) -> None:
        """Spread the same policy over a horizon that is this many times as long."""
        raise InputError("A free horizon needs an open-loop control, a LinearFeedback or a NeuralFeedback.")

    def act(self, coefficients: Tensor, t: Tensor, x: Tensor) -> Tensor:
        u = self.propose(coefficients, t, x)
        return u if self.constraint is None else self.constraint.project(u)

    def plan(self, t: float | Tensor, x: Tensor | None = None) -> Tensor:
        if x is None:
            raise InputError(f"{type(self).__name__} is a feedback control and needs the state: call control(t, x).")
        like = next(self.parameters(), torch.zeros((), dtype=torch.float64))
        t = torch.as_tensor(t, dtype=like.dtype, device=like.device)
        x = torch.atleast_1d(torch.as_tensor(x, dtype=like.dtype, device=like.device))
        return self._at(t, x)

    def _at(self, t: Tensor, x: Tensor) -> Tensor:
        if x.ndim == 1:
            return self.act(self.coefficients(t.reshape(())), t.reshape(()), x)
        states, times = x.flatten(0, -2), t.expand(x.shape[:-1]).flatten()
        try:
            if t.ndim == 0:
                flat = torch.vmap(self.act, (None, None, 0))(self.coefficients(t), t, states)
            else:
                flat = torch.vmap(self.act)(self.coefficients(times), times, states)
        except RuntimeError:
            if not is_exporting():
                raise
            # PyTorch 2.4 cannot export a vmap.
            flat = torch.stack(list(map(self.act, self.coefficients(times), times, states)))
        return flat.unflatten(0, x.shape[:-1])


class LinearFeedback(Policy):
    """u = gain(t) x + offset(t), linear in t between `knots` equally spaced times.

    `gain` is (knots, k, n) and `offset` is (knots, k). By default a fit uses one knot per time step, up to 500. With
    no end there is one knot, and t is ignored. `observed` lists the states that the policy may read, by default all. It
    is still called with the whole x.

    >>> import malgpro
    >>> problem = malgpro.problems.LQR(A=[[0.0]], B=[[1.0]], R=1.0)  # The Riccati law is u = −tanh(1 − t) x.
    >>> control = malgpro.solve(problem, control=malgpro.LinearFeedback(problem), dt=0.05).control
    >>> print(f"{control(0.5, [1.0])[0]:.1f}")
    -0.4
    """

    times: Tensor
    observed: list[int] | None = None

    def __init__(self, problem: Problem, knots: int | None = None, *, observed: Sequence[int] | None = None) -> None:
        check_class(problem)
        super().__init__(problem.constraint)
        if is_endless(problem) and knots not in (None, 1):
            raise InputError("With horizon=math.inf a policy ignores t, so it has no knots. Leave out knots.")
        self.horizon, knots = (math.inf, 1) if is_endless(problem) else (checks.real("horizon", problem.horizon), knots)
        self.fixed_knots = knots is not None
        count = 100 if knots is None else checks.whole("knots", knots, high=checks.MAX_STEPS)
        n, k = state_dim(problem), problem.control_dim
        if observed is not None:
            self.observed = _read_indices(observed, n)
        checks.fits_in_memory(f"A linear feedback of {count} knots", 400 * count * n * k, "Use fewer knots.")
        rest = project(problem.constraint, torch.zeros(1, k, dtype=torch.float64), self.horizon)
        self.register_buffer("times", self._knot_times(count))
        self.gain = nn.Parameter(rest.new_zeros(count, k, n))
        self.offset = nn.Parameter(rest.repeat(count, 1))

    def tables(self) -> list[Table]:
        return [Table(self.times, self.offset), Table(self.times, self.gain)]

    def inputs(self, t: Tensor, x: Tensor) -> list[Tensor]:
        """What each table after the offset multiplies."""
        return [self._seen(x)]

    @property
    def readable(self) -> Tensor:
        """(n,): the states that it may read."""
        states = range(self.gain.shape[2])
        return torch.tensor([self.observed is None or index in self.observed for index in states])

    @property
    def basis_times(self) -> Tensor:
        """The knots of the few functions of time that training pools the steps by, and that a readout is made of."""
        return self.times if self.horizon == math.inf else self.times.new_tensor(READOUT_KNOTS) * self.horizon

    def _seen(self, x: Tensor) -> Tensor:
        """A hidden state may be given as anything, even NaN."""
        return x if self.observed is None else torch.where(self.readable.to(x.device), x, 0.0)

    def propose(self, coefficients: Tensor, t: Tensor, x: Tensor) -> Tensor:
        """It also takes leading batch dimensions, with no vmap, so that the policy can be exported."""
        return self._combine(coefficients, self.inputs(t, x))

    def proposals(self, coefficients: Tensor, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The second has a derivative in the coefficients alone, which spares a second pass through a network."""
        inputs = self.inputs(t, x)
        return self._combine(coefficients, inputs), self._combine(coefficients, [part.detach() for part in inputs])

    def _combine(self, coefficients: Tensor, inputs: list[Tensor]) -> Tensor:
        k = self.offset.shape[1]
        u, *gains = coefficients.split([k, *(k * part.shape[-1] for part in inputs)], -1)
        for gain, part in zip(gains, inputs, strict=True):
            matrix = gain.unflatten(-1, (k, -1))
            u = u + (part @ matrix.T if matrix.ndim == 2 else torch.einsum("...ki,...i->...k", matrix, part))
        return u

    def _at(self, t: Tensor, x: Tensor) -> Tensor:
        if x.shape[-1] != self.gain.shape[2]:
            raise InputError(f"x has shape {tuple(x.shape)}; expected ({self.gain.shape[2]},), or (..., n) for many.")
        t = t.reshape(()) if x.ndim == 1 else t
        return project(self.constraint, self.propose(self.coefficients(t), t, x), self.horizon)

    def stretch(self, factor: float) -> None:
        self.times, self.horizon = self.times * factor, self.horizon * factor

    def shared(self) -> list[nn.Parameter]:
        return []

    def match_steps(self, steps: int) -> None:
        """Put a knot at the start of each step, unless the user chose the knots."""
        if not self.fixed_knots:
            times = self._knot_times(min(steps, _MAX_KNOTS)).to(self.times)
            offset, gain = (
                interpolate(self.times, part.detach().flatten(1), times) for part in (self.offset, self.gain)
            )
            self.times, self.offset = times, nn.Parameter(offset.clone())
            self.gain = nn.Parameter(gain.reshape(len(times), *self.gain.shape[1:]).clone())

    def _knot_times(self, count: int) -> Tensor:
        intervals = max(1, count - 1) if self.fixed_knots else count
        return (torch.arange(count, dtype=torch.float64) / intervals * self.horizon).nan_to_num(0.0)


class NeuralFeedback(LinearFeedback):
    """A linear feedback plus readout(t) · h(t, x), where h is a tanh network of the time and the standardised state.

    The readout starts at zero, and the first fit scales the network to the paths that it meets. `knots` and `observed`
    are as for LinearFeedback. By default there are two layers of 32 units, and with few states a fit leaves half of
    them idle for as long as it can. Widths that are given as `hidden` are used in full.

    >>> import malgpro
    >>> problem = malgpro.problems.VanDerPol(sigma=0.5)
    >>> feedback = malgpro.solve(problem, control=malgpro.NeuralFeedback(problem), dt=0.1)
    >>> feedback.objective < malgpro.solve(problem, dt=0.1).objective
    True
    """

    center: Tensor
    spread: Tensor
    grows = False

    def __init__(
        self,
        problem: Problem,
        hidden: Sequence[int] | None = None,
        knots: int | None = None,
        seed: int = 0,
        *,
        observed: Sequence[int] | None = None,
    ) -> None:
        super().__init__(problem, knots, observed=observed)
        n = state_dim(problem)
        self.hidden, self.grows = layer_widths(_HIDDEN if hidden is None else hidden), hidden is None
        self.features = tanh_network(n + 1, self.hidden, checks.whole("seed", seed, low=0))
        self.readout = nn.Parameter(self.offset.new_zeros(len(self.basis_times), problem.control_dim, self.hidden[-1]))
        self.register_buffer("center", self.offset.new_zeros(n))
        self.register_buffer("spread", self.offset.new_ones(n))

    def tables(self) -> list[Table]:
        return [*super().tables(), Table(self.basis_times, self.readout)]

    def inputs(self, t: Tensor, x: Tensor) -> list[Tensor]:
        clock = (x.new_zeros(()) if self.horizon == math.inf else 2 / self.horizon * t - 1).expand(x.shape[:-1])[
            ..., None
        ]
        return [self._seen(x), self.features(torch.cat([clock, self._seen((x - self.center) / self.spread)], -1))]

    def shared(self) -> list[nn.Parameter]:
        return list(self.features.parameters())

    def _narrowed(self, width: int) -> "NeuralFeedback":
        """A copy with only the first units of each layer."""
        narrow = copy.deepcopy(self)
        narrow.hidden = [width] * len(self.hidden)
        narrow.features = tanh_network(len(self.center) + 1, narrow.hidden, 0).to(self.readout)
        narrow.readout = nn.Parameter(self.readout.new_empty(*self.readout.shape[:2], width))
        for part, whole in zip(narrow.parameters(), self.parameters(), strict=True):
            part.detach().copy_(whole.detach()[corner(part)])
        return narrow

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        readout = state.get(prefix + "readout")
        if readout is not None and readout.ndim == 2:  # In format version 1 it did not vary with time.
            state[prefix + "readout"] = readout.repeat(len(READOUT_KNOTS), 1, 1)
        super()._load_from_state_dict(state, prefix, *arguments)


def _read_indices(observed: object, n: int) -> list[int]:
    listed = observed.tolist() if hasattr(observed, "tolist") else observed
    if not isinstance(listed, Sequence) or isinstance(listed, str):
        raise InputError(f"observed must list the indices of states, as in [0, 2]; got {observed!r}.")
    return sorted({checks.whole("An index in observed", index, -n, n - 1) % n for index in listed})


class ModulePolicy(Policy):
    """A user's module or function of (t, x), projected on the constraint set."""

    def __init__(self, module: Callable[[Tensor, Tensor], Tensor], constraint: ConstraintSet | Budget | None) -> None:
        super().__init__(constraint)
        self.module = module

    def propose(self, coefficients: Tensor, t: Tensor, x: Tensor) -> Tensor:
        return self.module(t, x).to(x.dtype)
