"""The time of one gradient, beside diffrax, a hand-written scan and torchsde."""

import functools
import statistics
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

import malgpro
from experiments.bench import agreement, setups
from experiments.bench.jax_peers import Setup
from experiments.bench.timing import STEPS, Effort, interleaved, plain_trainer, seconds, some_control
from experiments.bench.torchsde_peer import TorchsdeGradient
from experiments.report import Table, Target
from malgpro.problems import LQR, ScalarNonlinear, VectorNonlinear

_PROBLEMS = {"scalar_nonlinear": ScalarNonlinear, "vector_nonlinear": VectorNonlinear, "lqr": LQR}
_METHOD = (
    "N = 100, float64, independent paths, no extrapolation. Every time includes drawing the noise, in float32 and in "
    "advance. Medians of interleaved repeats. `diffrax` and `scan` are in the fastest set-up found for each case. "
    "`diffrax, vmap` is the usual way to write it: one path under `jax.vmap`, with JAX's generator and XLA's defaults. "
    "`diffrax, our noise` is the fastest set-up with malgpro's generator, which a user of diffrax does not have. "
    "`torchsde, own noise` takes its increments from torchsde's default Brownian motion. "
    "All peers have the diagonal matrices and the split of the cost worked into their equations by hand."
)


class Case(NamedTuple):
    label: dict[str, object]
    milliseconds: dict[str, float]
    first_calls: dict[str, float]
    setups: dict[str, str]
    agreement: dict[str, float]

    def speedup(self, ours: str, peer: str) -> float:
        return self.milliseconds[peer] / self.milliseconds[ours]


def small_problems(effort: Effort) -> list[Table]:
    cases = [
        _measure(name, problem(), paths, ("fused", "torch"), ("diffrax", "scan", "torchsde"), effort)
        for name, problem in _PROBLEMS.items()
        for paths in ((100,) if effort.quick else (100, 4096))
    ]
    ratios: list[dict[str, object]] = []
    for case in cases:
        over_torchsde = case.speedup("torch", "torchsde")
        ratios.append(
            {
                **case.label,
                "fused over diffrax": Target(case.speedup("fused", "diffrax"), "≥", 6),
                "fused over diffrax, vmap": case.speedup("fused", "diffrax, vmap"),
                "fused over diffrax, our noise": case.speedup("fused", "diffrax, our noise"),
                "fused over scan": Target(case.speedup("fused", "scan"), "≥", 2),
                "torch over torchsde": Target(over_torchsde, "≥", 3) if case.label["Batch"] == 100 else over_torchsde,
                "torch over torchsde, own noise": case.speedup("torch", "torchsde, own noise"),
            }
        )
    means = {
        f"fused over {peer}": statistics.geometric_mean(case.speedup("fused", peer) for case in cases)
        for peer in ("diffrax", "diffrax, vmap", "diffrax, our noise", "scan")
    }
    ratios.append(
        {"Problem": "geometric mean", **means, "fused over diffrax": Target(means["fused over diffrax"], "≥", 12)}
    )
    return [Table("Speed-up of one gradient", ratios), *_details(cases, "")]


def large_problem(effort: Effort) -> list[Table]:
    cases = [
        _measure("lqr, n = 100", LQR(dim=100), paths, ("fused", "torch"), ("diffrax",), effort)
        for paths in ((16,) if effort.quick else (100, 1024))
    ]
    ratios: list[dict[str, object]] = [
        {
            **case.label,
            **{f"{ours} over diffrax": Target(case.speedup(ours, "diffrax"), "≥", 1) for ours in ("fused", "torch")},
            **{f"{ours} over diffrax, vmap": case.speedup(ours, "diffrax, vmap") for ours in ("fused", "torch")},
        }
        for case in cases
    ]
    return [Table("Speed-up of one gradient at n = 100", ratios), *_details(cases, " at n = 100")]


def _details(cases: list[Case], suffix: str) -> list[Table]:
    return [
        Table(
            f"Milliseconds for one gradient{suffix}", [{**case.label, **case.milliseconds} for case in cases], _METHOD
        ),
        Table(
            f"Seconds for the first call{suffix}",
            [{**case.label, **case.first_calls} for case in cases],
            "Tracing and compilation, from an empty kernel cache. A problem's second batch size reuses our kernel.",
        ),
        Table(f"The fastest set-ups{suffix}", [{**case.label, **case.setups} for case in cases]),
        Table(
            f"Agreement of the gradients{suffix}",
            [{**case.label, **case.agreement} for case in cases],
            "The largest relative difference between our pathwise gradient and any peer's on the same noise, and, "
            "where Mal-GPro has a Malliavin term, its largest difference from diffrax in standard errors.",
        ),
    ]


def _measure(
    name: str, problem: malgpro.Problem, paths: int, engines: tuple[str, ...], peers: tuple[str, ...], effort: Effort
) -> Case:
    print(f"{name}, batch {paths}", flush=True)
    values = some_control(problem)
    calls: dict[str, Callable[[], object]] = {
        engine: functools.partial(plain_trainer(paths, engine).gradient, problem, values) for engine in engines
    }
    first_calls = {engine: seconds(call) for engine, call in calls.items()}
    tuned = {peer: setups.fastest(problem, paths, peer, effort) for peer in peers if peer != "torchsde"}
    chosen = {peer: str(found.gradient.setup) for peer, found in tuned.items()}
    tuned["diffrax, vmap"] = setups.compiled(problem, paths, Setup("diffrax", layout="vmap"))
    with_our_noise = tuned["diffrax"].gradient.setup._replace(generator="malgpro")
    tuned["diffrax, our noise"] = setups.compiled(problem, paths, with_our_noise)

    @functools.cache
    def reference(count: int) -> tuple[Tensor, ...]:
        pathwise = (plain_trainer(count, engine, malgpro.AdSGD()).gradient(problem, values) for engine in engines)
        return agreement.first_noise(problem, count), *pathwise

    differences = []
    for peer, (gradient, first_call) in tuned.items():
        calls[peer], first_calls[peer] = functools.partial(gradient, values.numpy()), first_call
        noise, *ours = reference(gradient.shape[2])
        theirs = gradient.on_noise(values.numpy(), noise.numpy())
        differences += [agreement.on_same_noise(peer, each, theirs) for each in ours]
    if "torchsde" in peers:
        torchsde = TorchsdeGradient(problem, STEPS, paths)
        calls["torchsde"] = functools.partial(torchsde, values)
        calls["torchsde, own noise"] = functools.partial(torchsde.with_own_noise, values)
        first_calls["torchsde"] = seconds(calls["torchsde"])
        noise, *ours = reference(paths)
        differences.append(agreement.on_same_noise("torchsde", ours[0], torchsde.on_noise(values, noise)))
    checks = {"Same noise": max(differences)}
    if isinstance(problem, VectorNonlinear):  # In the others Mal-GPro is pathwise.
        on_engines = (plain_trainer(paths, engine).gradient(problem, values) for engine in engines)
        agreement.on_same_noise("The torch engine", *on_engines)
        checks["Standard errors"] = agreement.in_the_mean("diffrax", calls["fused"], calls["diffrax"])

    times = interleaved(calls, 2 if effort.quick else 7)
    milliseconds = {key: 1e3 * value for key, value in times.items()}
    return Case({"Problem": name, "Batch": paths}, milliseconds, first_calls, chosen, checks)
