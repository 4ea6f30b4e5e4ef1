"""Finished runs, and the quantities that tables, figures and claims derive from them."""

import math
import statistics
from typing import Any

import numpy as np

from experiments.reproduce.measurements import Values


class Results:
    def __init__(self, runs: list[Values]) -> None:
        self.runs = runs

    def select(self, study: str, problem: str | None = None, label: str | None = None) -> list[Values]:
        return [
            run
            for run in self.runs
            if run["study"] == study and problem in (None, run["problem"]) and label in (None, run["label"])
        ]

    def distinct(self, field: str, study: str, problem: str | None = None) -> list[Any]:
        return list(dict.fromkeys(run[field] for run in self.select(study, problem)))

    def column(self, field: str, problem: str, label: str, study: str = "experiments") -> list[Any]:
        return [run[field] for run in self.select(study, problem, label)]

    def mean(self, field: str, problem: str, label: str, study: str = "experiments") -> float:
        return statistics.fmean(self.column(field, problem, label, study))

    def milliseconds(self, problem: str, label: str) -> float:
        """Of one iteration: the median over the timed runs."""
        return 1e3 * statistics.median(self.column("iteration_seconds", problem, label, "runtime"))

    def reference(self, problem: str) -> np.ndarray:
        """The best (N, k) control: the problem's own at the step midpoints, or else the grid's by quadrature."""
        own = self.select("experiments", problem, "Mal-GPro")[0]["reference"]
        return np.array(own or self.select("reference", problem)[0]["control"])

    def deviations(self, problem: str, label: str) -> np.ndarray:
        """(seeds, N, k): each control minus the reference."""
        return np.array(self.column("control", problem, label)) - self.reference(problem)

    def distances(self, problem: str, label: str) -> list[float]:
        """Each seed's squared L² distance from the reference. The horizon is 1."""
        return np.square(self.deviations(problem, label)).sum(2).mean(1).tolist()

    def relative_distance(self, problem: str, label: str) -> float:
        return math.sqrt(
            statistics.fmean(self.distances(problem, label)) / np.square(self.reference(problem)).sum(1).mean()
        )

    def roughness(self, problem: str, label: str) -> float:
        """The root mean square of the second differences in time of the deviation from the reference."""
        return float(np.sqrt(np.square(np.diff(self.deviations(problem, label), 2, axis=1)).sum(2).mean()))

    def order(self, problem: str) -> float:
        """The slope of √control_error against Δt."""
        dt, error = (self.column(field, problem, "Mal-GPro", "convergence") for field in ("dt", "control_error"))
        return slope(dt, np.sqrt(error).tolist())


def relative_error(run: Values) -> float:
    """√control_error over the L² norm of the reference. The horizon is 1."""
    return math.sqrt(run["control_error"] / np.square(run["reference"]).sum(1).mean())


def slope(x: list[float], y: list[float]) -> float:
    """By least squares, on logarithmic axes."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])
