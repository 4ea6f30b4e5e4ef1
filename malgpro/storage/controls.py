"""A control as plain values and tensors, and as a table for people."""

import copy
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from malgpro.controls.bounds import MissingBounds, frozen_payoff
from malgpro.controls.fitted import Control, carrying, fitting_of, unfitted
from malgpro.controls.policies import LinearFeedback, ModulePolicy, NeuralFeedback
from malgpro.controls.regressed import RegressedPolicy
from malgpro.controls.rules import Rules, TablePolicy
from malgpro.controls.schedules import PiecewiseConstant, PiecewiseLinear, Schedule
from malgpro.errors import InputError
from malgpro.problems.base import Problem
from malgpro.problems.names import Names
from malgpro.problems.sets import Ball, Box, Simplex
from malgpro.storage import fitting
from malgpro.storage.description import at_default, describe, differences, listing

_OWN = "own"
_RULES: dict[str, Any] = {kind.__name__: kind for kind in (TablePolicy, RegressedPolicy)}
_SET_BY_A_FIT = re.compile(r"control\.(design|scheme)\b")
_MAX_GAINS = 200_000  # A larger table is of no use to a person.
_FLOAT32_ROUNDING = 1e-6  # A fit may have cast the user's module.


class Table(NamedTuple):
    header: list[str]
    rows: list[list[Any]]


class Unrestored(Control):
    """Stands in for a control that cannot be rebuilt without the user's code. Calling it says how to restore it."""

    def __init__(self, record: dict[str, Any], advice: str) -> None:
        super().__init__()
        self.record, self.advice = record, advice

    def plan(self, t: float | Tensor, x: Tensor | None = None) -> Tensor:
        raise InputError(self.advice)

    def extra_repr(self) -> str:
        return self.advice


class _Sizes(Problem):
    """A feedback is built from a problem, of which it reads only the sizes and the constraint set."""

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return x.new_zeros(len(x), 1)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return x.new_zeros(())


class Code(NamedTuple):
    """What the user supplies, because a file cannot hold it."""

    control: nn.Module | None = None
    constraint: Any = None  # A set, or else the problem.
    problem: Problem | None = None


def encode(control: nn.Module) -> dict[str, Any]:
    return _encode(unfitted(control)) | fitting.encode(fitting_of(control))


def decode(record: dict[str, Any], fields: Mapping[str, Any], folder: str, code: Code) -> nn.Module:
    """The stored control, with what it was fitted with. `fields` are those of its result."""
    module, own_set, problem = code
    if isinstance(own_set, Problem):
        if problem is not None and problem is not own_set:
            raise InputError("Both constraint= and problem= are problems. Leave out constraint=.")
        own_set, problem = None, own_set
    if own_set is not None and record.get("bounded"):
        raise InputError(
            f"This control obeys a problem's control_bounds. Restore it with malgpro.load({folder!r}, problem=problem)."
        )
    kept = fitting.decode(record, fields, folder, problem)
    if own_set is None and problem is not None and (record.get("constraint") or {}).get("kind") == _OWN:
        own_set = copy.deepcopy(problem.constraint)
        _check_same("constraint", record["constraint"], own_set)
    control = _decode(record, folder, module, own_set)
    if isinstance(control, RegressedPolicy) and control.stopping and problem is not None:
        control.payoff = frozen_payoff(problem)
    return carrying(control, kept) if isinstance(control, Control) else control


def _encode(control: nn.Module) -> dict[str, Any]:
    """Exact types only: a subclass of a built-in control or set may behave differently, so it is the user's own."""
    if isinstance(control, Unrestored):
        return control.record
    if type(control) in (PiecewiseConstant, PiecewiseLinear):
        return {"kind": type(control).__name__, "horizon": control.horizon, "weights": control.state_dict()}
    if type(control) in (LinearFeedback, NeuralFeedback):
        return {
            "kind": type(control).__name__,
            "horizon": control.horizon,
            "fixed_knots": control.fixed_knots,
            "hidden": getattr(control, "hidden", None),
            "observed": control.observed,
            "constraint": _encode_set(control.constraint),
            "weights": control.state_dict(),
        }
    if isinstance(control, Rules):
        arguments = {"arguments": control.arguments(), "weights": {}}
        return {"kind": type(control).__name__, "constraint": _encode_set(control.constraint), **arguments}
    wrapped = isinstance(control, ModulePolicy)
    module = control.module if isinstance(control, ModulePolicy) else control
    return {
        "kind": _OWN,
        "wrapped": wrapped,
        "description": describe("control", module),
        "constraint": _encode_set(control.constraint if wrapped else None),
        "weights": module.state_dict() if isinstance(module, nn.Module) else {},
    }


