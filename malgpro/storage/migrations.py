"""Bring the content of an older file up to the current format, one version at a time.

A new field of Result or Record needs no migration if it has a default, and nor does a new setting.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Content = dict[str, Any]

# The optimiser's memory in version 2, part by part. An attribute that had another name in version 1 is new=old.
_FIXED_STEP = {
    "loop": "point latest=current stream first",
    "stopping": "window origin total squares mean middle speed jitter calm",
}
_SAMPLE_AVERAGE = {
    "loop": "fresh",
    "size": "paths",
    "function": "stream",
    "descent": "point latest=current best=current best_point=point origin=anchor gain count failures",
    "model": "steps changes scale",
}
_OPEN_LOOP = {"metric": "curvature largest flattest lowest", "stopping": "last_paths=anchor_paths"}
_FEEDBACK = {"metric": "curvature", "stopping": "first noisy calm"}
_CONSTRAINED = {
    "constraints": "solved_at residual futile first_strength=strength starts nearest softened",
    "penalty": "values sizes strength",
}


def _from_version_1(content: Content) -> Content:
    """The optimiser was one object, called the rule."""
    if content["kind"] != "checkpoint":
        return content
    state = dict(content["state"])
    rule, parts = state.pop("rule"), {"objective": "weights"}
    latest, penalty = rule["current"], rule.get("multipliers")
    old = {
        "sides": None,
        "starts": 0,
        "nearest": None,
        "softened": False,
        **rule,
        **(penalty or {}),
        "current": latest and tuple(latest.values()),
    }
    parts |= _FIXED_STEP if "window" in rule else _SAMPLE_AVERAGE | (_OPEN_LOOP if "sides" in rule else _FEEDBACK)
    parts |= _CONSTRAINED if penalty else {}
    if (kind := content["identity"]["given"]["the kind of control"][0]).startswith("piecewise "):
        old["kinks"] = None if old["sides"] is None else _kinks_at_zero(old["sides"])
        old["linear"] = kind == "piecewise linear"
        parts["variables"] = "kinks linear"
    names = [(part, name.split("=")) for part, listed in parts.items() for name in listed.split()]
    memory = {f"{part}.{name[0]}": old[name[-1]] for part, name in names}
    if kind == "NeuralFeedback":  # Its parameters are laid out differently now, so only the point can be taken over.
        memory, content = {}, content | {"identity": content["identity"] | {"start": {}}}
    state |= {"point": rule["point"], "multipliers": latest and latest["prices"], "memory": memory, "grid": None}
    return content | {"state": state}


def _kinks_at_zero(sides: Tensor) -> Tensor:
    return torch.stack([torch.where(sides > 0, 0.0, -math.inf), torch.where(sides < 0, 0.0, math.inf)]).double()


MIGRATIONS: list[Callable[[Content], Content]] = [_from_version_1]
