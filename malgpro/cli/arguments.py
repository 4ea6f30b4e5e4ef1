"""Adapt a command line to Hydra, which knows only the keys and options that are written in config files."""

import re
from collections.abc import Sequence

from hydra.core.config_store import ConfigStore

CLASS_GROUPS = ("problem", "solver", "control", "constraint", "risk")
GROUPS = (*CLASS_GROUPS, "trainer")
_OVERRIDE = re.compile(r"~|\+{0,2}[\w./@]+=")
_IMPORT_PATH = re.compile(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)+")
_FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")


def prepare(argv: Sequence[str]) -> list[str]:
    """The overrides, adapted, and then the flags: Hydra's parser refuses a flag between two overrides."""
    overrides, flags = [], []
    for previous, argument in zip(["", *argv], argv, strict=False):
        if _OVERRIDE.match(argument) and previous not in _FOLDER_FLAGS:
            overrides.append(_adapt(argument))
        else:
            flags.append(argument)
    return overrides + flags


def split(override: str) -> tuple[str, str]:
    """An override's key, without a leading + or ~, and its value."""
    key, _, value = override.partition("=")
    return key.lstrip("+~"), value


def _adapt(override: str) -> str:
    key, value = split(override)
    if key in CLASS_GROUPS:
        for name in value.split(","):
            if _IMPORT_PATH.fullmatch(name) and not name.endswith(".yaml"):
                ConfigStore.instance().store(name, {"_target_": name}, group=key)
    if not value.isascii() and not re.search(r"""['"\[{,]""", value):
        override = f"{override.partition('=')[0]}='{value}'"  # Hydra reads a file name such as é.csv only in quotes.
    # A class may take arguments that its config does not list. They are checked against its signature instead.
    if re.match(rf"({'|'.join(GROUPS)})\.", override):
        return f"++{override}"
    return override
