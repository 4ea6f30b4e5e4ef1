"""A gradient on independent paths in one call to C, which also draws the noise, just before it is used."""

import torch
from torch import Tensor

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
        self.later = range(self.plan.paths, self.paths, self.plan.paths)

    @staticmethod
    def serves(engine: Engine, sample: Sample) -> bool:
        """Whether nothing has to be done in Python between the control and the sums."""
        model = engine.model
        plain = not sample.mirrored and model.risk is None and isinstance(model.problem.x0, Tensor)
        compiled = isinstance(engine, FusedEngine) and not engine.tabulated and generator.compiled() is not None
        return plain and compiled and ranks.size() == 1

    def __call__(self, rows: Tensor, stream: int) -> Tensor | None:
        """From float64 rows on the CPU. None if they, a cost or the gradient are not finite."""
        if rows.is_neg() or not rows.is_contiguous():
            rows = rows.resolve_neg().contiguous()
        total, threads, simulate = torch.empty_like(rows), torch.get_num_threads(), self.engine.simulate
        finite = driver.check(simulate(self.plan, rows.data_ptr(), stream, threads, total.data_ptr()))
        for first in self.later:
            plan, part = self.plan.copy(), torch.empty_like(rows)
            plan.first_row, plan.paths = first // generator.LANES, min(plan.paths, self.paths - first)
            finite = finite and driver.check(simulate(plan, rows.data_ptr(), stream, threads, part.data_ptr()))
            total += part
        return total if finite else None
