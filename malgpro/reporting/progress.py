"""A progress bar in a terminal, a log file or a notebook."""

import math
import time

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from malgpro.engines import ranks
from malgpro.training.callbacks import Callback
from malgpro.training.result import Record, Result
from malgpro.training.run import Run

_LOG_SECONDS = 30.0  # A day of training is then a few thousand lines.
_REFRESH_SECONDS = 0.25  # About as fast as numbers can be read.


class ProgressBar(Callback):
    """Show the iteration, the objective and the projected gradient on standard error, or inline in a notebook.

    The bar runs to `max_iterations`; a fit that converges ends sooner. A log file gets a line every 30 seconds.

    >>> import malgpro
    >>> malgpro.solve(malgpro.problems.BlackScholes(), dt=0.25, callbacks=[malgpro.ProgressBar()]).converged
    True
    """

    def __init__(self) -> None:
        self._progress: Progress | None = None

    def on_start(self, run: Run) -> None:
        if ranks.rank() != 0:
            return
        self._progress = Progress(
            BarColumn(bar_width=20),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}"),
            console=Console(stderr=True),
            refresh_per_second=1 / _REFRESH_SECONDS,
            redirect_stdout=False,
        )
        self._task = self._progress.add_task("", total=run.max_iterations, completed=len(run.history))
        self._shown = time.monotonic()
        if self._progress.console.is_jupyter:
            from IPython.display import display

            # Rich's own live display needs ipywidgets, and is missing from a saved notebook.
            self._output = display(self._progress, display_id=True)
        else:
            self._output = None
            self._progress.start()

    def on_iteration(self, run: Run) -> None:
        if self._progress is None:
            return
        status, console = _status(run.history[-1]), self._progress.console
        self._progress.update(self._task, completed=len(run.history), description=status)
        if self._output is not None:
            if self._is_due(_REFRESH_SECONDS):
                self._output.update(self._progress)
        elif not console.is_interactive and self._is_due(_LOG_SECONDS):
            console.out(f"iteration {len(run.history)}  {status}", highlight=False)

    def on_end(self, run: Run, result: Result | None) -> None:
        if self._progress is None:
            return
        if result is not None and result.converged:
            self._progress.update(self._task, total=len(run.history))
        if self._output is not None:
            self._output.update(self._progress)
        else:
            self._progress.stop()
        self._progress = None

    def _is_due(self, seconds: float) -> bool:
        """Whether that long has passed since this last said yes."""
        if due := time.monotonic() - self._shown >= seconds:
            self._shown = time.monotonic()
        return due


def _status(record: Record) -> str:
    gradient = "" if math.isnan(record.gradient_norm) else f"  gradient {record.gradient_norm:.1e}"
    return f"objective {record.objective:.6g}{gradient}"
