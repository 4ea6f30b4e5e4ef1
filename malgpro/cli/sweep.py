"""Compare the jobs of a sweep. Each leaves a record in its folder, since it may have run on another machine."""

import json
import re
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from malgpro.cli import arguments, folder, terminal
from malgpro.data.writing import write_atomically, write_csv
from malgpro.errors import InputError

_RECORD = "job.json"
_LAUNCH = "multirun.yaml"  # Hydra saves here the config with which it began the sweep.
_LABEL_BYTES = 200  # A folder's name may have 255.
# The figures that are compared, and how their means are printed.
FIGURES = {
    "objective": ".6g",
    "control_error": ".1e",
    "control_error_grid": ".1e",
    "iterations": ".0f",
    "seconds": ".1f",
}


class Job(NamedTuple):
    number: int
    overrides: list[str]
    figures: dict[str, Any]
    error: str | None

    @property
    def choices(self) -> dict[str, str]:
        return dict(map(arguments.split, self.overrides))

    @property
    def name(self) -> str:
        return " ".join([f"Job {self.number}", *map("=".join, self.choices.items())])


class Spread(NamedTuple):
    """Over seeds. Either is None if there are too few values."""

    mean: float | None
    deviation: float | None

    def format(self, style: str) -> str:
        if self.mean is None:
            return "-"
        deviation = "" if self.deviation is None else f" ± {self.deviation:{style if 'f' in style else '.1e'}}"
        return f"{self.mean:{style}}{deviation}"


def check(root: Path) -> None:
    if terminal.under_torchrun():
        raise InputError("A sweep cannot run under torchrun. Run its jobs in parallel with hydra/launcher=joblib.")
    for name in (_RECORD, folder.RESULT, folder.CHECKPOINT):
        if found := next(root.rglob(name), None):
            raise InputError(
                f"{found.parent} already holds a run. Continue it with resume={found.parent}, "
                "or choose another hydra.sweep.dir."
            )


def launched_with(hydra: Any) -> Any:
    """The Hydra settings that run the sweep. A job's own, `hydra`, also hold what its swept configs ask for."""
    path = Path(hydra.runtime.cwd, hydra.sweep.dir, _LAUNCH)
    return OmegaConf.load(path).hydra if path.exists() else hydra


def label(hydra: Any) -> str:
    """The overrides that tell a job from the others, as the name of a folder."""
    own, shared = list(hydra.overrides.task), launched_with(hydra).overrides.task
    varied = [override for override in own if override not in shared] or own
    text = ",".join("=".join(arguments.split(override)) for override in varied)
    return re.sub(r"[^\w=,.+-]+", "_", text).encode()[:_LABEL_BYTES].decode(errors="ignore").strip(".")


def warn_if_ignored(hydra: Any, launched: Any) -> None:
    """Hydra sets up its launcher and sweeper before it reads the configs that are swept over, and does not say so."""
    for part in ("launcher", "sweeper"):
        if OmegaConf.to_container(hydra[part]) != OmegaConf.to_container(launched[part]):
            asked, used = (node.runtime.choices[f"hydra/{part}"] for node in (hydra, launched))
            terminal.say(
                f"Warning: Job {hydra.job.num} runs with the sweep's {part} ({used}), because a config that is swept "
                f"over cannot change it. Put hydra/{part}={asked} and any hydra.{part}.KEY=VALUE on the command line.",
                error=True,
            )


def record(job_folder: Path, job: Job) -> None:
    if job.error is not None:
        outcome = "failed"
    else:
        outcome = f"objective {job.figures['objective']:.6g}" + ", not converged" * (
            job.figures.get("converged") is False
        )
    terminal.say(f"{job.name}: {outcome}")
    # Jobs share a folder only if hydra.sweep.subdir tells them to, and then the later ones have been refused.
    name = f"{job.number}.{_RECORD}" if (job_folder / _RECORD).exists() else _RECORD
    write_atomically(job_folder / name, json.dumps(job._asdict(), indent=2).encode())


def conclude(root: Path) -> None:
    """Print and save the comparison, then fail with the errors of the jobs, if any."""
    jobs = sorted((Job(**json.loads(path.read_bytes())) for path in root.rglob(f"*{_RECORD}")), key=lambda job: job[0])
    keys = [key for key in dict.fromkeys(key for job in jobs for key in job.choices) if key != "seed"]
    keys = [key for key in keys if key in ("problem", "solver") or len({job.choices.get(key) for job in jobs}) > 1]
    groups: dict[tuple[str, ...], list[Job]] = {}
    for job in jobs:
        groups.setdefault(tuple(job.choices.get(key, "") for key in keys), []).append(job)

    header = [*keys, "runs", "converged", "failed"]
    printed, saved = [[*header, *FIGURES]], []
    for choices, group in groups.items():
        counts = (
            len(group),
            sum(job.figures.get("converged", False) for job in group),
            sum(job.error is not None for job in group),
        )
        spreads = [_spread(group, name) for name in FIGURES]
        printed.append([*choices, *map(str, counts), *map(Spread.format, spreads, FIGURES.values())])
        saved.append([*map(_as_number, choices), *counts, *(value for spread in spreads for value in spread)])
    path = root / "comparison.csv"
    write_csv(path, [*header, *(f"{name}_{part}" for name in FIGURES for part in ("mean", "std"))], saved)
    terminal.say(f"\n{terminal.columns(printed)}\n\nMean ± standard deviation over seeds. Saved as {path}")
    terminal.say(f"To see the runs side by side: tensorboard --logdir {root}")
    if errors := [f"{job.name}: {job.error}" for job in jobs if job.error is not None]:
        raise InputError("\n".join([f"{len(errors)} of {len(jobs)} jobs failed.", *errors]))


def _spread(jobs: Sequence[Job], name: str) -> Spread:
    values = [job.figures[name] for job in jobs if job.figures.get(name) is not None]
    return Spread(statistics.fmean(values) if values else None, statistics.stdev(values) if len(values) > 1 else None)


def _as_number(text: str) -> object:
    """Written as text, a negative number would be quoted as a formula."""
    try:
        number = json.loads(text)
    except ValueError:
        return text
    return number if type(number) in (int, float) else text
