"""The text with which a run ends."""

import math
from pathlib import Path
from typing import Any

from malgpro.cli.terminal import columns
from malgpro.training.result import Result

_SHOWN = 6  # As many multipliers as fit on a line.
_PRECISION = (10, 1e7)  # The least and the most of value / standard error that count: 3 to 9 digits are printed.


def of_result(result: Result, folder: Path) -> str:
    start = f" (from {result.history[0].gradient_norm:.1e} at the start)" if result.history else ""
    rows = [
        ("problem", result.problem),
        ("solver", f"{result.solver}, on the {result.engine} engine"),
        ("dt", f"{result.dt:.6g} ({result.steps} steps)"),
        ("iterations", f"{result.iterations} in {result.seconds:.3g} s"),
        ("objective", _estimate(result.objective, result.objective_stderr)),
        ("discretisation error", f"{result.discretisation_error:.1e}"),
        ("projected gradient", f"{result.projected_gradient:.1e} ± {result.projected_gradient_stderr:.1e}{start}"),
    ]
    if result.control_error is not None:
        rows.append(("control error", f"{result.control_error:.1e} ({result.control_error_grid:.1e} on the grid)"))
    if result.violation is not None:
        rows.append(("violation", f"{result.violation:.1e}"))
    if result.multipliers is not None:
        for name, values in result.multipliers._asdict().items():
            if values.numel():
                over_time = values.ndim > 1
                numbers = _listed((values.amax(0) if over_time else values).tolist())
                rows.append(("multipliers", f"{name}: {numbers}" + " (the largest over time)" * over_time))
    rows.append(("folder", str(folder)))
    verdict = "Converged." if result.converged else "NOT CONVERGED."
    return f"{columns(rows)}\n\n{verdict} {result.message}"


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
    """With the digits that the standard error supports, and one more."""
    ratio = abs(value) / stderr if stderr > 0 else math.inf
    least, most = _PRECISION
    digits = math.ceil(math.log10(min(max(ratio, least), most))) + 2
    return f"{float(f'{value:.{digits}g}'):.12g} ± {float(f'{stderr:.2g}'):g} (standard error)"


def _listed(values: list[float]) -> str:
    return ", ".join(f"{value:.6g}" for value in values[:_SHOWN]) + ", ..." * (len(values) > _SHOWN)
