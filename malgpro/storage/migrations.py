"""Bring the content of an older file up to the current format, one version at a time.

A new field of Result or Record needs no migration if it has a default, and nor does a new setting.
"""

from collections.abc import Callable
from typing import Any

Content = dict[str, Any]

# The memory of the fixed step, part by part. An attribute that had another name in version 1 is new=old.
_FIXED_STEP = {
    "loop": "point latest=current stream first",
    "stopping": "window origin total squares mean middle speed jitter calm",
}


def _from_version_1(content: Content) -> Content:
    """The optimiser was one object, called the rule. Only the fixed step can still use its memory."""
    if content["kind"] != "checkpoint":
        return content
    state = dict(content["state"])
    rule = state.pop("rule")
    latest = rule["current"]
    old, memory = rule | {"current": latest and tuple(latest.values())}, {"objective.weights": rule["weights"]}
    if content["identity"]["given"]["the kind of control"][0] == "NeuralFeedback":  # Its layout has changed.
        content = content | {"identity": content["identity"] | {"start": {}}}
    elif "window" in rule:
        names = [(part, name.split("=")) for part, listed in _FIXED_STEP.items() for name in listed.split()]
        memory |= {f"{part}.{name[0]}": old[name[-1]] for part, name in names}
    state |= {"point": rule["point"], "multipliers": latest and latest["prices"], "memory": memory, "grid": None}
    return content | {"state": state}


def _from_version_2(content: Content) -> Content:
    """The parts of the approximation were spread over the grid's record and the optimiser's memory."""
    if content["kind"] != "checkpoint":
        return content
    state = dict(content["state"])
    grid, memory = state.pop("grid"), state["memory"]
    approximation = dict(zip(("scheme", "steps"), grid["discretisation"], strict=True)) if grid else {"scheme": "euler"}
    stored = {"weights": "objective.weights", "linear": "variables.linear"}
    approximation |= {field: memory[key] for field, key in stored.items() if key in memory}
    del state["verdict"]  # It rested on other tests, so the fit is judged anew.
    return content | {"state": state | {"approximation": approximation, "ending": None, "starts": None, "outcomes": []}}


MIGRATIONS: list[Callable[[Content], Content]] = [_from_version_1, _from_version_2]