def _decode(record: dict[str, Any], folder: str, module: nn.Module | None, own_set: Any) -> nn.Module:
    stored_set, weights = record.get("constraint"), record["weights"]
    missing = {}
    for keyword, part, given in (("control", record, module), ("constraint", stored_set, own_set)):
        if part is not None and part["kind"] == _OWN:
            missing[keyword] = part["description"][keyword][0]
        elif given is not None:
            raise InputError(f"The result in {folder} has no {keyword} of your own to restore. Leave out {keyword}=.")
    if ("control" in missing and module is None) or ("constraint" in missing and own_set is None):
        arguments = ", ".join(f"{keyword}={name}(...)" for keyword, name in missing.items())
        return Unrestored(
            record,
            f"This control needs your own {' and '.join(missing.values())}, and a result stores no code. "
            f"Restore it with malgpro.load({folder!r}, {arguments}), built as it was for the fit.",
        )
    if record["kind"] == "PiecewiseConstant":
        return PiecewiseConstant(weights["values"], record["horizon"]).to(weights["values"].dtype)
    if record["kind"] == "PiecewiseLinear":
        line = PiecewiseLinear(weights["times"], weights["values"]).to(weights["values"].dtype)
        line.horizon = record["horizon"]
        return line
    constraint = _decode_set(stored_set, own_set)
    if record["kind"] in _RULES:
        return decode_rules(record)
    if record["kind"] != _OWN:
        return _feedback(record, constraint)
    if not isinstance(module, nn.Module):
        raise InputError(
            f"control must be a torch.nn.Module object, such as {missing['control']}(...); got {module!r}."
        )
    module = _fill(unfitted(module), weights)
    if not record["wrapped"]:  # A file of version 2 may describe what the fit set on it.
        entries = record["description"].items()
        record = record | {"description": {name: entry for name, entry in entries if not _SET_BY_A_FIT.match(name)}}
    _check_same("control", record, module)
    return ModulePolicy(module, constraint) if record["wrapped"] else module


def decode_rules(record: dict[str, Any]) -> Rules:
    return _RULES[record["kind"]](_decode_set(record["constraint"], None), **record["arguments"])


def table(control: nn.Module, fields: Mapping[str, Any]) -> Table:
    """The content of control.csv, for a result's `fields`. Only an open-loop control has a column for each control."""
    steps, names = fields["steps"], Names(fields["state_names"] or (), fields["control_names"] or ())
    bounds = fitting_of(control).bounds
    if isinstance(control, Schedule) and not (isinstance(bounds, MissingBounds) and bounds.reads_state is False):
        # Rounded like the knots of a line through the midpoints, so that its values come out exactly.
        times = (torch.arange(steps, dtype=torch.float64) + 0.5) / steps * control.horizon
        values = control(times).detach().cpu()
        times = times.floor() if control.scheme == "stages" else times
        return Table(
            ["t", *map(names.control, range(values.shape[1]))], torch.cat([times[:, None], values], 1).tolist()
        )
    if type(control) is LinearFeedback and control.gain.numel() <= _MAX_GAINS:
        knots = zip(control.times.tolist(), control.offset.tolist(), control.gain.tolist(), strict=True)
        return Table(
            ["t", "feedback", "offset", *(f"gain_{names.state(i)}" for i in range(control.gain.shape[2]))],
            [[t, names.control(i), offset[i], *gain[i]] for t, offset, gain in knots for i in range(len(offset))],
        )
    note = "This control depends on the state. Use malgpro.load(folder).control(t, x)."
    if bounds is not None:
        note = "This control obeys control_bounds. Use malgpro.load(folder, problem=problem).control(t, x)."
    size = control.table.numel() if isinstance(control, TablePolicy) else sum(map(Tensor.numel, control.parameters()))
    return Table(["feedback", "parameters", "note"], [[type(control).__name__, size, note]])


def _feedback(record: dict[str, Any], constraint: Any) -> LinearFeedback:
    knots, k, n = record["weights"]["gain"].shape
    sizes = _Sizes(x0=torch.zeros(n), horizon=record["horizon"], control_dim=k, constraint=constraint)
    neural = record["kind"] == "NeuralFeedback"
    policy = NeuralFeedback(sizes, record["hidden"], knots) if neural else LinearFeedback(sizes, knots)
    policy.fixed_knots, policy.observed = record["fixed_knots"], record.get("observed")
    policy.load_state_dict(record["weights"], assign=True)
    return policy.requires_grad_(False)


def _fill(module: nn.Module, weights: dict[str, Any]) -> nn.Module:
    """A copy of the user's module with the stored weights, set up as a fit leaves it: dropout is off."""
    module = copy.deepcopy(module).to("cpu", torch.float64).eval()
    if isinstance(module, LinearFeedback) and "times" in weights:
        module.match_steps(len(weights["times"]))
    try:
        module.load_state_dict(weights, assign=True)
    except RuntimeError as error:
        reason = " ".join(str(error).split())
        raise InputError(f"The stored weights do not fit control=. Build it as it was for the fit. {reason}") from None
    return module


def _encode_set(constraint: Any) -> dict[str, Any] | None:
    if constraint is None:
        return None
    if type(constraint) is Box:
        return {"kind": "Box", "arguments": [constraint.low, constraint.high, constraint.integer]}
    if type(constraint) is Ball:
        return {"kind": "Ball", "arguments": [constraint.radius]}
    if type(constraint) is Simplex:
        return {"kind": "Simplex", "arguments": []}
    return {"kind": _OWN, "description": describe("constraint", constraint)}


def _decode_set(record: dict[str, Any] | None, own_set: Any) -> Any:
    if record is None:
        return None
    if record["kind"] == _OWN:
        if isinstance(own_set, type):
            raise InputError(f"constraint is the class {own_set.__name__}; pass an object, built as for the fit.")
        _check_same("constraint", record, own_set)
        return own_set
    return {"Box": Box, "Ball": Ball, "Simplex": Simplex}[record["kind"]](*record["arguments"])


def _check_same(keyword: str, record: dict[str, Any], given: object) -> None:
    if found := differences(
        record["description"], describe(keyword, given), _FLOAT32_ROUNDING, at_default(keyword, given)
    ):
        raise InputError(
            f"{keyword}= is not the one that was fitted: {listing(found)}. Build it as it was for the fit."
        )
