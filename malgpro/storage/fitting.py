"""What a control was fitted with, as plain values. Its bounds are code, so a file can only recognise them."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from malgpro.controls.bounds import Bounds, MissingBounds
from malgpro.controls.fitted import Fitting
from malgpro.errors import InputError
from malgpro.problems.base import Problem, defines, state_dim
from malgpro.problems.design import designs_of, with_design
from malgpro.problems.validation import check_class
from malgpro.storage.description import Entry, differences, sketch

_PROBES = 512  # Points at which bounds are compared. It is part of the format, like the points themselves.
_ROUNDING = 1e-7  # Another processor may round differently.


def encode(fitting: Fitting) -> dict[str, Any]:
    """Entries for the control's record."""
    bounds = fitting.bounds
    stored = bounds.stored if isinstance(bounds, MissingBounds) else bounds and _fingerprint(bounds)
    kept = {"design": fitting.design, "scheme": fitting.scheme, "control_dt": fitting.control_dt, "bounds": stored}
    return {"bounded": bounds is not None, "fitting": kept | {"span": fitting.span}}


def decode(record: Mapping[str, Any], fields: Mapping[str, Any], folder: str, problem: Problem | None) -> Fitting:
    """From the control's `record`, or in an older file from the result's `fields`."""
    kept = record.get("fitting") or {
        "design": {name: value.clone() for name, value in fields.get("design", {}).items()},
        "scheme": fields.get("scheme", "euler"),
        "control_dt": fields["settings"].get("control_dt"),
        "bounds": None,
    }
    stored, bounded = kept["bounds"], record.get("bounded", False)
    bounds: Bounds | MissingBounds | None = None
    if problem is not None:
        check_class(problem)
        if reason := _mismatch(problem, fields["problem"], bounded, kept):
            raise _other_problem(folder, reason)
        bounds = Bounds(with_design(problem, kept["design"])) if bounded else None
        if bounds is not None and stored is not None and not _agree(bounds, stored):
            raise _other_problem(folder, "its control_bounds give other values")
    elif bounded:
        advice = (
            "This control obeys a problem's control_bounds, and a result stores no code. "
            f"Restore it with malgpro.load({folder!r}, problem=problem)."
        )
        bounds = MissingBounds(advice, stored["reads_state"] if stored else None, stored)
    return Fitting(bounds, kept["design"], kept["scheme"], kept["control_dt"], kept.get("span"))


def _mismatch(problem: Problem, name: str, bounded: bool, kept: Mapping[str, Any]) -> str | None:
    """Where the values of the bounds are known they decide, so the class may have been renamed."""
    if defines(problem, "control_bounds") != bounded:
        return "it has no control_bounds" if bounded else "it has control_bounds, and the fit had none"
    if kept["bounds"] is not None:
        n, expected = state_dim(problem), len(kept["bounds"]["start"])
        return None if n == expected else f"it has {n} states, and the fit had {expected}"
    if type(problem).__name__ != name:
        return f"it is a {type(problem).__name__}, and the fit was of a {name}"
    if bounded and designs_of(problem).keys() != kept["design"].keys():
        return f"it has the Designs {list(designs_of(problem))}, and the fit had {list(kept['design'])}"
    return None


def _other_problem(folder: str, reason: str) -> InputError:
    return InputError(
        f"This is not the problem that was fitted in {folder}: {reason}. Build it as it was for the fit. "
        "To evaluate the control on another problem, or to start a fit from it, load it without one."
    )


def _fingerprint(bounds: Bounds) -> dict[str, Any]:
    values = _values(bounds, bounds.horizon, bounds.start)
    return {"horizon": bounds.horizon, "start": bounds.start, "reads_state": bounds.reads_state, "values": values}


def _agree(bounds: Bounds, stored: Mapping[str, Any]) -> bool:
    found = _values(bounds, stored["horizon"], stored["start"])
    return not differences({"": stored["values"]}, {"": found}, _ROUNDING)


def _values(bounds: Bounds, horizon: float, start: Tensor) -> Entry:
    """At fixed points all along the horizon, from a thousandth of the start's size away to ten thousand times it."""
    index = torch.arange(_PROBES, dtype=torch.float64)
    times = (index + 0.382) / _PROBES * horizon  # Off the round times at which a bound may jump.
    distances = 10 ** (7 * (0.618034 * index % 1) - 3)
    directions = (2.4 * torch.arange(_PROBES * len(start), dtype=torch.float64) + 1).sin().reshape(_PROBES, -1)
    states = start + (1 + start.abs()) * distances[:, None] * directions
    # Infinite bounds and points outside the domain must not hide the others in a sum.
    return sketch(torch.cat(_where_defined(bounds, times, states)).asinh().nan_to_num(0.123, 1e3, -1e3))


def _where_defined(bounds: Bounds, times: Tensor, states: Tensor) -> list[Tensor]:
    try:
        with torch.no_grad():
            return [bounds.limits(times, states).flatten()]
    except Exception:  # A point may lie outside the domain, as beyond the end of a table.
        if len(times) == 1:
            return [times.new_full((1,), torch.nan)]
        halves = zip(times.chunk(2), states.chunk(2), strict=True)
        return [part for half in halves for part in _where_defined(bounds, *half)]
