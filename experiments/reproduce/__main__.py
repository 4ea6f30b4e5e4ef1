"""Run what is not yet on disk, then write the tables and figures."""

import argparse
import json
from pathlib import Path

from experiments.report import document, machine
from experiments.reproduce import plan, runner
from experiments.reproduce.claims import claims
from experiments.reproduce.figures import figures
from experiments.reproduce.results import Results
from experiments.reproduce.tables import tables


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.reproduce", description="Reproduce the paper.")
    parser.add_argument("--quick", action="store_true", help="tiny runs, only to check that it works")
    parser.add_argument("--output", type=Path, help="default: outputs/reproduce, or outputs/reproduce-quick")
    parser.add_argument("--workers", type=int, default=2, help="single-threaded processes for the untimed runs")
    parser.add_argument("--redraw", action="store_true", help="run nothing: use the output folder's results.json")
    options = parser.parse_args(arguments)
    output: Path = options.output or Path("outputs/reproduce" + "-quick" * options.quick)
    saved = output / "results.json"
    if not options.redraw:
        try:
            runs = runner.run(plan.jobs(options.quick), output / "runs", options.workers)
        except KeyboardInterrupt:
            parser.exit(130, "Interrupted. The same command continues from the runs that have finished.\n")
        preface = f"Measured on {machine()}." + " Quick mode: these are not the paper's settings." * options.quick
        saved.write_text(json.dumps({"preface": preface, "runs": runs}), encoding="utf-8")
    elif not saved.exists():
        parser.error(f"{saved} does not exist. Run without --redraw first.")
    write(output)


def write(output: Path) -> None:
    saved = json.loads((output / "results.json").read_bytes())
    results = Results(saved["runs"])
    text = document("The paper, reproduced", saved["preface"], [claims(results), *tables(results)])
    links = []
    for name, figure in figures(results):
        figure.savefig(output / f"{name}.png", dpi=110)
        links.append(f"![{name}]({name}.png)\n")
    (output / "results.md").write_text("\n".join([text, "## Figures\n", *links]), encoding="utf-8")
    print(f"{text}\nThe tables are in {output / 'results.md'}, with the figures beside them.")


if __name__ == "__main__":
    main()
