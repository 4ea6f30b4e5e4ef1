"""One job of the app: where it runs, with which settings, and what becomes of its failure."""

import contextlib
import functools
import gc
import importlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from malgpro.cli import folder, sweep, terminal
from malgpro.cli.folder import Setup
from malgpro.errors import InputError
from malgpro.reporting import renderer


def run(config: DictConfig) -> float:
    """The objective, for Hydra's sweepers. A job that fails in a sweep gives NaN, so that the others go on."""
    hydra = HydraConfig.get()
    if hydra.mode != RunMode.MULTIRUN:
        if not _runs_in_turn(hydra):
            terminal.say("Warning: Hydra uses a launcher only with --multirun, so this job runs here.", error=True)
        with terminal.failures():
            return _execute(config, hydra, alone=True, bar=True)["objective"]
    try:
        launched = sweep.launched_with(hydra)
        sweep.warn_if_ignored(hydra, launched)
        # The bars of parallel jobs would write over each other.
        figures, error = _execute(config, hydra, alone=False, bar=_runs_in_turn(launched)), None
    except Exception as failure:
        figures, error = {}, terminal.explain(failure)
    sweep.record(Path(hydra.runtime.output_dir), sweep.Job(hydra.job.num, list(hydra.overrides.task), figures, error))
    return figures.get("objective", math.nan)


def names_folder(hydra: Any) -> bool:
    """Whether the command line says where to write. If not, a resumed run continues in its own folder."""
    return any(override.lstrip("+").startswith("hydra.run.dir=") for override in hydra.overrides.hydra)


def _runs_in_turn(hydra: Any) -> bool:
    return hydra.launcher._target_.endswith("BasicLauncher")


def _execute(config: DictConfig, hydra: Any, *, alone: bool, bar: bool) -> dict[str, Any]:
    directory, target, source = hydra.runtime.cwd, Path(hydra.runtime.output_dir), None
    if config.resume is None:
        setup = Setup.from_config(config, directory, "" if alone else sweep.label(hydra))
    elif config.evaluate is not None:
        raise InputError("evaluate= trains nothing, so it cannot resume. Give the problem's settings instead.")
    else:
        source = Path(directory, os.path.expanduser(str(config.resume))).resolve()
        source = source.parent if source.name == folder.CHECKPOINT else source
        setup = folder.resumed_setup(source, config, hydra.overrides.task, directory)
        if not names_folder(hydra):
            target = source
    in_place = source == target.resolve()
    saved = folder.saved_setup(target) if in_place else None
    finished = saved is not None and saved.settings == setup.settings and (target / folder.RESULT).exists()
    if source is not None and not (source / folder.CHECKPOINT).exists():
        source = None  # The run ended before its first checkpoint, so it starts again.
    if terminal.is_leader() and not finished and not (in_place and source):
        folder.refuse_if_used(target)
        setup.save(target)  # Before the slow import of PyTorch, so that even a run killed at once can be resumed.

    if "torch" not in sys.modules and terminal.is_leader() and setup.settings["evaluate"] is None:
        renderer.start()
    _import_libraries()
    from malgpro.cli import tasks

    with _working_in(setup.directory), terminal.notes():
        if finished:
            return tasks.recall(setup, target, summarise=alone)
        if setup.settings["evaluate"] is not None:
            return tasks.evaluate(setup, target, summarise=alone)
        named = any(override.lstrip("+").startswith("solver") for override in hydra.overrides.task)
        return tasks.train(setup, target, source, bar=bar, summarise=alone, solver_named=named)


@functools.cache
def _import_libraries() -> None:
    """Import with the garbage collector paused, and then hide from it all that exists.

    The imports make over 300,000 objects that live as long as the process. Searching them for garbage, meanwhile and
    again at exit, takes longer than a small fit.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        for name in ("cli.tasks", "reporting.progress", "reporting.tensorboard"):
            importlib.import_module(f"malgpro.{name}")
        gc.freeze()
    finally:
        if collecting:
            gc.enable()


@contextlib.contextmanager
def _working_in(directory: str) -> Iterator[None]:
    """Find the user's files and modules from `directory`, wherever a launcher has started this process."""
    previous = os.getcwd()
    os.chdir(directory)
    sys.path.append(directory)
    try:
        yield
    finally:
        sys.path.remove(directory)
        os.chdir(previous)
