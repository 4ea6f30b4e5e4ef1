"""Turn a job's settings into objects."""

import difflib
import inspect
import logging
import math
import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

import malgpro
from malgpro import checks
from malgpro.cli.terminal import KEYS, Settings
from malgpro.errors import InputError, MalgproError
from malgpro.problems.names import KEYWORDS
from malgpro.problems.validation import check_class, normalise

_LISTED_CLASSES = 5  # Enough to tell which module was found.


def problem(settings: Settings) -> malgpro.Problem:
    _check_keys("", settings, KEYS)
    built = _create("problem", settings["problem"])
    check_class(built)
    for name in ("constraint", "risk"):
        if settings.get(name) is not None:
            setattr(built, name, _create(name, settings[name]))
            built.optimal_control = _no_reference  # The class's own answer is that of another problem.
    built._give_names(**{key: settings.get(key) for key in KEYWORDS})  # An older run's settings lack them.
    normalise(built)
    return built


def trainer(settings: Settings, horizon: float, callbacks: Sequence[malgpro.Callback] = ()) -> malgpro.Trainer:
    keywords = dict(settings["trainer"])
    known = [name for name in inspect.signature(malgpro.Trainer).parameters if name not in (*KEYS, "callbacks")]
    _check_keys("trainer.", keywords, known)
    keywords["dt"] = _dt(settings, horizon)
    solver = _create("solver", settings["solver"])
    return malgpro.Trainer(solver, **keywords, seed=settings["seed"], callbacks=callbacks)


def control(settings: Settings, problem: malgpro.Problem) -> Any:
    """The control that a fit starts from."""
    node, source = settings["control"], settings["initial_control"]
    if source is None:
        seed = checks.whole("seed", settings["seed"], low=0, high=2**64 - 1)
        return _create("control", node, seed, problem=problem) if node else None
    stored = stored_control(source, problem)
    if node and not isinstance(stored, _locate("control", node)):
        raise InputError(
            f"initial_control={source} does not hold a {node['_target_']}. Give the folder of a finished run with "
            "that kind of control, or use control=schedule."
        )
    return stored


def stored_control(source: object, problem: malgpro.Problem) -> Any:
    """The control of a finished run's folder, or else the path of a control file."""
    path = Path(str(source)).expanduser()
    if not path.is_dir():
        return str(source)
    try:
        return malgpro.load(path, problem=problem).control
    except InputError:  # A control may be tried on another problem than its own. Any other fault is raised again.
        return malgpro.load(path).control


def _dt(settings: Settings, horizon: float) -> Any:
    _check_keys("recommended.", settings["recommended"], ("steps", "paper_lr"))
    dt, steps = settings["trainer"].get("dt"), settings["recommended"]["steps"]
    if dt is not None or steps is None or horizon == math.inf:
        return dt
    return horizon / checks.whole("recommended.steps", steps)


def _no_reference(t: object) -> None:
    return None


def _create(key: str, node: Any, seed: int = 0, **offered: object) -> Any:
    """Call the `_target_` of a config, also with those `offered` arguments that it takes.

    `seed` decides the weights of any layers in it, so that a resumed run builds the same object.
    """
    parameters = inspect.signature(_locate(key, node)).parameters
    offered = {name: value for name, value in offered.items() if name in parameters}
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        given = [name for name in node if not name.startswith("_")]
        _check_keys(f"{key}.", given, [name for name in parameters if name not in offered])
    for name, parameter in parameters.items():
        required = parameter.default is parameter.empty and not name.startswith("_") and "_args_" not in node
        named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        if required and named and name not in node and name not in offered:
            raise InputError(f"{node['_target_']} needs the argument {name}. Add {key}.{name}=VALUE.")
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return instantiate(node, _convert_="all", _partial_=True)(**offered)
    except InstantiationException as error:  # Hydra wraps the errors of nested objects.
        raise (error.__cause__ if isinstance(error.__cause__, MalgproError) else error) from error.__cause__


def _locate(key: str, node: Any) -> Any:
    if not isinstance(node, dict) or "_target_" not in node:
        raise InputError(
            f"{key} has the settings {node!r}, but nothing that takes them. Choose one with {key}=NAME (--help lists "
            "the names), or give its config a _target_."
        )
    logging.getLogger("hydra.utils").disabled = True  # It would repeat the error below, less clearly.
    try:
        target: Callable[..., Any] = get_object(node["_target_"])
    except (ImportError, ValueError) as error:
        # A fault inside the user's module is explained by its own file and line.
        cause = error.__cause__
        if cause and not (isinstance(cause, ModuleNotFoundError) and node["_target_"].startswith(str(cause.name))):
            raise cause from None
        raise InputError(
            f"{key}={node['_target_']} was not found. Give module.Class, where the module is installed or lies in "
            f"{Path.cwd()}.{_contents(node['_target_'].rpartition('.')[0])}"
        ) from None
    if not callable(target):
        raise InputError(f"{key}={node['_target_']} is a {type(target).__name__}; expected a class: module.Class.")
    return target


def _contents(name: str) -> str:
    """What the module of that name holds. It may be another than the user meant, such as Python's own `test`."""
    if (module := sys.modules.get(name)) is None:
        return ""
    classes = [
        f"{name}.{key}" for key, value in inspect.getmembers(module, inspect.isclass) if value.__module__ == name
    ]
    return f" {getattr(module, '__file__', name)} has {', '.join(classes[:_LISTED_CLASSES]) or 'no class'}."


def _check_keys(prefix: str, given: Iterable[str], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            near = [f"{prefix}{name}" for name in difflib.get_close_matches(key, known, 1)]
            guess = f" Did you mean {key if key in KEYS else near[0]}?" if near or key in KEYS else ""
            choices = ", ".join(known) or "none"
            raise InputError(f"Unknown setting {prefix}{key}.{guess} The settings here are: {choices}.")
