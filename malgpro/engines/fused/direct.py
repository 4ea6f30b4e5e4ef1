"""A gradient on independent paths in one call to C, which also draws the noise, just before it is used."""

import ctypes
import functools
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from malgpro import bridge
from malgpro.engines import ranks
from malgpro.engines.base import Engine, Job
from malgpro.engines.fused import driver
from malgpro.engines.fused.engine import FusedEngine
from malgpro.simulation import generator
from malgpro.simulation.noise import Sample

_CALL_NANOSECONDS = 2e8  # Python must get its turn, to notice Ctrl-C.


class Direct:
    """`factor` times the mean gradient of a job over samples like `sample`, for any rows and stream."""

    def __init__(self, engine: FusedEngine, job: Job, sample: Sample, factor: float) -> None:
        self.engine, self.paths, self.plan = engine, sample.paths, engine.plan(job)
        rows = int(_CALL_NANOSECONDS / (generator.LANES * engine.nanoseconds(job.grid.steps)))
        self.plan.paths = min(self.paths, generator.LANES * max(rows, 8 * driver.GROUP))
        self.plan.seed, self.plan.factor, self.plan.draw = (
            sample.seed,
            factor / self.paths,
            driver.entry(generator.compiled()),
        )
        self.plan.point_to(x0=sample.initial_states(range(1)))
        function = _compiled()
        assert function is not None
        self.function, self.address = function, ctypes.addressof(self.plan)
        self.later = range(self.plan.paths, self.paths, self.plan.paths)

    @staticmethod
    def serves(engine: Engine, sample: Sample) -> bool:
        """Whether nothing has to be done in Python between the control and the sums."""
        model = engine.model
        plain = not sample.mirrored and model.risk is None and isinstance(model.problem.x0, Tensor)
        compiled = isinstance(engine, FusedEngine) and not engine.tabulated and generator.compiled() is not None
        return plain and compiled and ranks.size() == 1 and _compiled() is not None

    def gradient(self, rows: Tensor, stream: int, proceed: Callable[[], bool] = lambda: True) -> Tensor | None:
        """None unless the rows are contiguous float64 of the job's shape, and they, the costs and the result finite.

        `proceed` is asked while other threads already work, and can call the gradient off.
        """
        if type(rows) is not Tensor or rows.is_neg():
            return None
        total = self.function(self.address, rows, stream, proceed)
        for first in self.later:
            plan = self.plan.copy()
            plan.first_row, plan.paths = first // generator.LANES, min(plan.paths, self.paths - first)
            if total is None or (part := self.function(ctypes.addressof(plan), rows, stream, proceed)) is None:
                return None
            total += part
        return total


@functools.cache
def _compiled() -> Callable[[int, Tensor, int, Callable[[], bool]], Tensor | None] | None:
    source = driver.HEADER + Path(__file__).with_suffix(".c").read_text(encoding="utf-8")
    return bridge.load(source, driver.entry(driver.load().simulate_into), torch.empty_like, torch.get_num_threads)
