"""What a fit returns."""

import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor, nn


class Record(NamedTuple):
    """One iteration, which is one estimate of the gradient. A line search also records the points that it rejects."""

    iteration: int
    objective: float  # On the paths used for training, so it is optimistic.
    gradient_norm: float  # The L² norm of the projected gradient.
    control_error: float | None
    batch_size: int
    seconds: float  # Since the start of the fit.
    metrics: dict[str, float]  # The solver's own, such as Ad-GPro's `bsde_residual`.


class Constraints(NamedTuple):
    """One tensor for each method that constrains a mean. Those that the problem does not define are empty."""

    path_constraints: Tensor  # (N, m), at the end of each step
    terminal_constraints: Tensor
    terminal_equalities: Tensor


@dataclass(kw_only=True)
class Result:
    """The control that a fit found, and how far to trust it. Estimates are made on paths that training never saw."""

    problem: str
    solver: str
    engine: str
    objective: float
    objective_stderr: float
    discretisation_error: float  # An estimate of |objective − its limit as Δt → 0|, for this control.
    control_error: float | None  # ∫‖u − u*‖² dt, if the control is a schedule and the problem has a reference.
    control_error_grid: float | None  # The same at the step midpoints.
    projected_gradient: float  # Its L² norm, which is zero at an optimum.
    projected_gradient_stderr: float  # The norm that noise alone would give it.
    violation: float | None  # The largest violation of a constraint on a mean.
    converged: bool
    status: str  # "converged", "max_iterations", "noise", "stalled", "biased", "infeasible" or "stopped"
    message: str
    iterations: int
    dt: float
    steps: int
    seconds: float
    seconds_per_iteration: float
    control: nn.Module = field(repr=False)
    multipliers: Constraints | None = field(repr=False)
    history: list[Record] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)  # The Trainer's keywords, as plain values.

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the result to `folder`, from which `malgpro.load` reads it back."""
        from malgpro.storage.results import save

        save(self, folder, overwrite)
