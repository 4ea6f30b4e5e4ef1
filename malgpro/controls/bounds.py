"""A problem's `control_bounds`, as a fitted control applies them when it is called."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from malgpro.controls.exporting import Frozen
from malgpro.errors import InputError
from malgpro.frontend.adaptation import adapt
from malgpro.frontend.structure import inspect
from malgpro.messages import warn
from malgpro.problems.base import Problem, finite_horizon
from malgpro.problems.bounds import limits
from malgpro.problems.design import designs_of
from malgpro.problems.sets import clip, project
from malgpro.problems.validation import normalise
from malgpro.sde.disturbances import first_start
from malgpro.sde.model import Model, cast

_CPU = torch.device("cpu")
_PATHS = 64  # Enough to show that two problems have different bounds.
_ROUNDING = 1e-5  # Either problem may have been through float32.


class Bounds:
    """The problem's code, with the help that a fit gives to it, frozen as it is now. They never change."""

    def __init__(self, problem: Problem) -> None:
        self._original = problem = _snapshot(problem)
        self.horizon = finite_horizon(problem)
        self.start = first_start(problem)
        constants = {id(design): design.detach() for design in designs_of(problem).values()}
        self._problem = cast(problem, torch.float64, _CPU, constants)
        rest = project(problem.constraint, self.start.new_zeros(1, problem.control_dim), self.horizon)[0]
        adapt(self._problem, 0.0, {"x": self.start, "u": rest})
        of_one_path, t = functools.partial(limits, self._problem), self.start.new_zeros(())
        self._frozen = Frozen(torch.vmap(of_one_path), (t[None], self.start[None]))
        found = inspect("control_bounds", lambda x: of_one_path(t, x), x=self.start)
        self.reads_state = "x" in found.depends_on | found.switches_on  # An index made from x is only a switch.

    def __deepcopy__(self, memo: dict[int, Any]) -> "Bounds":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Bounds, (self._original,)

    def limits(self, t: Tensor, x: Tensor) -> Tensor:
        """At times (P,) and states (P, n), the lowest and the highest controls, (P, 2, k)."""
        return self._frozen(t.clone(), x.clone())

    def clip(self, t: float | Tensor, x: Tensor | None, u: Tensor) -> Tensor:
        """A schedule that is asked without a state can only give its plan, unless the bounds need none."""
        if x is None and self.reads_state:
            return u
        t, n = torch.as_tensor(t, dtype=torch.float64, device=_CPU), len(self.start)
        x = torch.atleast_1d(torch.as_tensor(self.start if x is None else x, dtype=torch.float64, device=_CPU))
        if x.shape[-1] != n:
            raise InputError(f"x has shape {tuple(x.shape)}; expected ({n},), or (..., n) for many.")
        shape = torch.broadcast_shapes(t.shape, x.shape[:-1])
        t, x = t.expand(shape).reshape(-1), x.expand(*shape, n).reshape(-1, n)
        return clip(u, *self.limits(t, x).reshape(*shape, 2, u.shape[-1]).to(u).unbind(-2))

    def would_cut(self, times: Tensor, states: Tensor, controls: Tensor, model: Model) -> bool:
        """Whether a simulation of `model`, which applies only its own bounds, took controls beyond these."""
        x, u = (part.detach().to(_CPU, torch.float64) for part in (states[:_PATHS, :-1], controls[:_PATHS]))
        if (x.shape[-1], u.shape[-1]) != (len(self.start), self._problem.control_dim):
            return True
        t = times[:-1].to(x)
        allowed = Bounds(model.original).clip(t, x, u) if model.has_bounds else u
        return bool(((self.clip(t, x, allowed) - allowed).abs() > _ROUNDING * (1 + allowed.abs())).any())


class MissingBounds(NamedTuple):
    """Stands in for bounds that a file could not hold. A fit or an evaluation still takes the control."""

    advice: str
    reads_state: bool | None  # None if the file does not say.
    stored: dict[str, Any] | None  # What the file knew of them, for a copy of it.

    def clip(self, t: float | Tensor, x: Tensor | None, u: Tensor) -> Tensor:
        if x is not None or self.reads_state is False:
            raise InputError(self.advice)
        if self.reads_state is None:
            warn(f"These values are not clipped. {self.advice}")
        return u


def frozen_payoff(problem: Problem) -> Callable[[Tensor, Tensor], Tensor]:
    """The signed `stopping_cost` at one time and the states (P, n), frozen as bounds are."""
    problem, x = _snapshot(problem), first_start(problem)
    adapt(problem, 0.0, {"x": x})
    return _Payoff(
        Frozen(torch.vmap(problem.stopping_cost), (x.new_zeros(1), x[None])), 1 if problem.sense == "min" else -1
    )


@dataclass(frozen=True)
class _Payoff:
    function: Frozen
    sign: int

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sign * self.function(t.expand(len(x)), x).double()

    def __deepcopy__(self, memo: object) -> "_Payoff":
        return self


def _snapshot(problem: Problem) -> Problem:
    problem = cast(problem, torch.float64, _CPU)
    normalise(problem)
    return problem
