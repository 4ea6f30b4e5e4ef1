"""The `malgpro` command."""

import sys
from collections.abc import Sequence
from pathlib import Path

import hydra
from hydra.core.utils import env_override

from malgpro.cli import arguments, job, terminal


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command line `argv`, by default the process's own. Any failure ends in SystemExit."""
    original = sys.argv
    try:
        sys.argv = [original[0], *arguments.prepare(original[1:] if argv is None else argv)]
        # Otherwise Hydra prints a traceback of its own and exits.
        with env_override({"HYDRA_FULL_ERROR": "1"}):
            hydra.main(str(config_folder()), "config", version_base="1.3")(job.run)()
    except KeyboardInterrupt:
        terminal.fail("Interrupted.", status=130)
    except Exception as error:
        terminal.fail(terminal.explain(error))
    finally:
        sys.argv = original


def config_folder() -> Path:
    """The configs lie inside an installed package, and beside the package in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
