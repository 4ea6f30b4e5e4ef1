"""Hooks into a fit."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence

from malgpro.errors import InputError
from malgpro.storage.provenance import provenance
from malgpro.training.result import Result
from malgpro.training.run import Run


class Callback:
    """Override the hooks that you need. A plain function of the run serves as `on_iteration`.

    Under torchrun every rank calls them.

    >>> import malgpro
    >>> class Report(malgpro.Callback):
    ...     def on_end(self, run, result):
    ...         print(run.steps, result.status)
    >>> result = malgpro.solve(malgpro.problems.BlackScholes(), dt=0.1, callbacks=[Report()])
    10 converged
    """

    def on_start(self, run: Run) -> None:
        """Before the first iteration. A resumed run already has its earlier history."""

    def on_iteration(self, run: Run) -> None:
        """After each iteration, whose record is `run.history[-1]`. Call `run.stop()` to end the fit."""

    def on_end(self, run: Run, result: Result | None) -> None:
        """When the fit is over. `result` is None if it ended in an exception."""


class _Function(Callback):
    def __init__(self, function: Callable[[Run], object]) -> None:
        self.function = function

    def on_iteration(self, run: Run) -> None:
        self.function(run)


def as_callback(callback: object) -> Callback:
    if isinstance(callback, Callback):
        return callback
    if isinstance(callback, type) or not callable(callback):
        raise InputError(f"A callback must be a malgpro.Callback object or a function of the run; got {callback!r}.")
    return _Function(callback)


def fit_with(callbacks: Sequence[Callback], run: Run) -> Result:
    """Every callback that has started is ended, whatever happens."""
    result = None
    origin = provenance(run.problem)  # Before the fit moves the designs.
    with contextlib.ExitStack() as stack:
        for callback in callbacks:
            callback.on_start(run)
            stack.callback(lambda started: started.on_end(run, result), callback)
        result = dataclasses.replace(run._fit([callback.on_iteration for callback in callbacks]), **origin)
    return result
