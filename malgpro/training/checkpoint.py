"""Save a fit while it runs, and continue it later."""

import logging
import os
import time
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from malgpro import checks
from malgpro.data.writing import write_atomically
from malgpro.engines import ranks
from malgpro.errors import InputError
from malgpro.storage import archive
from malgpro.storage.description import at_default, constructor_defaults, describe, listing
from malgpro.storage.identity import Identity, changes
from malgpro.storage.signals import Deferral
from malgpro.training.callbacks import Callback
from malgpro.training.result import Result, as_columns, as_records
from malgpro.training.run import Run

CHECKPOINT = "checkpoint.pt"

_log = logging.getLogger("malgpro")
_RETRY_SECONDS = 10.0  # After a failed write, so that a full disk does not flood the log.
_RESUMED_FROM: WeakKeyDictionary[Run, Path] = WeakKeyDictionary()
_IDENTITIES: WeakKeyDictionary[Run, Identity] = WeakKeyDictionary()


class Checkpoint(Callback):
    """Write `folder`/checkpoint.pt, from which `fit(..., resume=folder)` continues bit for bit.

    It is written at the start, at intervals, at the end, and after the iteration in which Ctrl-C or SIGTERM arrives.
    The signal then takes effect. A second Ctrl-C does not wait.

    Args:
        folder: Created if it does not exist.
        every: The least number of seconds between two writes; 0 writes after every iteration.
        overwrite: Whether to replace a checkpoint that this run does not continue.

    >>> import tempfile, malgpro
    >>> problem = malgpro.problems.BlackScholes()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     stopped = malgpro.solve(problem, dt=0.1, callbacks=[malgpro.Checkpoint(folder), lambda run: run.stop()])
    ...     resumed = malgpro.solve(problem, dt=0.1, resume=folder)
    >>> stopped.status, resumed.status
    ('stopped', 'converged')
    """

    def __init__(self, folder: str | os.PathLike[str], every: float = 30.0, *, overwrite: bool = False) -> None:
        self.folder, self.overwrite = archive.as_folder(folder), overwrite
        self.every = checks.real("Checkpoint's every", every)
        if self.every < 0:
            raise InputError(f"Checkpoint's every is a number of seconds, which must not be negative; got {every!r}.")
        self._signals = Deferral()
        self._due = 0.0

    def on_start(self, run: Run) -> None:
        path = self.folder / CHECKPOINT
        foreign = ranks.rank() == 0 and os.path.exists(path) and _RESUMED_FROM.get(run) != path.resolve()
        if ranks.largest(int(foreign and not self.overwrite)):
            raise InputError(
                f"{self.folder} already holds a checkpoint. Continue it with resume={str(self.folder)!r}, choose "
                "another folder, or pass overwrite=True to start again."
            )
        self._write(run)
        self._signals = Deferral()
        self._signals.hold()

    def on_iteration(self, run: Run) -> None:
        number = ranks.largest(self._signals.pending)
        written = (number > 0 or time.monotonic() >= self._due) and self._try_to_write(run)
        if number:
            if written and ranks.rank() == 0:
                _log.warning(f"Interrupted after iteration {len(run.history)}. Continue with resume={self.folder}")
            ranks.largest(0)  # torchrun ends every rank once one has exited, so wait for the write.
            self._signals.deliver(number)
            self._signals.hold()

    def on_end(self, run: Run, result: Result | None) -> None:
        try:
            if result is not None:  # An exception may have left the state in the middle of an iteration.
                self._try_to_write(run)
        finally:
            self._signals.release()
        if self._signals.pending:
            self._signals.deliver(self._signals.pending)

    def _write(self, run: Run) -> None:
        if ranks.rank() == 0:
            content = {"identity": _identity(run), "state": run._state, "history": as_columns(run.history)}
            with archive.writing_to(self.folder):
                write_atomically(self.folder / CHECKPOINT, archive.pack("checkpoint", content))
        self._due = time.monotonic() + self.every

    def _try_to_write(self, run: Run) -> bool:
        """A disk that fills up is no reason to lose the run."""
        try:
            self._write(run)
        except InputError as error:
            _log.warning(f"The checkpoint was not updated. {error}")
            self._due = time.monotonic() + max(self.every, _RETRY_SECONDS)
            return False
        return True


def restore(run: Run, folder: str | os.PathLike[str], defaults: dict[str, Any]) -> None:
    """Put a run that has not started into the state of the checkpoint in `folder`. `defaults` are the Trainer's."""
    path = archive.as_folder(folder)
    if not os.path.isfile(path):
        path = path / CHECKPOINT
    if not os.path.exists(path):
        raise InputError(
            f"There is no checkpoint to resume in {folder} (looked for {path.absolute()}). "
            "Check the path, or start the run again without resume."
        )
    stored = archive.unpack(path, "checkpoint")
    defaults = defaults | {f"solver.{name}": value for name, value in constructor_defaults(type(run.solver)).items()}
    defaulted = at_default("problem", run.problem) | {
        name for name, value in defaults.items() if describe(name, value) == describe(name, run.settings.get(name))
    }
    if run.settings["scheme"] == "euler":  # A checkpoint that names no scheme was written when there was no other.
        defaulted.add("scheme")
    if (found := changes(stored["identity"], _identity(run), defaulted)) and run._begin_as_released():
        _IDENTITIES[run] = run._identity()
        found = changes(stored["identity"], _identity(run), defaulted) and found
    if found:
        raise InputError(
            f"{path} is from a different run: {listing(found)}. Resume with the original problem, control and "
            "settings (max_iterations may change), or start again in another folder."
        )
    run._restore(stored["state"], as_records(stored["history"]))
    _RESUMED_FROM[run] = path.resolve()


def _identity(run: Run) -> Identity:
    """The run as it was when first asked, which is before any iteration or restoration."""
    if run not in _IDENTITIES:
        _IDENTITIES[run] = run._identity()
    return _IDENTITIES[run]
