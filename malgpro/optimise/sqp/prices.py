"""What a violation of a constraint costs: in the quadratic programme, and in the merit function."""

import torch
from torch import Tensor

from malgpro.optimise.constraints import Layout
from malgpro.optimise.sqp.metric import Metric
from malgpro.optimise.sqp.programme import FARTHEST, Programme, Step
from malgpro.optimise.sqp.search import GOOD

_DOUBT = 0.01  # Of what mending it would cost: the least price, however small a multiplier has been.
_FACTOR, _MOST_RAISES = 10.0, 12  # Of the prices, before the constraints count as infeasible.
_NEXT_TO_NOTHING = 0.01  # Of a violation.


def least_prices(metric: Metric) -> Tensor:
    """Above a constraint's multiplier, or without one, what mending it would cost if nothing else mattered."""
    known = 2 * metric.model.layout.largest(metric.here.multipliers.abs())
    return known.maximum(metric.cost / metric.reaches * torch.where(known > 0, _DOUBT, 1.0))


class Prices:
    STATE = ("values", "weights", "raises", "paying")

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.values = self.weights = torch.zeros_like(layout.floors)  # In the programme, and in the merit function.
        self.raises, self.paying = 0, False  # The second: whether the programme prefers a violation at its price.

    def opening(self, metric: Metric) -> Tensor:
        """Those that a step begins with."""
        if not self.paying:
            self.values, self.raises = least_prices(metric), 0
        return self.values

    def steer(self, programme: Programme, step: Step, slack: Tensor) -> Step:
        """Raise them while that would mend more of the violation (Byrd, Nocedal and Waltz). Higher ones only harm.

        A violation within `slack` is as good as none.
        """
        metric, violations = programme.metric, self.layout.violations(programme.here.means)
        most = (
            min(self.raises + 1, _MOST_RAISES) if metric.model.variables.resting(metric.point).any() else _MOST_RAISES
        )
        while self.raises < most and self._pays(step, slack):
            programme.prices = _FACTOR * self.values
            dearer = programme.solve()
            mended, more = float(self.values @ (violations - step.left)), float(self.values @ (step.left - dearer.left))
            if more < GOOD * mended and not self._futile(programme, step):
                programme.prices = self.values
                break
            self.values, self.raises, step = programme.prices, self.raises + 1, dearer
            if not step.solved:  # Higher prices would only make that worse, and each attempt is slow.
                break
        self.paying = self._pays(step, slack)
        return step

    def exhausted(self, programme: Programme, step: Step) -> bool:
        """Whether no price makes the constraints feasible from here."""
        return self.raises >= _MOST_RAISES and self.paying and self._futile(programme, step)

    def weigh(self, step: Step, least: Tensor) -> Tensor:
        """The merit function's weights. A constraint that the model does not feel must still not be leapt across."""
        largest = self.layout.largest(step.multipliers.abs())
        remembered = torch.maximum(2 * largest, self.weights / 2 + largest)
        self.weights = self.values.maximum(2 * largest) if self.paying else remembered.maximum(least)
        return self.weights

    def forget(self) -> None:
        self.weights, self.raises, self.paying = torch.zeros_like(self.weights), 0, False

    def _pays(self, step: Step, slack: Tensor) -> bool:
        return bool(((step.multipliers.abs() > GOOD * self.values) & (step.left > slack)).any())

    def _futile(self, programme: Programme, step: Step) -> bool:
        """Whether the step mends next to nothing of the violation, though the trust region is not to blame."""
        if (step.move / programme.metric.sizes).abs().max() > GOOD * FARTHEST:
            return False
        violation = float(self.values @ self.layout.violations(programme.here.means))
        return violation - float(self.values @ step.left) < _NEXT_TO_NOTHING * min(1.0, programme.radius) * violation
