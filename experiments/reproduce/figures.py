"""The objective and control figure of each experiment, and one figure for each study."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.reproduce import paper
from experiments.reproduce.results import Results

_COLOURS = {"Mal-GPro": "#0072B2", "Ad-SGD": "#E69F00", "Ad-GPro": "#009E73", paper.PUBLISHED: "#CC79A7"}


def figures(results: Results) -> Iterator[tuple[str, Figure]]:
    """Each figure with the name of its file."""
    for problem in paper.PROBLEMS:
        yield problem, _experiment(results, problem)
    yield "convergence", _convergence(results)
    yield "dimension", _dimension(results)
    yield "diffusion", _diffusion(results)
    yield "estimators", _estimators(results)


def _panels(rows: int, columns: int, width: float = 4.0) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width * columns, 3.3 * rows))
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    figure.set_layout_engine("tight")
    return figure, panels


def _mark_steps(panel: Axes, dt: list[float]) -> None:
    panel.set_xticks(dt, [f"1/{1 / step:.0f}" for step in dt])
    panel.set_xticks([], minor=True)


def _mark_sizes(panel: Axes, sizes: list[int]) -> None:
    panel.set_xticks(sizes, map(str, sizes))
    panel.set_xticks([], minor=True)
    panel.set_xlabel("dimension n")


def _experiment(results: Results, problem: str) -> Figure:
    """The first seed: the objective of all three solvers, then each one's control beside the reference."""
    figure, (objective, *controls) = _panels(1, 4, 3.3)
    reference = results.reference(problem)
    midpoints = (np.arange(len(reference)) + 0.5) / len(reference)
    for panel, label, width in zip(controls, paper.SOLVERS.values(), (3.0, 1.7, 0.8), strict=True):
        run = results.select("experiments", problem, label)[0]
        objective.semilogx(*np.transpose(run["history"]), color=_COLOURS[label], linewidth=width, label=label)
        ours = panel.plot(midpoints, run["control"], color=_COLOURS[label], linewidth=2)
        best = panel.plot(midpoints, reference, "k--", linewidth=0.9)
        panel.set(xlabel="t", ylabel="control", title=label)
        panel.legend([ours[0], best[0]], ["found", "optimum"], loc="best", frameon=False)
        if panel is not controls[0]:
            panel.sharey(controls[0])
    controls[0].autoscale()
    objective.set(xlabel="iteration", ylabel="objective, smoothed", title=problem)
    objective.legend(frameon=False)
    return figure


def _convergence(results: Results) -> Figure:
    figure, (panel,) = _panels(1, 1, 5.5)
    for problem in results.distinct("problem", "convergence"):
        dt, error = (results.column(field, problem, "Mal-GPro", "convergence") for field in ("dt", "control_error"))
        panel.loglog(dt, np.sqrt(error), "o-", label=f"{problem}: slope {results.order(problem):.2f}")
    panel.set(xlabel="Δt", ylabel="√control_error", title="Mal-GPro's error against the time step")
    _mark_steps(panel, dt)
    panel.legend(frameon=False, loc="lower right")
    return figure


def _dimension(results: Results) -> Figure:
    figure, (cost, count) = _panels(1, 2, 4.5)
    sizes = results.distinct("dim", "dimension")
    for label in ("Mal-GPro", "Ad-GPro"):
        seconds = np.array(results.column("iteration_seconds", "lqr", label, "dimension"))
        cost.loglog(
            sizes, 1e3 * seconds, "o-", color=_COLOURS[label], label=label + " and Ad-SGD" * (label == "Mal-GPro")
        )
    count.semilogx(
        sizes, results.column("iterations", "lqr", "default fit", "dimension"), "o-", color=_COLOURS["Mal-GPro"]
    )
    cost.set(ylabel="milliseconds", title="One iteration on lqr")
    cost.legend(frameon=False)
    count.set(ylabel="iterations", title="A default fit of lqr", ylim=(0, None))
    for panel in (cost, count):
        _mark_sizes(panel, sizes)
    return figure


def _diffusion(results: Results) -> Figure:
    figure, (time, error) = _panels(1, 2, 4.5)
    for label in ("Mal-GPro", "Ad-SGD"):
        runs, colour = results.select("diffusion", label=label), _COLOURS[label]
        sizes, seconds, accuracy = (
            np.array([run[key] for run in runs], float) for key in ("dim", "seconds", "accuracy")
        )
        faces = [colour if run["converged"] else "white" for run in runs]
        for panel, values in ((time, seconds), (error, 100 * accuracy)):
            panel.plot(sizes, values, color=colour, label=label)
            panel.scatter(sizes, values, facecolors=faces, edgecolors=colour, zorder=3)
    time.plot(sizes, [run["settings"]["time_limit"] for run in runs], color="grey", linestyle=":", label="time limit")
    time.plot([], [], "o", color="grey", markerfacecolor="white", label="not converged")
    time.legend(frameon=False)
    time.set(yscale="log", ylabel="seconds", title="A fit with a controlled diffusion")
    error.set(ylabel="%, where the fit states it", title="The control's error", ylim=(0, None))
    for panel in (time, error):
        panel.set_xscale("log")
        _mark_sizes(panel, results.distinct("dim", "diffusion"))
    return figure


def _estimators(results: Results) -> Figure:
    problems = results.distinct("problem", "estimators")
    figure, panels = _panels(len(problems), 2, 4.8)
    for problem, left, right in zip(problems, panels[::2], panels[1::2], strict=True):
        for label in results.distinct("label", "estimators"):
            fields = "dt", "bias", "bias_stderr", "variance"
            dt, bias, stderr, variance = (np.array(results.column(key, problem, label, "estimators")) for key in fields)
            left.errorbar(dt, bias, 2 * stderr, fmt="o-", capsize=3, color=_COLOURS[label], label=label)
            right.loglog(dt, variance, "o-", color=_COLOURS[label])
        left.axhline(0, color="black", linewidth=0.8)
        left.set(xscale="log", xlabel="Δt", ylabel="bias ± 2 standard errors", title=f"{problem}: bias")
        right.set(xlabel="Δt", ylabel="variance per path and step", title=f"{problem}: variance")
        _mark_steps(left, dt.tolist())
        _mark_steps(right, dt.tolist())
    panels[-2].legend(frameon=False, loc=(0.25, 0.12))
    return figure
