"""What a fit returns. A field that is added later needs a default, which files without it then get."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor, nn

from malgpro.optimise.constraints import Constraints
from malgpro.problems.sets import ConstraintSet
from malgpro.storage import results


class Record(NamedTuple):
    """One iteration, which is one estimate of the gradient. A line search also records the points that it rejects."""

    iteration: int
    objective: float  # On the paths used for training, so it is optimistic.
    gradient_norm: float  # The L² norm of the projected gradient.
    control_error: float | None
    batch_size: int
    seconds: float  # Since the start of the fit.
    metrics: dict[str, float]  # The solver's own, such as Ad-GPro's `bsde_residual`.
    probe: bool = False  # Whether it only measured the curvature or tested a kink, while the control stood still.
    design: Mapping[str, Tensor] = {}  # The value of each Design.


@dataclass(kw_only=True)
class Result:
    """The control that a fit found, and how far to trust it. Estimates are made on paths that training never saw.

    >>> import malgpro
    >>> result = malgpro.solve(malgpro.problems.BlackScholes(), dt=0.1)
    >>> result.status, round(result.objective, 2), result.accuracy < 1e-3
    ('converged', 0.5, True)
    >>> result.control(0.5).shape
    torch.Size([1])
    """

    problem: str
    solver: str
    engine: str
    objective: float
    objective_stderr: float
    discretisation_error: float  # An estimate of |objective − its limit as Δt → 0|, for this control.
    control_error: float | None  # ∫‖u − u*‖² dt, if the control is open-loop and the problem has a reference.
    control_error_grid: float | None  # The same at the step midpoints.
    projected_gradient: float  # Its L² norm, which is zero at an optimum.
    projected_gradient_stderr: float  # The norm that noise alone would give it.
    violation: float | None  # The largest violation of a constraint on a mean.
    converged: bool
    accuracy: float | None = None  # The estimated error that was reached, on the scale of `tolerance`, if it is known.
    status: str  # "converged", "max_iterations", "noise", "stalled", "biased", "infeasible" or "stopped"
    message: str
    iterations: int
    dt: float
    steps: int
    scheme: str = "euler"
    seconds: float
    seconds_per_iteration: float
    design: dict[str, Tensor] = field(default_factory=dict)  # The chosen value of each Design, by its name.
    control: nn.Module = field(repr=False)
    multipliers: Constraints | None = field(repr=False)
    history: list[Record] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)  # The Trainer's keywords, as plain values.

    def __post_init__(self) -> None:
        if self.design:  # So that evaluating the control, or starting from it, uses the design that it was found with.
            self.control.design = self.design  # type: ignore[assignment]

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the result to `folder`, from which `malgpro.load` reads it back."""
        fields = {part.name: getattr(self, part.name) for part in dataclasses.fields(self)}
        fields["multipliers"] = self.multipliers and self.multipliers._asdict()
        control, history = fields.pop("control"), as_columns(fields.pop("history"))
        results.write(folder, results.Stored(fields, control, history), overwrite)


def load(
    folder: str | os.PathLike[str], *, control: nn.Module | None = None, constraint: ConstraintSet | None = None
) -> Result:
    """Read back what `Result.save` wrote. It runs no code from the files, and puts the control on the CPU.

    Args:
        folder: The folder that holds result.json.
        control: If the fit trained your own module: one built in the same way. A copy gets the stored weights.
        constraint: If a feedback is projected on your own set: that set. If it obeys `control_bounds`: the problem.

    >>> import tempfile, malgpro
    >>> result = malgpro.solve(malgpro.problems.BlackScholes(), dt=0.1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(folder)
    ...     malgpro.load(folder).objective == result.objective
    True
    """
    fields, restored, history = results.read(folder, control, constraint)
    fields["multipliers"] = fields["multipliers"] and Constraints(**fields["multipliers"])
    return Result(**fields, control=restored, history=as_records(history))


def as_columns(history: list[Record]) -> dict[str, list[Any]]:
    return {name: [getattr(record, name) for record in history] for name in Record._fields}


def as_records(columns: dict[str, list[Any]]) -> list[Record]:
    return [Record(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]
