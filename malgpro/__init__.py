"""Stochastic optimal control in PyTorch.

The names in `__all__` and the classes in `malgpro.problems` are the public interface. They are imported on first
use, so that the command's `--help` does not wait for PyTorch.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from malgpro import problems as problems
    from malgpro.analysis.gap import optimality_gap as optimality_gap
    from malgpro.analysis.sensitivity import sensitivities as sensitivities
    from malgpro.analysis.value import value_function as value_function
    from malgpro.controls.policies import LinearFeedback as LinearFeedback
    from malgpro.controls.policies import NeuralFeedback as NeuralFeedback
    from malgpro.controls.schedules import PiecewiseConstant as PiecewiseConstant
    from malgpro.controls.schedules import PiecewiseLinear as PiecewiseLinear
    from malgpro.data.series import TimeSeries as TimeSeries
    from malgpro.dynamic.solver import DynamicProgramming as DynamicProgramming
    from malgpro.errors import InputError as InputError
    from malgpro.errors import MalgproError as MalgproError
    from malgpro.errors import MalgproWarning as MalgproWarning
    from malgpro.errors import NumericalError as NumericalError
    from malgpro.mpc.receding import RecedingHorizon as RecedingHorizon
    from malgpro.problems.base import Problem as Problem
    from malgpro.problems.boundaries import Absorbing as Absorbing
    from malgpro.problems.boundaries import Reflecting as Reflecting
    from malgpro.problems.design import Design as Design
    from malgpro.problems.discrete import DiscreteProblem as DiscreteProblem
    from malgpro.problems.risk import CVaR as CVaR
    from malgpro.problems.risk import Entropic as Entropic
    from malgpro.problems.risk import MeanVariance as MeanVariance
    from malgpro.problems.scenarios import Scenarios as Scenarios
    from malgpro.problems.sets import Ball as Ball
    from malgpro.problems.sets import Box as Box
    from malgpro.problems.sets import Budget as Budget
    from malgpro.problems.sets import ConstraintSet as ConstraintSet
    from malgpro.problems.sets import Simplex as Simplex
    from malgpro.reporting.progress import ProgressBar as ProgressBar
    from malgpro.reporting.summary import plot as plot
    from malgpro.reporting.tensorboard import TensorBoard as TensorBoard
    from malgpro.sde.flows import malliavin_derivative as malliavin_derivative
    from malgpro.sde.flows import stochastic_flow as stochastic_flow
    from malgpro.sde.system import Paths as Paths
    from malgpro.solvers.adgpro import AdGPro as AdGPro
    from malgpro.solvers.adsgd import AdSGD as AdSGD
    from malgpro.solvers.base import Solver as Solver
    from malgpro.solvers.malgpro import MalGPro as MalGPro
    from malgpro.training.callbacks import Callback as Callback
    from malgpro.training.checkpoint import Checkpoint as Checkpoint
    from malgpro.training.evaluation import Evaluation as Evaluation
    from malgpro.training.result import Result as Result
    from malgpro.training.result import load as load
    from malgpro.training.run import Run as Run
    from malgpro.training.trainer import Trainer as Trainer
    from malgpro.training.trainer import solve as solve

__version__ = "0.2.0"  # Not read from the metadata, which a checkout lacks or may have outrun.

_EXPORTS = {
    "controls.policies": ["LinearFeedback", "NeuralFeedback"],
    "controls.schedules": ["PiecewiseConstant", "PiecewiseLinear"],
    "data.series": ["TimeSeries"],
    "mpc.receding": ["RecedingHorizon"],
    "analysis.sensitivity": ["sensitivities"],
    "analysis.gap": ["optimality_gap"],
    "analysis.value": ["value_function"],
    "dynamic.solver": ["DynamicProgramming"],
    "errors": ["InputError", "MalgproError", "MalgproWarning", "NumericalError"],
    "problems.base": ["Problem"],
    "problems.boundaries": ["Absorbing", "Reflecting"],
    "problems.design": ["Design"],
    "problems.discrete": ["DiscreteProblem"],
    "problems.scenarios": ["Scenarios"],
    "problems.risk": ["CVaR", "Entropic", "MeanVariance"],
    "problems.sets": ["Ball", "Box", "Budget", "ConstraintSet", "Simplex"],
    "reporting.progress": ["ProgressBar"],
    "reporting.summary": ["plot"],
    "reporting.tensorboard": ["TensorBoard"],
    "sde.flows": ["malliavin_derivative", "stochastic_flow"],
    "sde.system": ["Paths"],
    "solvers.adgpro": ["AdGPro"],
    "solvers.adsgd": ["AdSGD"],
    "solvers.base": ["Solver"],
    "solvers.malgpro": ["MalGPro"],
    "training.callbacks": ["Callback"],
    "training.checkpoint": ["Checkpoint"],
    "training.evaluation": ["Evaluation"],
    "training.result": ["Result", "load"],
    "training.run": ["Run"],
    "training.trainer": ["Trainer", "solve"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "problems":
            return importlib.import_module("malgpro.problems")
        if name not in _HOMES:
            raise AttributeError(f"module 'malgpro' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"malgpro.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "problems"]
