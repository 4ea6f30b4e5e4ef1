"""lr="auto" for a policy with too many parameters to fit to one sample: a step on fresh paths each time.

direction     Soap, in each block of the policy's coordinates
step length   a rate that falls with time, and after a setback; the answer is the average of the recent points
sample size   a batch worth the overhead of a step, which grows once noise is all that is left
stopping      HoldoutTest
"""

import math

import torch
from torch import Tensor

from malgpro.controls.policies import LinearFeedback, NeuralFeedback
from malgpro.engines.selection import choose_engine
from malgpro.errors import NumericalError
from malgpro.messages import percent
from malgpro.optimise.base import Monitor, Part, Verdict
from malgpro.optimise.coordinates import FeedbackCoordinates, ModuleCoordinates
from malgpro.optimise.holdout_test import HoldoutTest
from malgpro.optimise.objective import Estimate, Objective
from malgpro.optimise.policy_variables import PolicyVariables
from malgpro.optimise.scaling import Scaling
from malgpro.optimise.soap import Soap
from malgpro.sde.noise import Sample

_BATCH_NANOSECONDS, _LARGEST_FIRST_BATCH = 2e6, 256  # The paths of a step should take about as long as the rest of it.
_STEADY_STEPS = 400  # From here on, the batch doubles with the number of steps.
_WARM_UP, _COOLING = 10, 150  # The rate rises over the first steps, and has halved by the second.
_DESIGN_RATE = 0.05  # Of its size.
_LEAK, _LEAK_HALF_LIFE, _LEAKY_STEPS = 0.3, 24, 120  # A leak biases the gradient, so it fades once the shape is found.
_RECENT = 8  # The average reaches back over about one in this many of the steps.
_CLIP, _CLIP_MEMORY = (
    4.0,
    0.9,
)  # A gradient is cut to this multiple of the recent ones, against outliers. Less would bias it.
_RETREAT, _MOST_RETREATS = 0.4, 12  # What a setback leaves of the rate, and how many end the fit.
_DIVERGED = 1e100
# Up to these sizes, quasi-Newton steps on one sample are quicker and more exact: a module's, and a gain's at one time.
_FEW_PARAMETERS, _FEW_GAINS = 100, 25


def suits(objective: Objective) -> bool:
    """Whether this optimiser is the better one. It does not hold constraints on means."""
    variables = objective.variables
    if variables.policy is None or objective.model.has_mean_constraints:
        return False
    if isinstance(variables.policy, NeuralFeedback):
        return True
    if not isinstance(variables.policy, LinearFeedback):
        return len(variables.start) > _FEW_PARAMETERS
    noisy = objective.engine.estimator.pathwise and objective.engine.system.controlled_diffusion
    return noisy or objective.model.scored or variables.policy.gain[0].numel() > _FEW_GAINS


