"""What a fit returns. A field that is added later needs a default, which files without it then get."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from malgpro.controls.schedules import Schedule
from malgpro.errors import InputError
from malgpro.messages import estimate, listed
from malgpro.optimise.constraints import Constraints
from malgpro.problems.base import Problem
from malgpro.problems.sets import ConstraintSet
from malgpro.storage import controls, results
from malgpro.training.errors import Errors

_NESTED = ("metrics", "design")  # The fields of a Record that hold several numbers.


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


@dataclass(kw_only=True, repr=False)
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
    errors: Errors = field(default_factory=Errors)  # How far the objective may be from the local optimum's, by cause.
    discretisation_error: float  # An estimate of |objective − its limit as Δt → 0|.
    control_error: float | None  # ∫‖u − u*‖² dt, if the control is open-loop and the problem has a reference.
    control_error_grid: float | None  # The same at the step midpoints.
    projected_gradient: float  # Its L² norm, which is zero at an optimum. NaN after dynamic programming.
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
    # The `value` and `stderr` for each name that the command line's sensitivities= asked for.
    sensitivities: dict[str, dict[str, float | Tensor]] = field(default_factory=dict)
    gap: dict[str, Any] | None = None  # The fields of `optimality_gap`, if the command line's gap=true asked for it.
    control: nn.Module
    multipliers: Constraints | None
    history: list[Record]
    settings: dict[str, Any]  # The Trainer's keywords, as plain values.
    state_names: list[str] | None = None  # If the problem was given them,
    control_names: list[str] | None = None  # and likewise.
    problem_settings: dict[str, Any] = field(default_factory=dict)  # Its class, arguments and attributes.
    versions: dict[str, str] = field(default_factory=dict)  # Of malgpro, torch and python, when the fit ended.

    def __repr__(self) -> str:
        grid = "stages" if self.scheme == "stages" else f"steps of {self.dt:.6g} ({self.scheme})"
        kind = " (a schedule, with no feedback)" * isinstance(self.control, Schedule)
        rows = {
            "objective": f"{estimate(self.objective, self.objective_stderr)} (standard error)",
            "errors": str(self.errors),
            **{name: listed(value) for name, value in self.design.items()},
            **({} if self.violation is None else {"violation": f"{self.violation:.1e}"}),
            "control": f"{type(self.control).__name__}{kind}, {self.steps} {grid}",
            "fit": f"{self.iterations} iterations in {self.seconds:.2g} s, by {self.solver}",
        }
        lines = [f"  {name:{max(map(len, rows))}}  {text}" for name, text in rows.items()]
        return "\n".join([f"Result of {self.problem}: {self.status}", *lines, f"  {self.message}"])

    def control_table(self) -> Any:
        """The table of control.csv: a pandas DataFrame or, without pandas, a dictionary of arrays.

        >>> import malgpro
        >>> list(malgpro.solve(malgpro.problems.BlackScholes(), dt=0.1).control_table())
        ['t', 'u0']
        """
        header, rows = controls.table(self.control, vars(self))
        if header[0] != "t":
            raise InputError("This control has no table. Call result.control(t, x) at the points that you want.")
        return _table(dict(zip(header, zip(*rows, strict=True), strict=True)))

    def history_table(self) -> Any:
        """A row for each iteration, and a column for each field, metric and design; of `control_table`'s type.

        >>> import malgpro
        >>> list(malgpro.solve(malgpro.problems.BlackScholes(), dt=0.1).history_table())[:3]
        ['iteration', 'objective', 'gradient_norm']
        """
        columns = {name: values for name, values in as_columns(self.history).items() if name not in _NESTED}
        extras = [record.metrics | entries(record.design, "design.") for record in self.history]
        names = dict.fromkeys(name for extra in extras for name in extra)
        return _table(columns | {name: [extra.get(name) for extra in extras] for name in names})

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the result to `folder`, from which `malgpro.load` reads it back."""
        fields = {part.name: getattr(self, part.name) for part in dataclasses.fields(self)}
        fields["multipliers"] = self.multipliers and self.multipliers._asdict()
        fields["errors"] = self.errors._asdict()
        control, history = fields.pop("control"), as_columns(fields.pop("history"))
        results.write(folder, results.Stored(fields, control, history), overwrite)


def load(
    folder: str | os.PathLike[str],
    *,
    problem: Problem | None = None,
    control: nn.Module | None = None,
    constraint: ConstraintSet | Problem | None = None,
) -> Result:
    """Read back what `Result.save` wrote. It runs no code from the files, and puts the control on the CPU.

    Args:
        folder: The folder that holds result.json.
        problem: The problem that was solved, if the control needs its code: its `control_bounds`, which get the fitted
            designs, or its own constraint set.
        control: If the fit trained your own module: one built in the same way. A copy gets the stored weights.
        constraint: If a feedback is projected on your own set: that set, in place of `problem`.

    >>> import tempfile, malgpro
    >>> result = malgpro.solve(malgpro.problems.BlackScholes(), dt=0.1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(folder)
    ...     malgpro.load(folder).objective == result.objective
    True
    """
    fields, restored, history = results.read(folder, controls.Code(control, constraint, problem))
    fields["multipliers"] = fields["multipliers"] and Constraints(**fields["multipliers"])
    fields["errors"] = (
        Errors(**fields["errors"])
        if "errors" in fields
        else Errors(2 * fields["objective_stderr"], fields["discretisation_error"])
    )
    return Result(**fields, control=restored, history=as_records(history))


def entries(tensors: Mapping[str, Tensor], prefix: str = "") -> dict[str, float]:
    """Each number by itself, under a name such as "capacity" or "gain[0, 1]"."""
    return {
        f"{prefix}{name}{list(index) if tensor.numel() > 1 else ''}": float(number)
        for name, tensor in tensors.items()
        for index, number in np.ndenumerate(tensor.numpy())
    }


def _table(columns: Mapping[str, Sequence[Any]]) -> Any:
    arrays = {name: np.array(values, float if None in values else None) for name, values in columns.items()}
    try:
        import pandas
    except ImportError:
        return arrays
    return pandas.DataFrame(arrays)


def as_columns(history: list[Record]) -> dict[str, list[Any]]:
    return {name: [getattr(record, name) for record in history] for name in Record._fields}


def as_records(columns: dict[str, list[Any]]) -> list[Record]:
    return [Record(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]
