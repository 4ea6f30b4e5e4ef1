"""What the command prints: tables, notes and errors."""

import contextlib
import logging
import os
import re
import sys
import sysconfig
import time
import traceback
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NoReturn

import yaml
from hydra.errors import CompactHydraException, HydraException, OverrideParseException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from malgpro.cli.arguments import GROUPS
from malgpro.errors import MalgproError, MalgproWarning

Settings = dict[str, Any]
KEYS = (
    *GROUPS,
    "seed",
    "state_names",
    "control_names",
    "initial_control",
    "evaluate",
    "evaluation_paths",
    "sensitivities",
    "gap",
    "resume",
    "checkpoint_seconds",
    "recommended",
)
_LEADER_SECONDS = 20  # Ample for rank 0 to finish its imports and meet an error that another rank has met.
_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), f"{Path(__file__).parents[1]}{os.sep}", "<")


def under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def is_leader() -> bool:
    """Whether this process prints and writes. It is asked before PyTorch is imported and the ranks have joined."""
    return not under_torchrun() or os.environ["RANK"] == "0"


def say(text: str, *, error: bool = False) -> None:
    """Print, replacing what the terminal's encoding lacks."""
    if is_leader():
        stream = sys.stderr if error else sys.stdout
        encoding = stream.encoding or "utf-8"
        if not "±".encode(encoding, "ignore"):
            text = text.replace("±", "+/-")
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def columns(rows: Iterable[Iterable[str]]) -> str:
    """Rows of cells, aligned. Nothing is wrapped or cut to the terminal's width, so that a log keeps every digit."""
    table = [list(row) for row in rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def fail(message: str, status: int = 1) -> NoReturn:
    if not is_leader():
        # Rank 0 usually has the same error, and torchrun ends this process once rank 0 has printed it.
        time.sleep(_LEADER_SECONDS)
        print(f"Rank {os.environ['RANK']}: {message}", file=sys.stderr)
    say(f"Error: {message}" if status == 1 else message, error=True)
    raise SystemExit(status)


@contextlib.contextmanager
def failures() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        fail(explain(error))


def explain(error: BaseException) -> str:
    """An error as a message. One that was not raised on purpose is placed in the user's code, if it came from there."""
    if os.environ.get("MALGPRO_TRACEBACK"):
        return "".join(traceback.format_exception(error))
    if isinstance(error, MalgproError):
        return str(error)
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} has no default. Add {error.full_key}=VALUE."
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read the argument {error.override.lstrip('+')}. Write key=value, close every bracket, and quote "
            f"unusual text twice, as in \"key='a (2).csv'\".\n{error}"
        )
    if unknown := re.match(r"Could not override '([^']*)'\.\nTo append to your config", str(error)):
        return (
            f"Unknown setting {unknown[1]}. The settings are: {', '.join(KEYS)}. "
            "Those of a group carry its name, as in trainer.dt; --help lists them."
        )
    if isinstance(error, HydraException | OmegaConfBaseException | yaml.YAMLError):
        text = str(error).split("Config search path:")[0].strip()
        if isinstance(error, CompactHydraException) and isinstance(error.__cause__, OmegaConfBaseException):
            text += f"\n{error.__cause__}"
        if text.startswith("Ambiguous value") and re.search(r"=\d+,\d+'", text):
            first = text.splitlines()[0].replace("++", "")
            return f"{first}. Write a decimal with a point, or add --multirun for a sweep."
        if plugin := re.search(r"Could not find 'hydra/launcher/(joblib|submitit)", text):
            return f"That launcher is not installed. Run: pip install hydra-{plugin[1]}-launcher"
        return text
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
    place = f" ({own[-1].filename}, line {own[-1].lineno}: {own[-1].line})" if own else ""
    if isinstance(error, OSError) and not own:
        return f"{error}. Check the path, its permissions and the free space."
    return f"{type(error).__name__}: {error}{place}\nSet MALGPRO_TRACEBACK=1 to see where it was raised."


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), error=True)


@contextlib.contextmanager
def notes() -> Iterator[None]:
    """Print the library's notes and warnings as plain lines, once, on rank 0."""
    logger, handler = logging.getLogger("malgpro"), _Notes()
    propagate, logger.propagate = logger.propagate, False
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", MalgproWarning)
            warnings.filterwarnings("ignore", "The fit did not converge")  # The summary says so.
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}", error=True)
            yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagate
