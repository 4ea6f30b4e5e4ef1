"""The solver that users name, and what it refuses."""

from malgpro.controls.policies import LinearFeedback
from malgpro.controls.rules import Rules
from malgpro.dynamic.search import MOST_CONTINUOUS
from malgpro.dynamic.tabulation import MOST_STATES
from malgpro.errors import InputError
from malgpro.optimise.settings import Settings
from malgpro.problems.sets import Box, whole_numbers
from malgpro.sde.model import Model
from malgpro.sde.system import System
from malgpro.solvers.base import Estimator, Solver

_GRADIENTS = "Use MalGPro() with a NeuralFeedback"


class DynamicProgramming(Solver):
    """Finds the best of all policies by working backwards in time. It has nothing to tune.

    It uses a grid for up to three states, and regression for more states or for Scenarios. It takes whole-number
    controls, stopping and discontinuous costs, and is the default solver where there are whole numbers or stopping.

    >>> import malgpro
    >>> result = malgpro.solve(malgpro.problems.Put())
    >>> result.solver, round(result.objective, 1), result.control.stops(25, [[30.0], [39.0]]).tolist()
    ('DynamicProgramming', 4.5, [True, False])
    """

    def _bind(self, system: System, kink: str | None, seed: int) -> Estimator:
        raise InputError("DynamicProgramming has no gradient, and plans no schedule. Use it in solve or Trainer.fit.")


def on_a_grid(model: Model) -> bool:
    return len(model.start) <= MOST_STATES and model.scenarios is None


def objection(model: Model, control: object, settings: Settings) -> str | None:
    """Why it cannot solve this, with the nearest thing that works."""
    continuous = int((~whole_numbers(model.constraint, model.control_dim)).sum())
    unsupported = {
        "a risk measure": (
            model.original.risk is not None,
            "Carry the cost as a state and put a utility in terminal_cost",
        ),
        "constraints on means": (
            model.has_mean_constraints,
            "Charge for a violation in the cost, or use control_bounds",
        ),
        "a Design": (bool(model.designs), "Give it as a plain number, and sweep over it"),
        f"the constraint {model.constraint}": (
            type(model.constraint) not in (Box, type(None)),
            "Use a Box or control_bounds",
        ),
        f"more than {MOST_CONTINUOUS} continuous controls": (continuous > MOST_CONTINUOUS, _GRADIENTS),
        f"horizon=math.inf with more than {MOST_STATES} states": (
            model.endless and not on_a_grid(model),
            f"{_GRADIENTS}, or give it an end",
        ),
        "observed=": (getattr(control, "observed", None) is not None, _GRADIENTS),
        "a schedule or a module to start from": (
            not (control is None or isinstance(control, LinearFeedback | Rules)),
            "It makes a policy of its own, so leave out control",
        ),
        "a fixed lr": (settings.lr != "auto", "It has no steps to size, so leave out lr"),
        "starts": (settings.starts > 1, "It searches globally, so leave out starts"),
        "float32 or another device than the CPU": (
            settings.plain()["dtype"] != "float64" or settings.device.type != "cpu",
            "Leave out dtype and device",
        ),
    }
    found = (
        f"DynamicProgramming does not support {name}. {remedy}."
        for name, (present, remedy) in unsupported.items()
        if present
    )
    return next(found, None)
