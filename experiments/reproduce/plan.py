"""The list of runs. Each takes its settings from the command's own configs."""

import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from experiments.reproduce import paper
from experiments.reproduce.controlled import ControlledDiffusion

_CONFIGS = Path(__file__).parents[2] / "configs"
_DIMENSIONS = 2, 5, 10, 20, 50, 100
_TIME_LIMIT = 40.0  # Seconds for a fit with a controlled diffusion. The largest gets three times as many.
_SOLVED = 0.005  # The error of the control at which such a fit is done.


class Job(NamedTuple):
    """One run. Tables and figures select by `study`, `problem` and `label`."""

    study: str
    problem: str
    label: str
    measure: str  # The name of a function in measurements.py, which is given `settings`.
    settings: dict[str, Any]

    @property
    def timed(self) -> bool:
        return self.study in ("runtime", "dimension", "diffusion")


def jobs(quick: bool) -> list[Job]:
    studies = experiments, convergence, estimators, runtime, dimension, diffusion
    return [job for study in studies for job in study(quick)]


def experiments(quick: bool) -> Iterator[Job]:
    dt = _settings("lqr", "malgpro", quick)["trainer"]["dt"]
    for problem in paper.PROBLEMS:
        for solver, label in paper.SOLVERS.items():
            # Ad-GPro takes nearly all of the time, so it has fewer seeds where the paper has no table.
            seeds = 1 if quick else 2 if solver == "adgpro" and problem in paper.NONLINEAR else 5
            for seed in range(seeds):
                yield Job("experiments", problem, label, "fit", _settings(problem, solver, quick, seed=seed))
                if solver == "malgpro" and paper.HALF_STEP in paper.CONTROL_ERRORS.get(problem, {}):
                    settings = _settings(problem, solver, quick, seed=seed, dt=dt / 2)
                    yield Job("experiments", problem, paper.HALF_STEP, "fit", settings)
    if not quick:  # A larger batch tells noise from bias.
        settings = _settings("vector_nonlinear", "adsgd", quick, seed=0, batch_size=40_000)
        yield Job("experiments", "vector_nonlinear", paper.LARGE_BATCH, "fit", settings)
    yield Job("reference", "vector_nonlinear", "quadrature", "optimum", {"steps": round(1 / dt)})


def convergence(quick: bool) -> Iterator[Job]:
    """The theorem is about the grid. Antithetic samples remove the noise that would hide it at a small Δt."""
    for problem in ("black_scholes",) if quick else paper.CONTROL_ERRORS:
        for steps in (10, 40) if quick else (10, 20, 40, 80, 160, 320):
            settings = _settings(problem, "malgpro", False, dt=1 / steps, sampling="antithetic", tolerance=1e-4)
            yield Job("convergence", problem, "Mal-GPro", "fit", settings)


def estimators(quick: bool) -> Iterator[Job]:
    """Both problems have a diffusion that depends on the control. Elsewhere the three estimators are one number."""
    points = {"merton": [0.5]} if quick else {"vector_nonlinear": [0.0, 0.2], "merton": [0.5]}
    for problem, control in points.items():
        for steps in (5, 10) if quick else (5, 10, 20, 50, 100):
            for label in ("Ad-SGD", "Mal-GPro", paper.PUBLISHED):
                size, batches = (64, 8) if quick else (64, 300) if label == paper.PUBLISHED else (512, 2000)
                settings = _settings(problem, label, quick, dt=1 / steps, batch_size=size)
                yield Job("estimators", problem, label, "moments", {**settings, "control": control, "batches": batches})


