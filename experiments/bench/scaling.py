"""How the time and the memory of one gradient grow."""

import functools

from experiments.bench.isolated import isolated
from experiments.bench.timing import STEPS, Effort, interleaved, plain_trainer, seconds, some_control
from experiments.report import Table, Target
from malgpro.problems import LQR, VectorNonlinear

_ENGINES = ("fused", "torch")


def scaling(effort: Effort) -> list[Table]:
    paths, many = (16, 2000) if effort.quick else (1000, 1_000_000)
    sizes = {"base": (STEPS, paths), "10× steps": (10 * STEPS, paths), "10× paths": (STEPS, 10 * paths)}
    growth: list[dict[str, object]] = []
    for name, problem in {"vector_nonlinear": VectorNonlinear(), "lqr": LQR()}.items():
        for engine in _ENGINES:
            calls = {
                size: functools.partial(plain_trainer(count, engine).gradient, problem, some_control(problem, steps))
                for size, (steps, count) in sizes.items()
            }
            interleaved(calls, 1, 0.0)  # Compiles.
            times = interleaved(calls, 1 if effort.quick else 3)
            base = times.pop("base")
            ratios = {size: Target(time / base, "≤", 12) for size, time in times.items()}
            growth.append({"Problem": name, "Engine": engine, "Milliseconds": 1e3 * base, **ratios})
    memory: list[dict[str, object]] = []
    for engine in _ENGINES:
        time, gigabytes = isolated(_one_gradient, engine, many)
        memory.append({"Engine": engine, "Seconds": time, "Peak GB": Target(gigabytes, "≤", 1)})
    return [
        Table("Growth of the time of one gradient", growth, f"Ratios to N = {STEPS} steps and {paths:,} paths."),
        Table(f"One gradient on {many:,} paths of lqr", memory, "Resident memory of a new process, PyTorch included."),
    ]


def _one_gradient(engine: str, paths: int) -> float:
    return seconds(lambda: plain_trainer(paths, engine).gradient(LQR(), some_control(LQR())))
