"""What must be unchanged for a checkpoint to belong to a run."""

import math
import re
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor, nn

from malgpro.controls.policies import ModulePolicy, Policy
from malgpro.problems import base
from malgpro.problems.discrete import DiscreteProblem
from malgpro.problems.names import KEYWORDS
from malgpro.problems.sets import project
from malgpro.sde.disturbances import Disturbance, first_start
from malgpro.storage.description import Description, Entry, describe, differences, sketch

Identity = dict[str, Description]

_EXEMPT = ("max_iterations", "callbacks")
_COMPARED = (
    "drift",
    "diffusion",
    "running_cost",
    "transition",
    "stage_cost",
    "path_constraints",
    *base.TERMINAL,
    "stopping_cost",
)
# An earlier release described a user's own attributes of these names.
_NAMES = re.compile(rf"problem\.({'|'.join(KEYWORDS)})\b")
_ROUNDING = 1e-10  # Another processor may round differently.
_PROBES = 12  # Points at which each function is compared: four for each decade of distance from the start.


def identity(problem: base.Problem, settings: dict[str, Any], control: nn.Module, kind: str, start: Tensor) -> Identity:
    """Of a fit that has not begun. `start` is its control as a flat point."""
    given = describe("problem", problem) | describe("the kind of control", kind)
    for name in [name for name in settings if name not in _EXEMPT]:
        given |= describe(name, settings[name])
    if isinstance(control, ModulePolicy):
        # Its trainable weights are the starting control, which is compared apart.
        named = control.named_parameters()
        weights = {f"control{name.removeprefix('module')}" for name, weight in named if weight.requires_grad}
        given |= {name: entry for name, entry in describe("control", control.module).items() if name not in weights}
    return {"given": given, "start": {"the starting control": sketch(start)}, "code": _behaviour(problem, control)}


def changes(stored: Identity, current: Identity, defaulted: Collection[str]) -> list[str]:
    """The differences, as phrases. Only the first cause is given: a changed attribute also changes behaviour.

    A setting or attribute that `stored` lacks counts only if it is not `defaulted`, so releases can add new ones.
    """
    for part in ("given", "start"):
        kept = {name: entry for name, entry in stored[part].items() if not _NAMES.match(name)}
        if kept and (found := differences(kept, current[part], _ROUNDING, defaulted)):
            return found
    return [
        f"{name} gives other values, so its code or something that it reads has changed"
        for name in stored["code"] | current["code"]
        if not _same_values(name, stored["code"].get(name, ("", [])), current["code"].get(name, ("", [])))
    ]


def _same_values(name: str, stored: Entry, current: Entry) -> bool:
    if not differences({"": stored}, {"": current}, _ROUNDING):
        return True
    if name != "the control" or not current[1]:
        return False
    # In version 2 a call of the control failed if its bounds needed help. A point's values were then one NaN.
    filled: list[float] = []
    for value in stored[1]:
        filled += current[1][len(filled) :][: len(current[1]) // _PROBES] if math.isnan(value) else [value]
    return not differences({"": (stored[0], filled)}, {"": current}, _ROUNDING)


def _behaviour(problem: base.Problem, control: nn.Module) -> Description:
    """The values of the user's functions at points near and far from the start. Reformatting leaves them alone."""
    start = first_start(problem)
    times = torch.linspace(0, 1, _PROBES, dtype=torch.float64) * (horizon := base.finite_horizon(problem))
    states = start + (1 + start.abs()) * _scatter(len(start), 1.0)
    proposals = _scatter(problem.control_dim, 2.0)
    controls = project(problem.constraint, proposals, horizon / _PROBES)
    behaviour = {"problem.constraint.project": sketch(controls)}
    points = {"t": times, "x": states, "u": controls}
    if isinstance(problem, DiscreteProblem):
        points |= {"t": times.floor(), "w": Disturbance(problem.disturbance).examples[:_PROBES]}
    for method in _COMPARED:
        if base.defines(problem, method):
            behaviour[f"problem.{method}"] = _probe(
                getattr(problem, method), *(points[name] for name in base.ARGUMENTS[method])
            )
    if isinstance(control, Policy):
        behaviour["the control"] = _probe(control, times, states)
    return behaviour


def _scatter(size: int, phase: float) -> Tensor:
    """(_PROBES, size) fixed numbers of both signs, from about 0.03 in the first row to about 30 in the last."""
    index = torch.arange(_PROBES * size, dtype=torch.float64).reshape(_PROBES, size)
    return torch.logspace(-1.5, 1.5, _PROBES, dtype=torch.float64)[:, None] * (2.4 * index + phase).sin()


def _probe(function: Callable[..., Any], *points: Tensor) -> Entry:
    values: list[float] = []
    for point in zip(*points, strict=True):
        try:
            with torch.no_grad():
                values += sketch(torch.as_tensor(function(*(part.clone() for part in point)), dtype=torch.float64))[1]
        except Exception:  # The point may lie outside the function's domain.
            values.append(math.nan)
    return "values", values
