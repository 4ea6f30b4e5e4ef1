"""What happens before Hydra creates any folder, and after a sweep's last job."""

from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, read_write

from malgpro.cli import job, sweep, terminal


class Hooks(Callback):
    """Hydra turns an exception in a hook into a warning, so these end the command through SystemExit."""

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        if not job.names_folder(config.hydra) and (config.resume is not None or not terminal.is_leader()):
            with read_write(config.hydra):
                config.hydra.run.dir = "."  # Hydra's folder would be left empty.

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        with terminal.failures():
            sweep.check(Path(config.hydra.sweep.dir))

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        with terminal.failures():
            sweep.conclude(Path(config.hydra.sweep.dir))
