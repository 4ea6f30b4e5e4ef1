"""What a run measures. Each function takes a job's settings and returns plain values."""

import math
from typing import Any

import numpy as np
import torch
from hydra.utils import instantiate

import malgpro
from experiments import quadrature
from malgpro.problems import VectorNonlinear

Values = dict[str, Any]

_WINDOWS = 50  # The objective is averaged over windows of iterations that are equal on a logarithmic axis.


def fit(settings: Values) -> Values:
    problem = instantiate(settings["problem"], _convert_="all")
    result = _trainer(settings).fit(problem)
    midpoints = (torch.arange(result.steps, dtype=torch.float64) + 0.5) * result.dt
    reference = (
        None if problem.optimal_control(midpoints[0]) is None else torch.vmap(problem.optimal_control)(midpoints)
    )
    history = np.array([(record.iteration, record.objective) for record in result.history])
    windows = np.split(history, np.unique(np.geomspace(1, len(history), _WINDOWS).round().astype(int))[:-1])
    fields = "control_error control_error_grid objective objective_stderr converged status iterations seconds dt engine"
    return {
        **{field: getattr(result, field) for field in fields.split()},
        "dim": len(problem.x0),
        "iteration_seconds": result.seconds_per_iteration,
        "history": [window.mean(0).tolist() for window in windows],
        "control": result.control(midpoints).tolist(),
        "reference": None if reference is None else reference.tolist(),
    }


def limited_fit(settings: Values) -> Values:
    """A fit that is stopped at the end of the first iteration beyond `time_limit` seconds."""

    def stop_when_late(run: malgpro.Run) -> None:
        if run.history[-1].seconds > settings["time_limit"]:
            run.stop()

    problem = instantiate(settings["problem"], _convert_="all")
    result = _trainer(settings, callbacks=[stop_when_late]).fit(problem)
    fields = "objective accuracy converged status iterations seconds engine"
    return {
        **{field: getattr(result, field) for field in fields.split()},
        "dim": len(problem.x0),
        "errors": result.errors._asdict(),
        "paths": max(record.batch_size for record in result.history),
    }


def optimum(settings: Values) -> Values:
    return {"control": quadrature.optimum(VectorNonlinear, settings["steps"]).tolist()}


def moments(settings: Values) -> Values:
    """The bias and the variance of one estimator, in the last component of the gradient at a constant control."""
    problem, trainer = instantiate(settings["problem"], _convert_="all"), _trainer(settings)
    dt, batches = settings["trainer"]["dt"], settings["batches"]
    values = torch.tensor(settings["control"], dtype=torch.float64).repeat(round(problem.horizon / dt), 1)
    estimates = torch.stack([trainer.gradient(problem, values)[:, -1] for _ in range(batches)])
    truth = quadrature.gradient(problem, values)[:, -1]
    errors = (estimates - truth).mean(1)
    return {
        "dt": dt,
        "truth": float(truth.mean()),
        "bias": float(errors.mean()),
        "bias_stderr": float(errors.std()) / math.sqrt(batches),
        "variance": float(estimates.var(0).mean()) * settings["trainer"]["batch_size"],
    }


def _trainer(settings: Values, **extra: Any) -> malgpro.Trainer:
    keywords = {key: value for key, value in settings["trainer"].items() if key != "_target_"}
    return malgpro.Trainer(instantiate(settings["solver"], _convert_="all"), **keywords, **extra)
