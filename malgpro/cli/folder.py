"""A run's folder: the settings saved in it, and what may be written over."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import yaml
from omegaconf import DictConfig, OmegaConf

from malgpro.cli import arguments
from malgpro.cli.terminal import Settings
from malgpro.data.writing import write_atomically
from malgpro.errors import InputError

SETTINGS, CHECKPOINT, RESULT, EVALUATION = "settings.yaml", "checkpoint.pt", "result.json", "evaluation.json"
_FORMAT_VERSION = 1


class Setup(NamedTuple):
    """All that is needed to run a job again."""

    settings: Settings
    directory: str  # Relative paths and the user's modules are found from here.
    events: str = ""  # The folder, within the run's, for TensorBoard, which names a run by its path.

    @classmethod
    def from_config(cls, config: DictConfig, directory: str, events: str) -> "Setup":
        settings = cast(Settings, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
        return cls({**settings, "resume": None}, directory, events)

    def save(self, folder: Path) -> None:
        write_atomically(
            folder / SETTINGS, OmegaConf.to_yaml({"format_version": _FORMAT_VERSION, **self._asdict()}).encode()
        )


def saved_setup(folder: Path) -> Setup | None:
    path = folder / SETTINGS
    if not path.exists():
        return None
    try:
        stored = cast(dict[str, Any], OmegaConf.to_container(OmegaConf.load(path)))
        if stored["format_version"] == _FORMAT_VERSION:
            return Setup(dict(stored["settings"]), stored["directory"], stored.get("events", ""))
    except (yaml.YAMLError, ValueError, KeyError, TypeError, OSError):
        raise InputError(f"{path} is damaged. Delete it, and repeat the run's settings beside resume=.") from None
    raise InputError(f"{path} has format {stored['format_version']}; expected {_FORMAT_VERSION}. Upgrade malgpro.")


def resumed_setup(source: Path, config: DictConfig, overrides: Sequence[str], directory: str) -> Setup:
    """The settings saved in `source`, changed by the overrides of this command line."""
    saved = saved_setup(source)
    if saved is None and not (source / CHECKPOINT).exists():
        if job := next(source.glob(f"*/{SETTINGS}"), None):
            raise InputError(f"{source} holds several runs. Resume each on its own, as in resume={job.parent}.")
        raise InputError(f"There is no run to resume in {source}. Check the path, or start afresh without resume=.")
    keys = {arguments.split(override)[0] for override in overrides} - {"resume"}
    current = cast(Settings, OmegaConf.to_container(config))
    events = saved.events if saved else ""
    # A checkpoint made in Python has no saved settings, and a group such as +experiment may set any key.
    if saved is None or any(key.split(".")[0] not in current for key in keys):
        return Setup.from_config(config, directory, events)
    merged = OmegaConf.create(saved.settings)
    for key in sorted(keys | ({"recommended"} if "problem" in keys else set())):
        value: Any = current
        for part in key.split("."):
            value = value[int(part)] if isinstance(value, list) else value.get(part)
        OmegaConf.update(merged, key, value, merge=False)
    moved = not Path(saved.directory).is_dir() or any(key.startswith(("problem", "initial_control")) for key in keys)
    return Setup.from_config(merged, directory if moved else saved.directory, events)


def refuse_if_used(folder: Path) -> None:
    if (folder / RESULT).exists() or (folder / EVALUATION).exists():
        raise InputError(f"{folder} already holds a finished run. Choose another folder, or delete this one.")
    if (folder / CHECKPOINT).exists():
        raise InputError(f"{folder} holds an unfinished run. Continue it with resume={folder}, or delete the folder.")