def runtime(quick: bool) -> Iterator[Job]:
    """The solvers take turns, once for each seed, so that a drift in the machine's speed touches all alike."""
    variants = [(label, "auto") for label in (*paper.SOLVERS.values(), paper.PUBLISHED)]
    variants += [] if quick else [("Mal-GPro", "torch"), ("Ad-SGD", "torch")]
    for problem in ("lqr",) if quick else paper.RUNTIMES:
        for seed, (label, engine) in itertools.product(range(1 if quick else 3), variants):
            iterations = 3 if quick else 500 if engine == "auto" and label in ("Mal-GPro", "Ad-SGD") else 20
            settings = _timing(problem, label, quick, iterations, engine=engine, seed=seed)
            if problem == "lqr":
                settings["problem"]["dim"] = paper.RUNTIME_DIMENSION
            yield Job("runtime", problem, label + paper.ON_TORCH * (engine == "torch"), "fit", settings)


def dimension(quick: bool) -> Iterator[Job]:
    """On lqr, Ad-SGD is the same computation as Mal-GPro, so it has no runs of its own."""
    for n in (2, 3) if quick else _DIMENSIONS:
        variants = {
            "Mal-GPro": _timing("lqr", "Mal-GPro", quick, 3 if quick else 2000 // n),
            "Ad-GPro": _timing("lqr", "Ad-GPro", quick, 3 if quick else 200 // n),
            "default fit": _settings("lqr", "malgpro", quick, preset="default"),
        }
        for label, settings in variants.items():
            settings["problem"]["dim"] = n
            yield Job("dimension", "lqr", label, "fit", settings)


def diffusion(quick: bool) -> Iterator[Job]:
    """The time to one accuracy, where the two solvers differ. Left to itself, Ad-SGD settles for less."""
    target = f"{ControlledDiffusion.__module__}.{ControlledDiffusion.__name__}"
    sizes, tolerances = ((2, 3), (_SOLVED,)) if quick else (_DIMENSIONS, (_SOLVED, None))
    for n, tolerance, solver in itertools.product(sizes, tolerances, ("malgpro", "adsgd")):
        settings = {
            "problem": {"_target_": target, "dim": n},
            "solver": _compose("lqr", solver, "default")["solver"],
            "trainer": {"dt": 0.1, "tolerance": 0.05} if quick else {"tolerance": tolerance},
            "time_limit": 1.0 if quick else _TIME_LIMIT * (3 if n == _DIMENSIONS[-1] else 1),
        }
        label = paper.SOLVERS[solver] + paper.BY_DEFAULT * (tolerance is None)
        yield Job("diffusion", "controlled diffusion", label, "limited_fit", settings)


def _timing(problem: str, solver: str, quick: bool, iterations: int, **trainer: Any) -> dict[str, Any]:
    settings = _settings(problem, solver, quick, max_iterations=iterations, tolerance=0.0, **trainer)
    if solver == "Ad-GPro":  # The first training of its network is no part of an ordinary iteration.
        settings["solver"]["refit_steps"] = settings["solver"]["fit_steps"]
    return settings


def _settings(problem: str, solver: str, quick: bool, preset: str = "paper", **trainer: Any) -> dict[str, Any]:
    """The problem, solver and trainer as plain values. `solver` is a config's name or a label."""
    name = {paper.PUBLISHED: "malgpro", **{label: name for name, label in paper.SOLVERS.items()}}.get(solver, solver)
    settings = {key: dict(value) for key, value in _compose(problem, name, preset).items()}
    if solver == paper.PUBLISHED:
        settings["solver"]["formula"] = "published"
    if quick:
        settings["trainer"].update(dt=0.1, max_iterations=20)
        if name == "adgpro":
            settings["solver"]["refit_steps"] = 5
    settings["trainer"].update(trainer)
    return settings


@functools.cache
def _compose(problem: str, solver: str, preset: str) -> dict[str, Any]:
    with initialize_config_dir(str(_CONFIGS), version_base="1.3"):
        config = compose("config", [f"problem={problem}", f"solver={solver}", f"trainer={preset}"])
    return {key: OmegaConf.to_container(config[key], resolve=True) for key in ("problem", "solver", "trainer")}
