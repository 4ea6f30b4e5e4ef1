"""A fit in progress, as its callbacks see it, whatever its solver."""

import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from torch import nn

from malgpro.messages import warn
from malgpro.optimise.base import Verdict
from malgpro.optimise.settings import Settings
from malgpro.problems.base import Problem
from malgpro.sde.grid import TimeGrid
from malgpro.solvers.base import Solver
from malgpro.storage.identity import Identity
from malgpro.training.result import Record, Result

STOPPED = Verdict("stopped", "A callback stopped the fit.")
_INTERRUPTED = Verdict("stopped", "The fit was interrupted.")


class Run(ABC):
    """A fit in progress, as callbacks see it.

    Attributes:
        problem: A copy of the problem.
        solver: The solver.
        engine: "fused" or "torch".
        dt: The time step in use, `steps` their number, and `scheme` its name. The fit may change them.
        max_iterations: The limit in use.
        settings: The Trainer's and the solver's keywords, as plain values.
        history: One record per iteration so far.

    >>> import malgpro
    >>> def enough(run):
    ...     if len(run.history) == 2:
    ...         run.stop()
    >>> result = malgpro.solve(malgpro.problems.BlackScholes(), dt=0.1, callbacks=[enough])
    >>> result.status, result.iterations
    ('stopped', 2)
    """

    _state: dict[str, Any]  # All that a checkpoint must hold, beside the history.

    def __init__(self, problem: Problem, solver: Solver, settings: Settings, limit: int, began: float) -> None:
        """`limit` is the default of `max_iterations`."""
        self.problem, self.solver, self.history = problem, solver, list[Record]()
        self.max_iterations = settings.max_iterations or limit
        options = {f"solver.{key}": value for key, value in vars(solver).items() if _plain(value)}
        self.settings: dict[str, Any] = {**settings.plain(), "solver": type(solver).__name__, **options}
        self._clock, self._stopping = began, False
        self._listeners: Sequence[Callable[[Run], None]] = ()

    @property
    @abstractmethod
    def engine(self) -> str: ...

    @property
    @abstractmethod
    def scheme(self) -> str: ...

    @property
    @abstractmethod
    def control(self) -> nn.Module:
        """A copy of the current control."""

    @property
    def dt(self) -> float:
        return self._grid.dt

    @property
    def steps(self) -> int:
        return self._grid.steps

    def stop(self) -> None:
        """End the fit before the next iteration. Its result has the status "stopped"."""
        self._stopping = True

    @property
    @abstractmethod
    def _grid(self) -> TimeGrid: ...

    @property
    def _at_the_limit(self) -> Verdict:
        return Verdict("max_iterations", f"It reached max_iterations={self.max_iterations}. Raise that limit.")

    @abstractmethod
    def _identity(self) -> Identity:
        """Asked before any iteration."""

    def _begin_as_released(self) -> bool:
        """Begin on the default grid of malgpro 0.1 instead, and say if that is another."""
        return False

    @abstractmethod
    def _restore(self, state: dict[str, Any], history: Sequence[Record]) -> None: ...

    @abstractmethod
    def _to_the_end(self) -> Result: ...

    @abstractmethod
    def _cut_short(self, verdict: Verdict) -> Result: ...

    @abstractmethod
    def _best_control(self) -> nn.Module | None: ...

    def _fit(self, listeners: Sequence[Callable[["Run"], None]]) -> Result:
        self._listeners, self._since = listeners, time.perf_counter()
        try:
            try:
                return self._to_the_end()
            except KeyboardInterrupt:
                if not (_interactive() and self.history):
                    raise
                warn(f"{_INTERRUPTED.message} The result holds the control so far; pass it as `control` to go on.")
                return self._cut_short(_INTERRUPTED)
        except KeyboardInterrupt as interrupt:
            interrupt.control = self._best_control()  # type: ignore[attr-defined]
            raise

    def _announce(self) -> None:
        for listener in self._listeners:
            listener(self)
        self._since = time.perf_counter()


def _interactive() -> bool:
    """In a notebook or at a prompt the session outlives an interrupt, and so should the work. A script must end."""
    ipython = sys.modules.get("IPython")
    return hasattr(sys, "ps1") or (ipython is not None and ipython.get_ipython() is not None)


def _plain(value: object) -> bool:
    return all(map(_plain, value)) if isinstance(value, list | tuple) else isinstance(value, str | int | float | None)
