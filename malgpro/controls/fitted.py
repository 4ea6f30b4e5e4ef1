"""What a control was fitted with. It is one record, which a fit sets, a file stores, and every call obeys."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from torch import Tensor, nn

from malgpro.controls.bounds import Bounds, MissingBounds
from malgpro.problems.base import Problem, defines
from malgpro.problems.design import with_design


@dataclass(frozen=True, eq=False)
class Fitting:
    """The defaults are those of a control that was never fitted."""

    bounds: Bounds | MissingBounds | None = None  # The problem's `control_bounds`, at the fitted designs.
    design: Mapping[str, Tensor] = field(default_factory=dict)
    scheme: str = "euler"
    control_dt: float | None = None  # The time between decisions. None for one at every step.
    span: tuple[float, int] | None = None  # With no end: the time that was simulated, and in how many steps.


class Control(nn.Module):
    """A schedule or a policy. A call gives its `plan`, clipped to the `control_bounds` that it was fitted under."""

    fitting = Fitting()

    @property
    def design(self) -> dict[str, Tensor]:
        """The value of each Design that this control was found with."""
        return _copied(self.fitting.design)

    @design.setter
    def design(self, design: Mapping[str, Tensor]) -> None:
        self.fitting = replace(self.fitting, design=_copied(design))

    @property
    def scheme(self) -> str:
        return self.fitting.scheme

    @scheme.setter
    def scheme(self, scheme: str) -> None:
        self.fitting = replace(self.fitting, scheme=scheme)

    @property
    def control_dt(self) -> float | None:
        return self.fitting.control_dt

    def plan(self, t: float | Tensor, x: Tensor | None = None) -> Tensor:
        """What the control asks for, (..., k), before `control_bounds`."""
        raise NotImplementedError

    def forward(self, t: float | Tensor, x: Tensor | None = None) -> Tensor:
        u, bounds = self.plan(t, x), self.fitting.bounds
        return u if bounds is None else bounds.clip(t, x, u)


_Module = TypeVar("_Module", bound=nn.Module)


def fitted(
    control: _Module,
    problem: Problem,
    *,
    design: Mapping[str, Tensor] | None = None,
    scheme: str = "euler",
    control_dt: float | None = None,
    span: tuple[float, int] | None = None,
) -> _Module:
    """The control as a fit returns it: with this record in place of any other. It shares the tensors of `control`.

    `problem` is as the user wrote it, and may still have its Designs at their starting values.
    """
    design = _copied(design or {})
    bounds = Bounds(with_design(problem, design)) if defines(problem, "control_bounds") else None
    return carrying(control, Fitting(bounds, design, scheme, control_dt, span))


def fitting_of(control: object) -> Fitting:
    """The record of anything that a user may pass as a control."""
    return control.fitting if isinstance(control, Control) else Fitting()


def carrying(control: _Module, fitting: Fitting) -> _Module:
    """A view of the control, with this record."""
    if not isinstance(control, Control):
        raise TypeError(f"A {type(control).__name__} would not obey a record. Wrap it in a ModulePolicy.")
    view = _view(control)
    view.fitting = fitting
    return view


def unfitted(control: _Module) -> _Module:
    """The control with no record, for a simulation, which applies its own problem's bounds. It may be a view."""
    if not isinstance(control, Control) or "fitting" not in vars(control):
        return control
    view = _view(control)
    del view.fitting
    return view


def _view(module: _Module) -> _Module:
    """It has the module's tensors and layers, but assigning to it leaves the module alone."""
    view = object.__new__(type(module))  # copy.copy refuses a parametrised module.
    vars(view).update({key: item.copy() if isinstance(item, dict) else item for key, item in vars(module).items()})
    return view


def _copied(design: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: value.detach().clone() for name, value in design.items()}