class Stochastic:
    STATE = ("point", "iterate", "latest", "count", "retreats", "typical")
    DEFAULT_ITERATIONS = 5000

    def __init__(self, objective: Objective, monitor: Monitor) -> None:
        variables, settings = objective.variables, objective.settings
        assert isinstance(variables, PolicyVariables)
        self.objective, self.monitor, self.variables = objective, monitor, variables
        worth = 2 ** round(math.log2(_BATCH_NANOSECONDS / objective.nanoseconds))
        self.batch = min(max(settings.batch_size, min(worth, _LARGEST_FIRST_BATCH)), settings.max_batch_size or 2**62)
        built_in = isinstance(variables.policy, LinearFeedback)
        self.coordinates = FeedbackCoordinates(variables) if built_in else ModuleCoordinates(variables)
        self.scaling = Scaling(objective, monitor, self.coordinates, self.batch)
        self.directions = [Soap(block.rotate) for block in self.coordinates.blocks]
        self.design_direction = Soap(rotate=False)
        self.stopping = HoldoutTest(objective, self.batch)
        self.point = self.iterate = variables.start  # The average, and the point whose gradient is taken.
        self.latest: Estimate | None = None
        self.count = self.retreats = 0
        self.typical = 0.0  # The size of recent gradients.
        self.parts: dict[str, Part] = {
            "loop": self,
            "coordinates": self.coordinates,
            "scaling": self.scaling,
            "stopping": self.stopping,
            "design direction": self.design_direction,
            **{f"direction {index}": direction for index, direction in enumerate(self.directions)},
        }

    def step(self) -> Verdict | None:
        if self.latest is None:
            self._begin()
            return None
        self.count += 1
        self._set_leak()
        growth = 2 ** max(0, (self.count // _STEADY_STEPS).bit_length())
        paths = min(self.batch * growth, self.objective.settings.max_batch_size or 2**62)
        self.monitor(paths, False)
        estimate = self.objective.estimate(self.iterate, self._sample(paths))
        if not estimate.finite:
            return self._retreat(self.point)
        self.latest = estimate
        self.iterate = self.variables.project(self.iterate - self._move(estimate.gradient))
        self.point = torch.lerp(self.point, self.iterate, min(1.0, _RECENT / self.count))
        return self._check() if self.count >= self.stopping.due else None

    def halt(self) -> None:
        if not self.point.abs().max() < _DIVERGED:
            raise NumericalError("The policy diverged, so there may be no optimum. Check `sense` and the costs' signs.")

    def warm_start(self, point: Tensor, multipliers: Tensor | None) -> None:
        self.point = self.iterate = self.variables.accept(point)

    def _begin(self) -> None:
        self.stopping.begin(self.point)
        for self.point, self.latest in self.scaling.search(self.point):  # noqa: B020
            pass
        here = self.stopping.estimate(self.point)
        self.stopping.worse(self.point, here)
        self.point = self.iterate = self.stopping.best = self.scaling.settle(self.point, self.stopping.best, here)

    def _set_leak(self) -> None:
        """A region of states that saturates at the wrong bound has no gradient of its own to bring it back."""
        policy, objective = self.variables.policy, self.objective
        leak = _LEAK / 2 ** (self.count // _LEAK_HALF_LIFE) if self.count < _LEAKY_STEPS else 0.0
        if policy.leak not in (None, leak):
            policy.leak = leak  # It is one of the kernel's inputs, so the engine only has to read it.
            objective.engine = choose_engine(
                objective.settings.engine, objective.engine.estimator, self.variables.grid, False
            )

    def _sample(self, paths: int) -> Sample:
        """Sobol points would take as long to make as so small a batch to run, and were not seen to save any steps."""
        settings = self.objective.settings
        sampling = "antithetic" if settings.sampling == "sobol" else settings.sampling
        return Sample(self.objective.model, self.variables.grid.steps, paths, sampling, settings.seed, self.count)

    @torch.inference_mode()
    def _move(self, gradient: Tensor) -> Tensor:
        gradients = self.coordinates.pull(gradient)
        size = float(gradients[0].norm())
        share = min(1.0, _CLIP * self.typical / size) if size and self.typical else 1.0
        self.typical += (share * size - self.typical) * (1 - _CLIP_MEMORY if self.typical else 1)
        rate = min(1.0, self.count / _WARM_UP) / (1 + self.count / _COOLING) * _RETREAT**self.retreats
        blocks = zip(self.coordinates.blocks, self.directions, gradients, strict=True)
        move = self.coordinates.push(
            [direction(part * share) * (rate * block.rate) for block, direction, part in blocks]
        )
        if not (designs := self.variables.designs).size:
            return move
        sizes = torch.maximum(designs.sizes(self.point), designs.start.abs())
        return torch.cat([move, self.design_direction(designs.of(gradient) * share) * sizes * (rate * _DESIGN_RATE)])

    def _check(self) -> Verdict | None:
        self.halt()
        here = self.stopping.estimate(self.point)
        setback, error = self.stopping.worse(self.point, here), self.stopping.error(here)
        if setback:
            return self._retreat(self.stopping.best)
        self.iterate = self.scaling.adapt(self.iterate, here)
        if self.variables.policy.leak or not error < self.stopping.tolerance(self.count):
            return None
        message = f"On paths that it was not trained on, about {percent(error)} is left to gain."
        if error > self.stopping.aim and self.objective.settings.tolerance is None:
            message += f" Reaching {percent(self.stopping.aim)} would take many more steps; set tolerance to insist."
        return Verdict("converged", message, error)

    def _retreat(self, point: Tensor) -> Verdict | None:
        self.point, self.iterate, self.retreats = point, point, self.retreats + 1
        if self.retreats < _MOST_RETREATS:
            return None
        self.point = self.stopping.best
        return Verdict(
            "stalled",
            "Even short steps make the policy worse, or its paths blow up. Use a smaller dt, or bound the control.",
        )
