"""The whole command, with an empty kernel cache and with a warm one, against importing PyTorch."""

import os
import tempfile
from collections.abc import Callable

from experiments.bench.timing import Effort, interleaved, python
from experiments.report import Table, Target


def startup(effort: Effort) -> list[Table]:
    def train(cache: str | None = None) -> None:
        with tempfile.TemporaryDirectory() as folder:
            environment = {**os.environ, "MALGPRO_CACHE": cache or f"{folder}/cache"}
            python("train.py", "problem=lqr", "solver=malgpro", f"hydra.run.dir={folder}/run", environment=environment)

    with tempfile.TemporaryDirectory() as kept:
        train(kept)
        calls: dict[str, Callable[[], object]] = {
            "import": lambda: python("-c", "import torch"),
            "cold": train,
            "warm": lambda: train(kept),
            "help": lambda: python("train.py", "--help"),
        }
        times = interleaved(calls, 1 if effort.quick else 3)
    job, unit = "`python train.py problem=lqr solver=malgpro`", times["import"]
    rows: list[dict[str, object]] = [
        {"Command": '`python -c "import torch"`', "Seconds": unit},
        {"Command": f"{job}, empty cache", "Seconds": times["cold"], "Ratio": Target(times["cold"] / unit, "≤", 5)},
        {"Command": f"{job}, warm cache", "Seconds": times["warm"], "Ratio": Target(times["warm"] / unit, "≤", 2)},
        {"Command": "`python train.py --help`", "Seconds": times["help"], "Ratio": times["help"] / unit},
    ]
    return [Table("Start to finish", rows, "Medians of interleaved processes. The cache holds compiled kernels.")]
