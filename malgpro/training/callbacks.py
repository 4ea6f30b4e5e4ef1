"""Hooks into a fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from malgpro.errors import InputError
from malgpro.training.result import Result

if TYPE_CHECKING:
    from malgpro.training.run import Run


class Callback:
    """Override the hooks that you need. A plain function of the run serves as `on_iteration`.

    Under torchrun every rank calls them.
    """

    def on_start(self, run: "Run") -> None:
        """Before the first iteration. A resumed run already has its earlier history."""

    def on_iteration(self, run: "Run") -> None:
        """After each iteration, whose record is `run.history[-1]`. Call `run.stop()` to end the fit."""

    def on_end(self, run: "Run", result: Result | None) -> None:
        """When the fit is over. `result` is None if it ended in an exception."""


class _Function(Callback):
    def __init__(self, function: Callable[["Run"], object]) -> None:
        self.function = function

    def on_iteration(self, run: "Run") -> None:
        self.function(run)


def as_callback(callback: object) -> Callback:
    if isinstance(callback, Callback):
        return callback
    if isinstance(callback, type) or not callable(callback):
        raise InputError(f"A callback must be a malgpro.Callback object or a function of the run; got {callback!r}.")
    return _Function(callback)
