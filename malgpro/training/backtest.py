"""The objective of a control on the recorded scenarios that are kept for the test, each used once."""

import math

import numpy as np
import torch
from torch import Tensor

from malgpro.messages import estimate
from malgpro.optimise.objective import constraint_sums
from malgpro.problems.risk import CVaR
from malgpro.problems.scenarios import Part
from malgpro.sde.generator import LANES
from malgpro.sde.noise import Sample
from malgpro.training.evaluation import Difference, Evaluation, Measured

_FEW, _FEWEST_IN_A_TAIL = 50, 3  # Independent scenarios. With fewer in its tail, the error of a CVaR is unknown.


class Backtest(Evaluation):
    """`costs` and `paths` are in the order of the scenarios."""

    @property
    def _independent(self) -> float:
        assert self._engine.model.scenarios is not None
        return self._engine.model.scenarios._independent(Part.TEST)

    @property
    def _coverage(self) -> float:  # type: ignore[override]
        """Student's t, which for many scenarios is about 2."""
        from scipy.special import stdtrit

        return max(2.0, float(stdtrit(max(1.0, self._independent - 1), 0.975)))

    def _claim(self) -> str:
        """The data cannot tell how far the optimum is, only how this control does."""
        objective = estimate(self.objective, self._coverage * self.objective_stderr)
        return f"On {len(self.costs):,} scenarios that training never saw, this control's objective is {objective}."

    def _remark(self, scale: float) -> str:
        """`scale` is what the control is worth to the objective."""
        if self._independent >= _FEW and self._coverage * self.objective_stderr <= max(scale, abs(self.objective)) / 2:
            return ""
        return f"The test rests on {self._independent:.0f} independent scenarios, which are too few to say much."

    def _new_samples(self, paths: int) -> list[Sample]:
        model, steps = self._engine.model, self._jobs[0].grid.steps
        return [Sample(model, steps, len(model.scenarios or ()), "iid", 0, 0, part=Part.TEST, in_order=True)]

    def _groups(self) -> np.ndarray:
        return np.arange(self._samples[0].paths)

    def _measure(self, weights: tuple[float, ...], multipliers: Tensor, less: object = None) -> Measured:
        sums, count = self._results[0][0], len(self.costs)
        means, squares = torch.from_numpy(constraint_sums(sums, self._jobs[0].grid.steps).sum(2) / count)
        errors = ((squares - means**2).clamp(min=0) / max(self._independent - 1, 1 / LANES)).sqrt()
        value = self._engine.model.sign * self.objective + float(multipliers.double() @ means)
        return Measured(value, self.objective_stderr + float(multipliers.double().abs() @ errors), means, errors)

    def _mean(self, sums: np.ndarray) -> Difference:
        """Overlapping scenarios are a few sets of separate ones, so they are at least as good as one such set."""
        sums, freedom = sums[: self._samples[0].paths], self._independent - 1
        risk = self._engine.model.risk
        if isinstance(risk, CVaR) and (1 - risk.level) * self._independent < _FEWEST_IN_A_TAIL:
            freedom = 0
        return Difference(float(sums.mean()), float(sums.std()) / math.sqrt(freedom) if freedom > 0 else math.inf)
