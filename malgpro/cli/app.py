"""The `malgpro` command."""

import argparse
import contextlib
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import hydra
from hydra.core.utils import env_override

from malgpro import __version__
from malgpro.cli import arguments, job, terminal

_PACKAGE = Path(__file__).resolve().parents[1]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command line `argv`, by default the process's own. Any failure ends in SystemExit."""
    original = sys.argv
    logging.getLogger("matplotlib").setLevel(logging.WARNING)  # Hydra would print its notes on building a font cache.
    if "--version" in (original[1:] if argv is None else argv):
        return terminal.say(f"malgpro {__version__}")
    try:
        sys.argv = [original[0], *arguments.prepare(original[1:] if argv is None else argv)]
        with env_override(_environment()), _unchecked_help():
            hydra.main(str(config_folder()), "config", version_base="1.3")(job.run)()
    except KeyboardInterrupt:
        terminal.fail("Interrupted.", status=130)
    except Exception as error:
        terminal.fail(terminal.explain(error))
    finally:
        sys.argv = original


def config_folder() -> Path:
    """The configs lie inside an installed package, and beside the package in a checkout."""
    return _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


@contextlib.contextmanager
def _unchecked_help() -> Iterator[None]:
    """Since Python 3.14 argparse refuses a help text that is not a string, and Hydra 1.3 gives it one."""
    argparse.ArgumentParser._check_help = lambda *_: None  # type: ignore[attr-defined]
    try:
        yield
    finally:
        del argparse.ArgumentParser._check_help  # type: ignore[attr-defined]  # The inherited one applies again.


def _environment() -> dict[str, str]:
    variables = {"HYDRA_FULL_ERROR": "1"}  # Otherwise Hydra prints a traceback of its own and exits.
    if config_folder().parent != _PACKAGE:  # A launcher's processes must find a checkout that is not installed.
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, [str(_PACKAGE.parent), os.environ.get("PYTHONPATH")]))
    return variables
