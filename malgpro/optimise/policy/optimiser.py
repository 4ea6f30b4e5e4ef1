"""lr="auto" for a policy: a step on fresh paths each time.

direction     Soap, in each block of the policy's coordinates, with a gradient that passes its bounds
step length   a rate that falls with time and after a setback, and rises on a long way;
              the answer is the average of the recent points
sample size   a batch worth the overhead of a step, which grows once noise is all that is left
constraints   Multipliers
stopping      little progress on held-out paths, and then no gain from a step of policy improvement
"""

import math
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from malgpro.controls.policies import LinearFeedback
from malgpro.engines.selection import choose_engine
from malgpro.optimise.base import Monitor, Optimiser, Part, Verdict, load_state, require_bounded, state_of
from malgpro.optimise.objective import Estimate, Objective
from malgpro.optimise.policy import saturation
from malgpro.optimise.policy.coordinates import FeedbackCoordinates, ModuleCoordinates
from malgpro.optimise.policy.holdout import CHECKS_PER_DOUBLING, Holdout
from malgpro.optimise.policy.improvement import Improvement, improve
from malgpro.optimise.policy.multipliers import Multipliers
from malgpro.optimise.policy.soap import Soap
from malgpro.optimise.policy.units import Units
from malgpro.optimise.policy.variables import PolicyVariables
from malgpro.optimise.scale import objective_scale
from malgpro.optimise.settings import ACCEPTABLE, FEASIBLE, SIGNIFICANT
from malgpro.sde.noise import Sample
from malgpro.solvers.adsgd import Pathwise

_BATCH_NANOSECONDS, _LARGEST_FIRST_BATCH = 2e6, 256  # The paths of a step should take about as long as the rest of it.
_HELD_OUT = 32  # Batches. A check then costs about five steps. On fewer, its noise would prolong the fit.
_FIRST_CHECK = 32
_STEADY_STEPS = 400  # From here on, the batch doubles with the number of steps.
_WARM_UP, _COOLING = 10, 150  # The rate rises over the first steps, and has halved by the second.
_DESIGN_RATE = 0.05  # Of its size.
_PASSING = 8  # The share of the gradient that passes the bounds is this over the number of steps, at most a quarter.
# Of the objective's scale, for an excess of the control's own size. More would blunt a switch. With less, the states
# that are rightly on a bound would drag their neighbours beyond it too.
_CHARGE = 0.5
_RECENT = 4  # The average reaches back over about one in this many of the steps.
_NEGLIGIBLE = 1 / 8  # Of the tolerance: a change of the objective that ends the search of a test.
# Of its longest steps. Once the head has come farther, the control's size was too short a guess at the way to go, and
# the rate grows with the distance, as in DoG (Ivgi, Hinder and Carmon). That waits for a fit to prove slow, since
# early on the noise of long steps would hide its progress.
_FAR = 5
_CLIP, _CLIP_MEMORY = 4.0, 0.9  # A gradient is cut to this multiple of the recent ones. Less would bias it.
_RETREAT, _RECOVERY, _SLOWEST = 0.4, 1.5, 1e-5  # The rate's change after a setback and after a good check; its least.
_AIM, _PATIENCE = 2e-3, 128  # The default tolerance, and the steps beyond which it relaxes.
_HOPELESS = 2000  # Steps, after which a violation that has not halved since half as many will not go.
_STALLED = "Even short steps make the policy worse, or its paths blow up. Use a smaller dt, or bound the control."
_INFEASIBLE = (
    "The policy does not come to meet the constraints on means. They may be infeasible: relax them, or widen the set "
    "that the control lies in. If they are not, pass a policy that nearly meets them as `control`."
)


