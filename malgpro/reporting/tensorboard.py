"""TensorBoard events."""

import itertools
import math
import numbers
import os
import time
from collections.abc import Mapping

from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from malgpro.engines import ranks
from malgpro.reporting.summary import control_image
from malgpro.storage.archive import as_folder, writing_to
from malgpro.training.callbacks import Callback
from malgpro.training.result import Record, Result, entries
from malgpro.training.run import Run

_POINTS = 128  # Logged per doubling of the number of steps, so that the events of a long fit stay small.
_FIRST_FIGURE_SECONDS = 10.0  # A figure takes a few tenths of a second, which a shorter fit would notice.
_MAX_DESIGNS = 100  # Numbers, each of which is a chart.
_MAX_TEXT = 100  # Characters of a setting. A matrix can have millions.
_FLUSH_SECONDS, _QUEUED_EVENTS = 5, 1000  # A live page stays current, and a fit never waits for the disk.
_FINAL = (
    "objective",
    "objective_stderr",
    "discretisation_error",
    "control_error",
    "control_error_grid",
    "accuracy",
    "violation",
    "converged",
    "iterations",
    "seconds",
)


class TensorBoard(Callback):
    """Log a fit to `folder`: its history under train/ and design/, its final figures under result/, and HParams.

    The curves count the optimiser's steps, and leave out iterations that only probe the objective. Every step up to
    the 256th is logged, then 128 per doubling, and the last. The control is drawn after 10, 20, 40, ... seconds, and
    at the end.

    Args:
        folder: Created if it does not exist.
        hyperparameters: Further columns for the HParams tab, such as the problem's parameters. TensorBoard
            needs each to have one type in all runs. So `lr` and names with a dot, such as `problem.A`, hold only
            numbers, and their other values go to a column such as `lr (text)`.

    >>> import os, tempfile, malgpro
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = malgpro.solve(malgpro.problems.BlackScholes(), dt=0.25, callbacks=[malgpro.TensorBoard(folder)])
    ...     os.listdir(folder)[0].startswith("events.out.tfevents")
    True
    """

    def __init__(self, folder: str | os.PathLike[str], *, hyperparameters: Mapping[str, object] | None = None) -> None:
        self.folder, self.hyperparameters = as_folder(folder), dict(hyperparameters or {})
        self._writer: SummaryWriter | None = None
        self._start = self._figure_due = 0.0
        self._steps: list[Record] = []

    def on_start(self, run: Run) -> None:
        if ranks.rank() != 0:
            return
        with writing_to(self.folder):
            # A killed run's events may end before or after its checkpoint, so they are replaced by its history.
            self._writer = SummaryWriter(
                str(self.folder), purge_step=0, max_queue=_QUEUED_EVENTS, flush_secs=_FLUSH_SECONDS
            )
        given = {"problem": type(run.problem).__name__, **run.settings, "dt": run.dt, **self.hyperparameters}
        values = dict(_cell(name, value) for name, value in given.items() if value is not None)
        assert self._writer.file_writer is not None
        self._writer.file_writer.add_summary(hparams_pb(values, trial_id=str(self.folder.absolute())), 0)
        self._steps = []
        for record in run.history:
            self._add(record)
        self._start, self._figure_due = time.monotonic(), _FIRST_FIGURE_SECONDS

    def on_iteration(self, run: Run) -> None:
        if self._writer is None:
            return
        self._add(run.history[-1])
        if (elapsed := time.monotonic() - self._start) >= self._figure_due:
            self._draw(run, run.control)
            self._figure_due = 2 * elapsed

    def on_end(self, run: Run, result: Result | None) -> None:
        if self._writer is None:
            return
        try:
            if not _is_kept(len(self._steps)):
                self._log_last()
            if result is not None:
                self._scalars("result", {name: getattr(result, name) for name in _FINAL}, len(self._steps))
                self._scalars("result/design", _first(result.design), len(self._steps))
                self._draw(run, result.control)
        finally:
            self._writer.close()
            self._writer = None

    def _add(self, record: Record) -> None:
        if not record.probe:
            self._steps.append(record)
            if _is_kept(len(self._steps)):
                self._log_last()

    def _log_last(self) -> None:
        record = self._steps[-1]
        values = {
            "objective": record.objective,
            "projected_gradient_norm": record.gradient_norm,
            "control_error": record.control_error,
            "batch_size": record.batch_size,
            "seconds": record.seconds,
        }
        self._scalars("train", values | record.metrics, len(self._steps))
        self._scalars("design", _first(record.design), len(self._steps))

    def _scalars(self, section: str, values: Mapping[str, float | None], step: int) -> None:
        assert self._writer is not None
        for name, value in values.items():
            if value is not None and math.isfinite(value):
                self._writer.add_scalar(f"{section}/{name}", float(value), step)

    def _draw(self, run: Run, control: nn.Module) -> None:
        assert self._writer is not None
        image = control_image(run.problem, control, run.steps)
        self._writer.add_image("control", image, len(self._steps), dataformats="HWC")


def _first(design: Mapping[str, Tensor]) -> dict[str, float]:
    return dict(itertools.islice(entries(design).items(), _MAX_DESIGNS))


def _is_kept(count: int) -> bool:
    stride = 2 ** max(0, (count // _POINTS).bit_length() - 1)
    return count % stride == 0


def _cell(name: str, value: object) -> tuple[str, bool | float | str]:
    """A setting's column and value. A run cannot see the others, so the column's name must decide its type."""
    numeric_column = name == "lr" or "." in name
    if isinstance(value, bool):
        if not numeric_column:
            return name, value
    elif isinstance(value, numbers.Real) and math.isfinite(value):  # TensorBoard's JSON has no infinity.
        return name, float(value)
    return f"{name} (text)" if numeric_column else name, str(value)[:_MAX_TEXT]
