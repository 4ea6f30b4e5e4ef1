"""The text with which a run ends."""

import math
from pathlib import Path
from typing import Any

import torch

from malgpro.cli.terminal import columns
from malgpro.messages import estimate, listed
from malgpro.training.result import Result, entries

_GAPS = {
    "gap": "what the best policy gains",
    "bound": "the best policy gains at most this",
    "estimate": "an estimate; the best policy may gain more",
}
_ENTRIES = 10  # Of one tensor's sensitivities, so that the summary fits on a screen.


def of_result(result: Result, folder: Path) -> str:
    start = f" (from {result.history[0].gradient_norm:.1e} at the start)" if result.history else ""
    grid = [("dt", f"{result.dt:.6g} ({result.steps} steps)"), ("scheme", result.scheme)]
    rows = [
        ("problem", result.problem),
        ("solver", f"{result.solver}, on the {result.engine} engine"),
        *(grid if result.scheme != "stages" else [("stages", str(result.steps))]),
        ("iterations", f"{result.iterations} in {result.seconds:.3g} s"),
        ("objective", _estimate(result.objective, result.objective_stderr)),
        *(("design", f"{name}: {listed(value)}") for name, value in result.design.items()),
        ("errors", str(result.errors)),
    ]
    if result.gap is not None:
        gap = result.gap
        rows.append(("optimality gap", f"{estimate(gap['value'], gap['stderr'])} ({_GAPS[gap['method']]})"))
    if not math.isnan(result.projected_gradient):
        rows.append(
            ("projected gradient", f"{result.projected_gradient:.1e} ± {result.projected_gradient_stderr:.1e}{start}")
        )
    if result.control_error is not None:
        rows.append(("control error", f"{result.control_error:.1e} ({result.control_error_grid:.1e} on the grid)"))
    if result.violation is not None:
        rows.append(("violation", f"{result.violation:.1e}"))
    if result.multipliers is not None:
        for name, values in result.multipliers._asdict().items():
            if values.numel():
                over_time = values.ndim > 1
                numbers = listed(values.amax(0) if over_time else values)
                rows.append(("multipliers", f"{name}: {numbers}" + " (the largest over time)" * over_time))
    rows.append(("folder", str(folder)))
    verdict = "Converged." if result.converged else "NOT CONVERGED."
    tables = [columns(rows), *([_sensitivities(result.sensitivities)] if result.sensitivities else [])]
    return "\n\n".join([*tables, f"{verdict} {result.message}"])


def of_evaluation(figures: dict[str, Any], folder: Path) -> str:
    rows = [
        ("problem", figures["problem"]),
        ("control", figures["control"]),
        ("dt", f"{figures['dt']:.6g}"),
        ("paths", f"{figures['paths']:,}"),
        ("objective", _estimate(figures["objective"], figures["objective_stderr"])),
        ("quantiles", ", ".join(f"{level:.0%}: {value:.4g}" for level, value in figures["quantiles"].items())),
    ]
    if figures["violation"] is not None:
        rows.append(("violation", f"{figures['violation']:.1e}"))
    return columns([*rows, ("folder", str(folder))])


def _estimate(value: float, stderr: float) -> str:
    return f"{estimate(value, stderr)} (standard error)"


def _sensitivities(found: dict[str, dict[str, Any]]) -> str:
    rows = [("with respect to", "sensitivity of the objective")]
    for name, parts in found.items():
        values, errors = (entries({name: torch.as_tensor(parts[key], dtype=torch.float64)}) for key in parts)
        largest = sorted(values, key=lambda entry: -abs(values[entry]))[:_ENTRIES]
        rows += [(entry, estimate(value, errors[entry])) for entry, value in values.items() if entry in largest]
        if len(values) > _ENTRIES:
            rows.append((name, f"{len(values) - _ENTRIES} smaller entries are in result.json"))
    return columns(rows)
