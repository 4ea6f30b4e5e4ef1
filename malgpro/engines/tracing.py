"""Run an estimator on one step of one path, for a tracer to watch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from malgpro.engines.graph import Tier
from malgpro.sde.dispatch import Observer
from malgpro.sde.steps import End, StepInputs, Steps, derivative
from malgpro.solvers.base import Estimator, Swept, one_step


class Tracer(Observer):
    def input(self, name: str, example: Tensor, tier: Tier) -> Tensor:
        """A copy of `example` that stands for the input of this name. Call it while not tracing."""
        raise NotImplementedError

    def carry(self, example: Tensor) -> Tensor:
        """The input for the next part of an estimator's carry."""
        return self.input("carry", example, Tier.PATH)


class Traced(NamedTuple):
    """What an engine has to compute. Each is a list of tensors that the tracer has seen."""

    next_state: list[Tensor]
    step_cost: list[Tensor]
    path_moments: list[Tensor]
    terminal_cost: list[Tensor]
    terminal_moments: list[Tensor]
    last_carry: list[Tensor]
    carry: list[Tensor]
    gradient: list[Tensor]


@torch.enable_grad()
def trace_step(estimator: Estimator, tracer: Tracer, dt: Tensor, deviation: Tensor, flow: bool = False) -> Traced:
    """The input "noise" times `deviation` has the variance `dt`. Each part of the carry is an input named "carry".

    With `flow`, the adjoints are multiplied by Φ, which can be computed apart from them.
    """
    system, model = estimator.system, estimator.model

    def blank(name: str, tier: Tier, *shape: int) -> Tensor:
        return tracer.input(name, model.tensor(torch.zeros(shape)), tier)

    x = tracer.input("x", model.tensor(model.start), Tier.PATH).requires_grad_()
    row = tracer.input("row", system.row, Tier.TIMED).requires_grad_()
    t, t_next = blank("t", Tier.TIMED), blank("t_next", Tier.TIMED)
    slope, curvature = (None if model.risk is None else blank(name, Tier.PATH) for name in ("slope", "curvature"))
    noise = blank("noise", Tier.PATH, model.noise_dim)
    path_multipliers = blank("path_multipliers", Tier.TIMED, model.path_count)
    terminal_multipliers = blank("terminal_multipliers", Tier.FIXED, model.terminal_count)

    with tracer:
        end = End(model, x, terminal_multipliers, slope, _directly)
        last_carry, terminal_moments = estimator.start(end), _moments(end.constraints)
    carry = tuple(tracer.carry(model.tensor(torch.zeros(part.shape))) for part in last_carry)
    with tracer:
        inputs = StepInputs(
            t, t_next, dt, row, x, model.correlate(noise * deviation), path_multipliers, slope, curvature
        )
        steps = Steps(system, inputs, _directly)
        backward = estimator.backward(steps, carry, _with_flow if flow else one_step)
        gradient = derivative(backward.hamiltonian, row)
        cost, path_moments = steps.running_cost, _moments(steps.constraints(steps.end))
    ends = [end.cost], terminal_moments, list(last_carry)
    return Traced([steps.next_state], [cost], path_moments, *ends, list(backward.carry), [gradient])


def _with_flow(rule: Callable[..., Tensor], last: Tensor, *local: Tensor) -> Swept:
    """The same sweep, but one that `first_order` takes no short cut for."""
    return one_step(rule, last, *local)


def _directly(function: Callable[..., Any], *tensors: Tensor) -> Any:
    return function(*tensors)


def _moments(values: Tensor | None) -> list[Tensor]:
    return [] if values is None else [torch.cat([values, values**2])]
