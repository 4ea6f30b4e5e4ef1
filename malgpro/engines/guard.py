"""Check the whole translation on the states that a control leads to, assuming nothing about what may be wrong.

It has two links. `visits` compares the engine with the model's methods under plain PyTorch, with nothing traced, lifted
or cached. Where those methods are not the user's own, `fidelity` compares them with the user's, called as written.
"""

import contextlib
import weakref

import torch
from torch import Tensor

from malgpro.engines.base import Engine
from malgpro.engines.selection import choose_engine, distrust
from malgpro.engines.traced import Rendering, TracedEngine
from malgpro.engines.visits import FAULTS, Visit
from malgpro.errors import InputError
from malgpro.inspection import fidelity
from malgpro.inspection.watching import outside_numbers
from malgpro.messages import note
from malgpro.sde.grid import TimeGrid

_POINTS = 16  # At which methods are called one by one.
_LAST_CHECKED = weakref.WeakKeyDictionary[Rendering, object]()


def checked(engine: Engine, grid: TimeGrid, coefficients: Tensor, gradient: bool = True) -> Engine:
    """This engine if it is right under the control's `coefficients` (N, r), and otherwise a slower one that is.

    It raises InputError if none can be. With `gradient`, first derivatives are compared too.
    """
    inner = getattr(engine, "pathwise", engine)
    precision = inner.rendering.precision if isinstance(inner, TracedEngine) else None
    # In float32, some of a network's many kinks would fall on the other side.
    visit = Visit(inner, grid, coefficients, gradient and precision == torch.float64)
    agrees = precision is not None and visit.agrees(precision)
    suspect = not agrees or fidelity.reads_mode(engine.system)
    if suspect or fidelity.is_translated(engine.model):
        with contextlib.suppress(*FAULTS):  # The fit's own paths meet it, and say why.
            points = visit.points(_POINTS)
            if suspect:
                fidelity.check_modes(engine.system, points)
            fidelity.check_methods(engine.model, points)
    if agrees or not isinstance(inner, TracedEngine):
        return engine
    distrust(inner)
    note(f"The {inner.name} engine's step does not agree with PyTorch on {engine.model.name}. Using a slower one.")
    return checked(choose_engine("torch", engine.estimator, grid, announce=False), grid, coefficients, gradient)


def checked_if_changed(engine: Engine, grid: TimeGrid, coefficients: Tensor) -> Engine:
    """`checked`, unless this rendering last passed for the same problem, as told by other means than the signature."""
    inner, model = getattr(engine, "pathwise", engine), engine.model
    if not isinstance(inner, TracedEngine):
        return checked(engine, grid, coefficients)
    numbers = outside_numbers(engine.system, model.time, model.start)
    if numbers is None or _LAST_CHECKED.get(inner.rendering) != (grid, numbers):
        if (sound := checked(engine, grid, coefficients)) is not engine:
            return sound
        _LAST_CHECKED[inner.rendering] = grid, numbers
    return engine


def confirm(engine: Engine, grid: TimeGrid, coefficients: Tensor, gradient: bool = True) -> None:
    """For work that the engine has done already, and that cannot stand if the engine is wrong."""
    if checked(engine, grid, coefficients, gradient) is not engine:
        raise InputError(
            f"The {engine.name} engine's step does not agree with PyTorch on {engine.model.name} at the fitted "
            "control, so the fit cannot be trusted. Fit again in this process, which now takes a slower engine."
        )
