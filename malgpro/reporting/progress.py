"""A progress bar in the terminal."""

import time
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from malgpro.engines import ranks
from malgpro.training.callbacks import Callback
from malgpro.training.result import Record, Result

if TYPE_CHECKING:
    from malgpro.training.run import Run

_LOG_SECONDS = 30.0


class ProgressBar(Callback):
    """Show the iteration, the objective and the projected gradient on standard error.

    The bar runs to `max_iterations`; a fit that converges ends sooner. A log file gets a line every 30 seconds.
    """

    def __init__(self) -> None:
        self._progress: Progress | None = None

    def on_start(self, run: "Run") -> None:
        if ranks.rank() != 0:
            return
        self._progress = Progress(
            BarColumn(bar_width=20),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}"),
            console=Console(stderr=True),
            refresh_per_second=4,
            redirect_stdout=False,
        )
        self._task = self._progress.add_task("", total=run.max_iterations, completed=len(run.history))
        self._logged = time.monotonic()
        self._progress.start()

    def on_iteration(self, run: "Run") -> None:
        if self._progress is None:
            return
        status, console = _status(run.history[-1]), self._progress.console
        self._progress.update(self._task, completed=len(run.history), description=status)
        if not (console.is_interactive or console.is_jupyter) and time.monotonic() - self._logged >= _LOG_SECONDS:
            console.out(f"iteration {len(run.history)}  {status}", highlight=False)
            self._logged = time.monotonic()

    def on_end(self, run: "Run", result: Result | None) -> None:
        if self._progress is None:
            return
        if result is not None and result.converged:
            self._progress.update(self._task, total=len(run.history))
        self._progress.stop()
        self._progress = None


def _status(record: Record) -> str:
    return f"objective {record.objective:.6g}  gradient {record.gradient_norm:.1e}"
