"""Run the chosen sections, and print and save their tables."""

import argparse
import importlib
import json
import logging
import os
import tempfile
import time
from pathlib import Path

import torch

from experiments.bench.timing import Effort
from experiments.report import Table, document, machine

# Modules are imported when their section runs, so the sections without a peer need none installed.
SECTIONS = {
    "schedules": "schedules.schedules",
    "policies": "policies.policies",
    "receding": "receding.receding",
    "deterministic": "deterministic.deterministic",
    "scenarios": "scenarios.scenarios",
    "dynamic": "dynamic.dynamic",
    "startup": "startup.startup",
    "scaling": "scaling.scaling",
    "accuracy": "accuracy.accuracy",
    "coverage": "accuracy.coverage",
    "feedback": "feedback.regulator",
    "hjb": "feedback.hjb",
    "tuning": "schedules.tuning",
    "policy_tuning": "policies.tuning",
}
_PEERS = ("jax", "diffrax", "optax", "casadi", "pystopt")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.bench", description="Benchmarks. Use an idle machine.")
    usual = [name for name in SECTIONS if "tuning" not in name]
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=usual, help="default: all but the tuning")
    parser.add_argument("--output", type=Path, default=Path("outputs/bench"), help="gets SECTION.md and SECTION.json")
    parser.add_argument("--quick", action="store_true", help="small sizes, only to check that it runs")
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    effort = Effort(options.quick)
    preface = f"Measured on {machine(*_PEERS)}; {torch.get_num_threads()} threads."
    preface += " Quick mode: the sizes are not those of the targets." * effort.quick
    for name in options.sections:
        module, function = SECTIONS[name].split(".")
        start = time.perf_counter()
        try:
            tables: list[Table] = getattr(importlib.import_module(f"experiments.bench.{module}"), function)(effort)
        except ModuleNotFoundError as error:
            parser.exit(1, f'The section {name} needs {error.name}. Install the peers with: pip install ".[bench]"\n')
        seconds = time.perf_counter() - start
        text = document(f"Benchmark: {name}", f"{preface} The section took {seconds:.0f} s.", tables)
        print(text, flush=True)
        record = {"machine": preface, "seconds": seconds, "tables": [table._asdict() for table in tables]}
        (options.output / f"{name}.md").write_text(text, encoding="utf-8")
        (options.output / f"{name}.json").write_text(json.dumps(record, indent=1, default=vars), encoding="utf-8")


if __name__ == "__main__":
    logging.getLogger("malgpro").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["MALGPRO_CACHE"] = cache  # First calls must include compilation.
        main()
