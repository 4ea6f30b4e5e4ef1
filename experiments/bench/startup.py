"""The whole command, from an empty kernel cache, against importing PyTorch."""

import os
import tempfile

from experiments.bench.timing import Effort, interleaved, python
from experiments.report import Table, Target


def startup(effort: Effort) -> list[Table]:
    def train() -> None:
        with tempfile.TemporaryDirectory() as folder:
            environment = {**os.environ, "MALGPRO_CACHE": f"{folder}/cache"}
            python("train.py", "problem=lqr", "solver=malgpro", f"hydra.run.dir={folder}/run", environment=environment)

    calls = {
        "import": lambda: python("-c", "import torch"),
        "train": train,
        "help": lambda: python("train.py", "--help"),
    }
    times = interleaved(calls, 1 if effort.quick else 3)
    rows: list[dict[str, object]] = [
        {"Command": '`python -c "import torch"`', "Seconds": times["import"]},
        {
            "Command": "`python train.py problem=lqr solver=malgpro`",
            "Seconds": times["train"],
            "Ratio": Target(times["train"] / times["import"], "≤", 5),
        },
        {"Command": "`python train.py --help`", "Seconds": times["help"], "Ratio": times["help"] / times["import"]},
    ]
    return [Table("Start to finish", rows, "Medians of interleaved processes, each with an empty kernel cache.")]
