"""Each claim of the paper, with a test of it and the evidence from these runs."""

import math
import statistics
from collections.abc import Iterator
from typing import NamedTuple

from experiments.report import Table, cell
from experiments.reproduce import paper
from experiments.reproduce.results import Results, relative_error, slope

_LABELS = tuple(paper.SOLVERS.values())


class Finding(NamedTuple):
    problem: str
    evidence: str
    holds: bool


def claims(results: Results) -> Table:
    tests = {
        "All three solvers match the analytic solution": ("Each is within 5% of it in L²", _match),
        "Mal-GPro needs a smaller Δt to match the baselines": (
            "Its error is clearly above a baseline's",
            _smaller_step,
        ),
        "Ad-SGD cannot solve the nonlinear problems": (
            "It is over 5% from the optimum, and Mal-GPro is not",
            _nonlinear,
        ),
        "Ad-GPro's control is rough": ("It is over twice as rough as Mal-GPro's", _rough),
        "Mal-GPro beats Ad-SGD on lqr": ("Ad-SGD's error is clearly above Mal-GPro's", _beats),
        "Ad-GPro is too dear at n = 10": ("It takes over 3 minutes, or misses an error of 3e-3", _dear),
        "An iteration costs Ad-SGD < Mal-GPro < Ad-GPro": ("Each is over 1.2 times the one before", _runtime),
        "There is no curse of dimensionality": ("Every fit converges, in a time that grows below n³", _dimension),
        "Mal-GPro scales where the diffusion is controlled": (
            "It converges at every n, and at the largest Ad-SGD does not or is slower",
            _diffusion,
        ),
        "The error is of first order in Δt": ("The slope of √control_error is 1 ± 0.2", _order),
    }
    rows: list[dict[str, object]] = [
        {
            "Claim": "" if index else claim,
            "Test": "" if index else criterion,
            "Problem": finding.problem,
            "Evidence": finding.evidence,
            "Reproduces": bool(finding.holds),
        }
        for claim, (criterion, test) in tests.items()
        for index, finding in enumerate(test(results))
    ]
    note = 'Errors are control_error_grid. "Clearly" means by more than 10% and by two standard errors over seeds.'
    return Table("The paper's claims", rows, note)


def _listing(values: dict[str, float], unit: str = "") -> str:
    return ", ".join(f"{label} {cell(value)}{unit}" for label, value in values.items())


def _percentages(results: Results, problem: str) -> dict[str, float]:
    return {label: 100 * results.relative_distance(problem, label) for label in _LABELS}


def _errors(results: Results, problem: str, *labels: str) -> str:
    return _listing({label: results.mean("control_error_grid", problem, label) for label in labels})


def _clearly_above(results: Results, problem: str, worse: str, better: str) -> bool:
    high, low = (results.distances(problem, label) for label in (worse, better))
    stderr = math.sqrt(sum(statistics.variance(each) / len(each) for each in (high, low) if len(each) > 1))
    return statistics.fmean(high) - statistics.fmean(low) > max(2 * stderr, 0.1 * statistics.fmean(low))


def _match(results: Results) -> Iterator[Finding]:
    for problem in paper.CONTROL_ERRORS:
        distances = _percentages(results, problem)
        yield Finding(problem, _listing(distances, "%"), max(distances.values()) <= 5)


def _smaller_step(results: Results) -> Iterator[Finding]:
    for problem, reported in paper.CONTROL_ERRORS.items():
        if paper.HALF_STEP in reported:
            worse = any(_clearly_above(results, problem, "Mal-GPro", label) for label in ("Ad-SGD", "Ad-GPro"))
            yield Finding(problem, _errors(results, problem, *_LABELS), worse)


def _nonlinear(results: Results) -> Iterator[Finding]:
    for problem in paper.NONLINEAR:
        distances = _percentages(results, problem)
        if results.select("experiments", problem, paper.LARGE_BATCH):
            distances[paper.LARGE_BATCH + ":"] = 100 * results.relative_distance(problem, paper.LARGE_BATCH)
        yield Finding(problem, _listing(distances, "%"), distances["Ad-SGD"] > 5 >= distances["Mal-GPro"])


def _rough(results: Results) -> Iterator[Finding]:
    for problem in paper.NONLINEAR:
        roughness = {label: results.roughness(problem, label) for label in _LABELS}
        yield Finding(problem, _listing(roughness), roughness["Ad-GPro"] > 2 * roughness["Mal-GPro"])


def _beats(results: Results) -> Iterator[Finding]:
    yield Finding(
        "lqr", _errors(results, "lqr", "Mal-GPro", "Ad-SGD"), _clearly_above(results, "lqr", "Ad-SGD", "Mal-GPro")
    )


def _dear(results: Results) -> Iterator[Finding]:
    seconds, error = (results.mean(field, "lqr", "Ad-GPro") for field in ("seconds", "control_error_grid"))
    yield Finding("lqr", f"An error of {cell(error)} in {cell(seconds)} s on one core", seconds > 180 or error > 3e-3)


def _runtime(results: Results) -> Iterator[Finding]:
    for problem in results.distinct("problem", "runtime"):
        labels = "Ad-SGD", "Mal-GPro", "Ad-GPro"
        times = {label: results.milliseconds(problem, label) for label in labels}
        first, second, third = times.values()
        yield Finding(problem, _listing(times, " ms"), second > 1.2 * first and third > 1.2 * second)


def _dimension(results: Results) -> Iterator[Finding]:
    runs = results.select("dimension", label="default fit")
    # Compilation is most of a small problem's time, so the growth is taken from the largest three.
    growth = slope(*([run[field] for run in runs[-3:]] for field in ("dim", "seconds")))
    evidence = (
        f"{runs[-1]['iterations']} iterations and {cell(runs[-1]['seconds'])} s at n = {runs[-1]['dim']}, "
        f"where the grid leaves an error of {cell(100 * relative_error(runs[-1]))}%; "
        f"the time grows as n^{growth:.1f} from n = {runs[-3:][0]['dim']}"
    )
    yield Finding("lqr", evidence, growth < 3 and all(run["converged"] for run in runs))


def _diffusion(results: Results) -> Iterator[Finding]:
    ours, theirs = (results.select("diffusion", label=label) for label in ("Mal-GPro", "Ad-SGD"))
    evidence = "; ".join(
        f"{runs[-1]['label']} converges at {sum(run['converged'] for run in runs)} of {len(runs)} sizes, and at "
        f"n = {runs[-1]['dim']} ends as {runs[-1]['status']} after {cell(runs[-1]['seconds'])} s"
        for runs in (ours, theirs)
    )
    ahead = not theirs[-1]["converged"] or theirs[-1]["seconds"] > ours[-1]["seconds"]
    yield Finding(ours[-1]["problem"], evidence, ahead and all(run["converged"] for run in ours))


def _order(results: Results) -> Iterator[Finding]:
    for problem in results.distinct("problem", "convergence"):
        yield Finding(problem, f"{results.order(problem):.3f}", abs(results.order(problem) - 1) <= 0.2)
