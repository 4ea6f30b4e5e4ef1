"""Choose an engine."""

import logging

from malgpro.engines.base import Engine
from malgpro.engines.eager import TorchEngine
from malgpro.engines.fused.engine import FusedEngine
from malgpro.engines.fused.guided import GuidedEngine
from malgpro.engines.graph import Unsupported
from malgpro.engines.replay.engine import ReplayEngine
from malgpro.errors import InputError
from malgpro.native import CompilerError
from malgpro.sde.grid import TimeGrid
from malgpro.solvers.base import Estimator

ENGINES = ("auto", "fused", "torch")


def choose_engine(choice: str, estimator: Estimator, grid: TimeGrid, announce: bool = True) -> Engine:
    if choice != "torch":
        try:
            return FusedEngine(estimator, grid) if estimator.guide is None else GuidedEngine(estimator, grid)
        except (Unsupported, CompilerError) as reason:
            if choice == "fused":
                raise InputError(f'The fused engine cannot be used: {reason}. Use engine="auto" or "torch".') from None
            if announce:
                logging.getLogger("malgpro").warning("Using the torch engine: %s.", reason)
    try:
        return ReplayEngine(estimator, grid)
    except Exception as reason:  # It only adds speed, and an error of the problem's own will recur.
        logging.getLogger("malgpro").debug("The torch engine cannot replay the step: %s.", reason)
    return TorchEngine(estimator)
