"""Choose an engine, and keep what has been traced, compiled and checked for the next problem of the same shape."""

import copy
import functools
import logging
import os
from collections.abc import Callable
from typing import Any

import torch

from malgpro.engines.base import Engine
from malgpro.engines.eager import EagerEngine
from malgpro.engines.fused.kernel import Kernel
from malgpro.engines.graph import Unsupported
from malgpro.engines.program import survey, trace
from malgpro.engines.replay import Replay
from malgpro.engines.signature import Signature
from malgpro.engines.traced import Rendering, TracedEngine
from malgpro.engines.verification import DISAGREES, verify
from malgpro.engines.whole_paths import WholePathEngine
from malgpro.errors import InputError, MalgproError
from malgpro.native import CompilerError
from malgpro.problems.base import Problem
from malgpro.sde.grid import TimeGrid
from malgpro.solvers.adsgd import Pathwise
from malgpro.solvers.base import Estimator, WholePathEstimator

ENGINES = ("auto", "fused", "torch")
_KEPT_SHAPES = 64

_log = logging.getLogger("malgpro")


def updated_engine(engine: Engine, problem: Problem) -> Engine | None:
    """The quick way to an engine for a problem that differs from this engine's in its numbers alone, if it does.

    It keeps the smoothing, the scheme and the estimator. The caller must say whether they still suit.
    """
    estimator, inner = copy.copy(engine.estimator), getattr(engine, "pathwise", engine)
    if not isinstance(inner, TracedEngine):
        return None
    try:
        estimator.model = engine.model.updated(problem)
        estimator.system = engine.system.updated(estimator.model)
        signature = survey(estimator.system)
    except Exception:  # The long way explains it.
        return None
    if signature.digest != inner.signature.digest or estimator.model.risk != engine.model.risk:
        return None
    if isinstance(estimator, WholePathEstimator):
        return WholePathEngine(estimator, TracedEngine(Pathwise(estimator.system), inner.rendering, signature))
    return TracedEngine(estimator, inner.rendering, signature)


def choose_engine(choice: str, estimator: Estimator, grid: TimeGrid, announce: bool = True) -> Engine:
    if isinstance(estimator, WholePathEstimator):
        pathwise = Pathwise(estimator.system)
        pathwise.unfusable = estimator.unfusable
        return WholePathEngine(estimator, choose_engine(choice, pathwise, grid, announce))
    shape = _Shape(estimator, grid)
    if choice != "torch":
        try:
            if estimator.model.device.type != "cpu" or estimator.model.dtype != torch.float64:
                raise Unsupported("the fused engine computes in float64 on the CPU")
            if estimator.unfusable:
                raise Unsupported(estimator.unfusable)
            return shape.engine(Kernel)
        except Unsupported as reason:
            if choice == "fused":
                raise InputError(f'The fused engine cannot be used: {reason}. Use engine="auto" or "torch".') from None
            if announce:
                _log.warning("Using the torch engine: %s.", reason)
    try:
        return shape.engine(Replay)
    except Unsupported as reason:
        _log.debug("The torch engine cannot replay the step: %s.", reason)
    return EagerEngine(estimator)


def distrust(engine: TracedEngine) -> None:
    """Its rendering has been seen to be wrong, and is not chosen again."""
    kept = _products_of(engine.estimator, engine.signature)
    for name in [name for name, product in kept.items() if product is engine.rendering]:
        kept[name] = DISAGREES


class _Shape:
    def __init__(self, estimator: Estimator, grid: TimeGrid) -> None:
        self.estimator, self.grid = estimator, grid

    @functools.cached_property
    def signature(self) -> Signature:
        return survey(self.estimator.system)

    def engine(self, renderer: Callable[..., Rendering]) -> Engine:
        def render() -> Rendering:
            program = self._kept("program", lambda: trace(self.estimator, self.signature))
            rendering = renderer(program, self.estimator.model.tensor(0.0))
            verify(TracedEngine(self.estimator, rendering, self.signature), self.grid, rendering.precision)
            return rendering

        rendering = self._kept((renderer, os.environ.get("CC")), render)
        return TracedEngine(self.estimator, rendering, self.signature)

    def _kept(self, name: object, make: Callable[[], Any]) -> Any:
        """What `make` gives, or raises, for problems of this shape."""
        kept = {}
        try:
            kept = _products_of(self.estimator, self.signature)
            if name not in kept:
                kept[name] = make()
        except (MalgproError, MemoryError):
            raise
        except (Unsupported, CompilerError) as reason:
            kept[name] = str(reason)
        except Exception as error:  # Tracing only adds speed, and an error of the problem's own will recur.
            kept[name] = f"the step could not be traced ({type(error).__name__}: {str(error).partition(chr(10))[0]})"
        if isinstance(kept[name], str):
            raise Unsupported(kept[name])
        return kept[name]


def _products_of(estimator: Estimator, signature: Signature) -> dict[object, Any]:
    kind: Any = type(estimator)
    return products(signature.digest, kind, estimator.system.policy is None, estimator.model.device)


@functools.lru_cache(_KEPT_SHAPES)
def products(*shape: object) -> dict[object, Any]:
    """The program of a shape and its renderings, or the reasons why there are none."""
    return {}
