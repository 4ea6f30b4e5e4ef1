"""Markdown tables, and the machine that their figures come from."""

import contextlib
import math
import operator
import os
import platform
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

_RELATIONS = {"≥": operator.ge, "≤": operator.le}


class Table(NamedTuple):
    """Each row maps a column's heading to its cell. `note` says how the figures were measured."""

    title: str
    rows: Sequence[dict[str, object]]
    note: str = ""

    def markdown(self) -> str:
        headings = list(dict.fromkeys(heading for row in self.rows for heading in row))
        lines = [headings, ["---"] * len(headings), *([cell(row.get(key)) for key in headings] for row in self.rows)]
        grid = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return "\n\n".join(part for part in (f"## {self.title}", grid, self.note) if part) + "\n"


@dataclass(frozen=True)
class Target:
    """A measurement beside its target, shown as "7.1 (≥ 6: met)". A NaN meets no target."""

    value: float
    relation: str  # "≥" or "≤"
    target: float
    template: str = ""  # A format for both numbers, where three digits are too few.

    def __str__(self) -> str:
        met = _RELATIONS[self.relation](self.value, self.target)
        value, target = (
            format(each, self.template) if self.template else cell(each) for each in (self.value, self.target)
        )
        return f"{value} ({self.relation} {target}: {'met' if met else '**missed**'})"


def cell(value: object) -> str:
    """A float keeps three significant digits."""
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if value and math.isfinite(value) and not 0.01 <= abs(value) < 1e6:
        mantissa, exponent = f"{value:.2e}".split("e")
        return f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def mean_and_deviation(values: Sequence[float]) -> str:
    mean = cell(statistics.fmean(values))
    return f"{mean} ± {cell(float(f'{statistics.stdev(values):.1e}'))}" if len(values) > 1 else mean


def machine(*packages: str) -> str:
    """The processor, and the versions of Python, PyTorch and those `packages` that are installed."""
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        description = Path("/proc/cpuinfo").read_text()
        processor = next(line.split(": ")[1] for line in description.splitlines() if line.startswith("model name"))
        processor += " with AVX-512" * ("avx512f" in description)
    versions = [f"Python {platform.python_version()}"]
    for package in ("torch", *packages):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    return f"{os.cpu_count()} cores of {processor}, {platform.system()}; {', '.join(versions)}"


def document(title: str, preface: str, tables: Sequence[Table]) -> str:
    return "\n".join([f"# {title}\n\n{preface}\n", *(table.markdown() for table in tables)])