class PolicyGradient:
    STATE: ClassVar[tuple[str, ...]] = (
        "point",
        "iterate",
        "latest",
        "count",
        "due",
        "pace",
        "typical",
        "travelled",
        "first",
        "effort",
        "pathwise",
        "unmet",
    )
    RECORDS: ClassVar = {"latest": Estimate._make, "travelled": np.asarray}
    DEFAULT_ITERATIONS = 5000

    def __init__(self, objective: Objective, monitor: Monitor) -> None:
        variables, settings = objective.variables, objective.settings
        assert isinstance(variables, PolicyVariables)
        self.objective, self.monitor, self.variables = objective, monitor, variables
        ample = 2 ** round(math.log2(_BATCH_NANOSECONDS / objective.nanoseconds))
        self.batch = min(max(settings.batch_size, min(ample, _LARGEST_FIRST_BATCH)), settings.max_batch_size or 2**62)
        built_in = isinstance(variables.policy, LinearFeedback)
        self.coordinates = FeedbackCoordinates(variables) if built_in else ModuleCoordinates(variables)
        self.constraints = Multipliers(objective)
        self.units = Units(objective, monitor, self.coordinates, self.constraints, self.batch)
        self.directions = [Soap(block.rotate) for block in self.coordinates.blocks]
        self.design_direction = Soap(rotate=False)
        self.holdout = Holdout(objective, self.constraints, _HELD_OUT * self.batch)
        self.point = self.iterate = variables.start  # The average, and the point whose gradient is taken.
        self.latest: Estimate | None = None
        self.count, self.due, self.pace = 0, _FIRST_CHECK, 1.0  # The last is what setbacks have left of the rate.
        self.typical = 0.0  # The size of recent gradients.
        self.travelled = np.zeros(())  # The sum of the head's steps.
        self.first, self.effort = math.nan, 0.0  # The objective at the start, and the control's effort once measured.
        self.pathwise = False  # Whether a guess that allowed integration by parts has turned out wrong.
        self.unmet: list[float] = []  # The relative violation at the last checks.
        self.parts: dict[str, Part] = {
            "policy": self,
            "coordinates": self.coordinates,
            "units": self.units,
            "holdout": self.holdout,
            "constraints": self.constraints,
            "design direction": self.design_direction,
            **{f"direction {index}": direction for index, direction in enumerate(self.directions)},
        }
        self._unbiased: Objective | None = None

    @property
    def multipliers(self) -> Tensor:
        return self.constraints.values

    @property
    def unbiased(self) -> Objective:
        if self._unbiased is None:
            objective, engine = self.objective, self.objective.engine
            if engine.estimator.guessed:
                engine = choose_engine(objective.settings.engine, Pathwise(engine.system), self.variables.grid, False)
            self._unbiased = objective.on(engine)
        return self._unbiased

    def step(self) -> Verdict | None:
        if self.latest is None or self.holdout.best_mark is None:
            self._begin()
            return None
        self.count += 1
        growth = 2 ** max(0, (self.count // _STEADY_STEPS).bit_length())
        sample = self._sample(min(self.batch * growth, self.objective.settings.max_batch_size or 2**62))
        self.monitor(sample.paths, False)
        objective, constraints = self.unbiased if self.pathwise else self.objective, self.constraints
        charges: Tensor | float = 0.0
        if objective.engine.system.straight_through is not None:
            charges = _CHARGE * self._scale(self.latest) / self.variables.grid.steps / self.coordinates.size**2
        with saturation.straight_through(objective.engine.system, min(0.25, _PASSING / self.count), charges):
            estimate = objective.estimate(self.iterate, sample, constraints.current)
        if not estimate.finite:
            return self._retreat(self.point)
        self.latest = estimate
        if objective.layout.count:
            constraints.follow(estimate.means)
            if constraints.unmeasured(estimate.means):
                constraints.measure(self.iterate, self.units.probe, self.coordinates.precondition)
        self.iterate = self.variables.project(self.iterate - self._move(estimate.gradient))
        self.point = torch.lerp(self.point, self.iterate, min(1.0, _RECENT / self.count))
        return self._check() if self.count >= self.due else None

    def halt(self) -> None:
        require_bounded(self.point)

    def warm_start(self, point: Tensor, multipliers: Tensor | None, previous: Optimiser | None = None) -> None:
        if isinstance(previous, PolicyGradient) and previous.count:  # It goes on as from half as many steps.
            grown = len(point) > len(previous.point)
            fresh = [self.holdout, self.constraints, *(self.directions if grown else ())]
            load_state({name: part for name, part in self.parts.items() if part not in fresh}, state_of(previous.parts))
            if grown and isinstance(self.coordinates, FeedbackCoordinates):
                point = self.coordinates.with_fresh_layers(point, kept=len(previous.variables.parameters[-1]))
            self.travelled = np.zeros(()) if grown else self.travelled
            self.count = self.due = previous.count // 2
            self.latest, self.unmet = None, []
        self.point = self.iterate = point
        self.constraints.values = self.constraints.values if multipliers is None else multipliers

    def test(self, point: Tensor, here: Estimate) -> Improvement:
        """Of optimality, at a point whose estimate on the held-out paths is `here`."""
        self.units.measure(point, self.units.probe(point, self.multipliers))
        paths, negligible = _HELD_OUT * self.batch // 2, _NEGLIGIBLE * self._tolerance() * self._scale(here)
        return improve(self.unbiased, self.coordinates, self.holdout, point, here, paths, negligible)

    def left_to_gain(self, point: Tensor) -> tuple[float, float]:
        """For a point that another optimiser found: what the test shows, and the objective's scale."""
        self.first = self.holdout.estimate(self.variables.start).objective
        self.units.adapt(point, (here := self.holdout.estimate(point)).spread)
        return self._left(self.test(point, here), here), self._scale(here)

    def _left(self, found: Improvement, here: Estimate) -> float:
        self.effort = found.effort or abs(self.first - here.objective)
        return 2 * max(0.0, found.gain - found.noise)  # One step finds about half.

    def _begin(self) -> None:
        holdout, start = self.holdout, self.point
        if self.count:
            self.latest = self.units.probe(start, self.multipliers)
            self.units.measure(start, self.latest)
            holdout.offer(start, holdout.estimate(start))
            return
        for self.point, self.latest in self.units.search(start):  # noqa: B020
            pass
        first, here = holdout.estimate(start), holdout.estimate(self.point)
        if not (first.finite or here.finite):
            raise self.objective.explain(start, holdout.sample)
        self.first = first.objective
        for point, estimate in ((start, first), (self.point, here)):
            holdout.offer(point, estimate)
        spread = (here if here.finite else first).spread
        self.point = self.iterate = holdout.best = self.units.settle(self.point, holdout.best, spread)

    def _sample(self, paths: int) -> Sample:
        """Sobol points would take as long to make as so small a batch to run, and were not seen to save any steps."""
        settings = self.objective.settings
        sampling = "antithetic" if settings.sampling == "sobol" else settings.sampling
        stream = self.count + self.objective.stream * 2**20
        return Sample(self.objective.model, self.variables.grid.steps, paths, sampling, settings.seed, stream)

    @np.errstate(all="ignore")
    def _move(self, gradient: Tensor) -> Tensor:
        gradients = self.coordinates.pull(gradient)
        size = math.sqrt(np.square(gradients[0]).sum())
        share = min(1.0, _CLIP * self.typical / size) if size and self.typical else 1.0
        self.typical += (share * size - self.typical) * (1 - _CLIP_MEMORY if self.typical else 1)
        rate = min(1.0, self.count / _WARM_UP) / (1 + self.count / _COOLING) * self.pace
        steps = [direction(part * share) * rate for direction, part in zip(self.directions, gradients, strict=True)]
        if self.coordinates.searchable:
            steps[0] *= max(1.0, min(math.sqrt(np.square(self.travelled).mean()) / _FAR, self.count / _PATIENCE))
            self.travelled = self.travelled + steps[0]
        blocks = self.coordinates.blocks
        move = self.coordinates.push([step * block.rate for block, step in zip(blocks, steps, strict=True)])
        if not (designs := self.variables.designs).size:
            return move
        sizes = torch.maximum(designs.sizes(self.point), designs.start.abs())
        direction = torch.from_numpy(self.design_direction(designs.of(gradient).numpy() * share))
        return torch.cat([move, direction * sizes * (rate * _DESIGN_RATE)])

    def _scale(self, here: Estimate) -> float:
        """Until the effort has been measured, the larger of two guesses stands in for it."""
        guess, coordinates = abs(self.first - here.objective), self.coordinates
        if isinstance(coordinates, FeedbackCoordinates):  # A fit that starts at the optimum changes nothing.
            guess = max(guess, float(coordinates.curvature.sum(0) @ coordinates.size**2) / 2)
        found = objective_scale(here, self.effort or guess)
        return max(found, self.variables.margin)

    def _tolerance(self) -> float:
        if (given := self.objective.settings.tolerance) is not None:
            return given
        return min(ACCEPTABLE, _AIM * max(1.0, self.count / _PATIENCE) ** 1.5)

    def _check(self) -> Verdict | None:
        holdout, here = self.holdout, self.holdout.estimate(require_bounded(self.point))
        self.due = round(self.due * 2 ** (1 / CHECKS_PER_DOUBLING))
        (gain, noise), scale = holdout.offer(self.point, here), self._scale(here)
        progress = holdout.progress(here) / self.pace  # Short steps gain little, however much there is to gain.
        if not here.finite or -gain > SIGNIFICANT * noise + _AIM * scale:
            return self._retreat(holdout.best)
        self.pace = min(1.0, _RECOVERY * self.pace)
        self.units.adapt(self.point, here.spread)
        if (verdict := self._feasibility(here)) is not None or self.unmet[-1] > FEASIBLE / 2:
            return verdict
        at_stake = float(here.multipliers @ here.means)
        progress += max(0.0, abs(at_stake) - float(here.multipliers.abs() @ here.errors))
        # The first test also measures the scale, so it is made as soon as the guess at that could be too small.
        if not progress < self._tolerance() * scale * (1 if self.effort else SIGNIFICANT):
            return None
        found = self.test(self.point, here)
        left, scale = self._left(found, here), self._scale(here)
        if left > self._tolerance() * scale:
            self.point = self.iterate = found.point
            self.pathwise, holdout.marks = True, []
            self.count = self.due = self.count // 2
            return None
        error = max(progress, left)
        return Verdict("converged", "", error / scale, error, scale) if error < self._tolerance() * scale else None

    def _feasibility(self, here: Estimate) -> Verdict | None:
        constraints, layout = self.constraints, self.objective.layout
        if not layout.count:
            self.unmet = [0.0]
            return None
        constraints.measure(self.point, self.units.probe, self.coordinates.precondition)
        unmet = float(((layout.violations(here.means) - SIGNIFICANT * here.errors) / constraints.scales).max())
        self.unmet = [*self.unmet[-CHECKS_PER_DOUBLING:], unmet]
        hopeless = self.count > _HOPELESS and unmet > max(FEASIBLE, self.unmet[0] / 2)
        return Verdict("infeasible", _INFEASIBLE) if hopeless else None

    def _retreat(self, point: Tensor) -> Verdict | None:
        self.point, self.iterate, self.pace = point, point, _RETREAT * self.pace
        if self.pace > _SLOWEST:
            return None
        self.point = self.holdout.best
        return Verdict("stalled", _STALLED)
