"""A result, joined again to its problem."""

import inspect

from malgpro.controls.fitted import fitting_of
from malgpro.controls.policies import Policy
from malgpro.errors import InputError
from malgpro.optimise.settings import Settings
from malgpro.problems.base import Problem
from malgpro.problems.design import designs_of, with_design
from malgpro.problems.validation import check_class
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model
from malgpro.training.preparation import held, make_model, suited, with_scheme
from malgpro.training.result import Result
from malgpro.training.trainer import Trainer


def settings_of(problem: Problem, result: Result) -> Settings:
    """Those of the fit, after checking that the two belong together. Differences need float64 and Sobol points."""
    check_class(problem)
    if not isinstance(result, Result):
        raise InputError(f"result must be what solve or load returned; got {type(result).__name__}.")
    if result.problem != type(problem).__name__ or result.design.keys() != designs_of(problem).keys():
        raise InputError(f"The result is that of another problem, a {result.problem}. Pass the one that was solved.")
    keywords = {key: value for key, value in result.settings.items() if key in inspect.signature(Trainer).parameters}
    keywords |= {"solver": None, "dtype": "float64", "sampling": "sobol", "device": "cpu"}
    keywords["control_dt"] = keywords.get("control_dt") or fitting_of(result.control).control_dt
    return suited(Trainer(**keywords)._settings, problem)


class Solved:
    """The model with the fit's designs, scheme and grid."""

    def __init__(self, problem: Problem, result: Result) -> None:
        self.settings, self.result = settings_of(problem, result), result
        self.problem = with_design(problem, result.design)
        model = with_scheme(make_model(self.problem, self.settings), result.scheme)
        self.model = model.spanning(result.dt * result.steps) if model.endless else model
        self.grid = TimeGrid(self.model.horizon, result.steps)

    def held(self, model: Model) -> Model:
        return held(model, self.settings.control_dt) if isinstance(self.result.control, Policy) else model
