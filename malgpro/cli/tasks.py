"""What a job can do: train, evaluate a given control, or recall a finished run. Each returns its main figures."""

import json
from pathlib import Path
from typing import Any

import malgpro
from malgpro import checks
from malgpro.analysis.gap import optimality_gap
from malgpro.analysis.sensitivity import sensitivities, variations_of
from malgpro.cli import build, folder, summary, sweep, terminal
from malgpro.cli.folder import Setup
from malgpro.data.writing import write_atomically
from malgpro.errors import InputError
from malgpro.problems.base import has_no_gradient
from malgpro.problems.discrete import scenarios_of
from malgpro.reporting.summary import save_png

Figures = dict[str, Any]
_FIGURE = "summary.png"


class _SaveSetup(malgpro.Callback):
    """Keep the changes made on resuming, once the checkpoint has accepted them."""

    def __init__(self, setup: Setup, target: Path) -> None:
        self.setup, self.target = setup, target

    def on_start(self, run: malgpro.Run) -> None:
        # Beside an earlier result, new settings would make that result pass for theirs.
        if terminal.is_leader() and not (self.target / folder.RESULT).exists():
            self.setup.save(self.target)


def train(
    setup: Setup, target: Path, source: Path | None, *, bar: bool, summarise: bool, solver_named: bool
) -> Figures:
    settings = setup.settings
    problem = build.problem(settings)
    if has_no_gradient(problem) and not solver_named:
        settings["solver"] = {"_target_": "malgpro.DynamicProgramming"}
    control = build.control(settings, problem)
    names = settings.get("sensitivities") or []  # An older run's settings lack the key.
    variations_of(problem, names)  # A misspelt name should not cost a fit.
    callbacks = [
        malgpro.Checkpoint(target, checks.real("checkpoint_seconds", settings["checkpoint_seconds"])),
        _SaveSetup(setup, target),
        malgpro.TensorBoard(target / setup.events, hyperparameters=_hyperparameters(settings)),
        *([malgpro.ProgressBar()] if bar else []),
    ]
    result = build.trainer(settings, problem.horizon, callbacks).fit(problem, control, resume=source)
    try:
        if names:
            found = sensitivities(problem, result, names)
            result.sensitivities = {name: each._asdict() for name, each in found.items()}
        if settings.get("gap"):
            result.gap = optimality_gap(problem, result)._asdict()
    except InputError as error:
        raise InputError(f"{error} The fit is kept: run resume={target} with other sensitivities= or gap=.") from None
    if terminal.is_leader():
        # Only a resumed run gets here with an earlier result, which it has carried further.
        (target / _FIGURE).unlink(missing_ok=True)
        result.save(target, overwrite=source is not None)
        setup.save(target)
    return _conclude(result, setup, target, summarise, problem)


def recall(setup: Setup, target: Path, *, summarise: bool) -> Figures:
    terminal.say(f"The run in {target} has already finished.")
    return _conclude(malgpro.load(target), setup, target, summarise)


def evaluate(setup: Setup, target: Path, *, summarise: bool) -> Figures:
    settings = setup.settings
    for key in filter(settings.get, ("initial_control", "sensitivities", "gap")):
        raise InputError(f"evaluate= trains nothing, so {key}= would be ignored. Give only one of them.")
    problem = build.problem(settings)
    paths = checks.whole("evaluation_paths", settings["evaluation_paths"], low=2)
    control = build.stored_control(settings["evaluate"], problem)
    evaluation = build.trainer(settings, problem.horizon).evaluate(
        problem, control, None if scenarios_of(problem) else paths
    )
    figures = {
        "problem": type(problem).__name__,
        "control": str(settings["evaluate"]),
        "paths": len(evaluation.costs),
        "dt": evaluation._dt,
        **{name: getattr(evaluation, name) for name in ("objective", "objective_stderr", "violation", "quantiles")},
    }
    if terminal.is_leader():
        text = json.dumps({"format_version": 1, **figures}, indent=2) + "\n"
        write_atomically(target / folder.EVALUATION, text.encode())
    if summarise:
        terminal.say(summary.of_evaluation(figures, target))
    return {"objective": evaluation.objective}


def _conclude(
    result: malgpro.Result, setup: Setup, target: Path, summarise: bool, problem: malgpro.Problem | None = None
) -> Figures:
    if summarise:
        terminal.say(summary.of_result(result, target))
    if terminal.is_leader() and not (target / _FIGURE).exists():
        save_png(problem or build.problem(setup.settings), result, target / _FIGURE)
    return {name: getattr(result, name) for name in (*sweep.FIGURES, "converged")}


def _hyperparameters(settings: terminal.Settings) -> dict[str, object]:
    """What a sweep may vary besides the Trainer's keywords, which the TensorBoard callback knows already."""
    chosen: dict[str, object] = {"initial_control": settings["initial_control"]}
    for group in ("problem", "control", "constraint", "risk"):
        for name, value in (settings.get(group) or {}).items():
            chosen[group if name == "_target_" else f"{group}.{name}"] = value
        if group in chosen:
            chosen[group] = str(chosen[group]).rpartition(".")[2]
    return {name: value for name, value in chosen.items() if value is not None}
