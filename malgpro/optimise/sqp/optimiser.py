"""lr="auto" for an open-loop control: sequential quadratic programming on one fixed sample.

model       the mean linearisation (`model.py`), corrected by BFGS where noise or kinks hide curvature from it
direction   one quadratic programme (`programme.py`), damped as by Levenberg and Marquardt
length      a line search on the ℓ1 merit function (`search.py`)
stopping    the undamped programme predicts no gain, and every constraint holds on its own scale
"""

import functools
import math
from typing import ClassVar

import torch
from torch import Tensor

from malgpro.optimise.base import Monitor, Optimiser, Part, Verdict
from malgpro.optimise.lbfgs import Secants
from malgpro.optimise.objective import Estimate, Objective
from malgpro.optimise.scale import constraint_scales
from malgpro.optimise.settings import FEASIBLE, SIGNIFICANT
from malgpro.optimise.sqp.escapes import Escapes, Place
from malgpro.optimise.sqp.kinks import Kinks
from malgpro.optimise.sqp.metric import Metric
from malgpro.optimise.sqp.model import Measurements, Model, measure
from malgpro.optimise.sqp.optimality import Distance, noise
from malgpro.optimise.sqp.prices import Prices
from malgpro.optimise.sqp.programme import FARTHEST, LEAST_DAMPING, Programme, Step
from malgpro.optimise.sqp.search import GOOD, Search
from malgpro.optimise.variables import OpenLoopVariables
from malgpro.sde.noise import Sample

_MARGIN = 0.01  # Of the tolerance: closer than this, more steps are wasted.
_FAINT = 0.1  # Likewise, of what the sample's noise costs.
_FAST = 0.25  # While a step leaves less than this share of the gain, the next is worth taking within the tolerance.
_FACTOR = 10.0  # By which the damping changes.
_WIDER, _NARROWEST = 4.0, 1e-3  # Likewise for the trust region, and its least radius in sizes of the control.
# A model is kept if it predicted a step to this share, or under noise for a move this small.
_MATCHED, _NEAR = 0.02, 0.1
_PATIENCE = 12  # Steps in a row with next to nothing to gain by the damped model. A failed search counts for four.
_UNCURVED = 100  # A step of this many sizes of the control comes from a model that lacks curvature.
_SADDLE = 0.01  # A model that needs this ridge to be convex is not at a minimum.
_STALLED = (
    "No step improves the objective, yet its gradient is not zero. A kink can do this, if it joins several components "
    "or moves with x, and so can an unbounded slope. Smooth |z| to sqrt(z**2 + 1e-4)."
)
_INFEASIBLE = (
    "No control that meets the constraints on means was found, from any start that was tried. They may be infeasible: "
    "relax them, or widen the set that the control lies in. If they are not, pass a rough solution as `control`."
)


class Sqp:
    STATE = (
        *("point", "multipliers", "latest", "measurements", "anchor", "secants", "damping", "radius", "shift"),
        *("count", "idle", "last_gain", "gained", "origin", "earlier_paths", "cold", "staged"),
    )
    RECORDS: ClassVar = {"latest": Estimate._make, "measurements": Measurements._make, "secants": Secants._make}
    DEFAULT_ITERATIONS = 2000

    def __init__(self, objective: Objective, monitor: Monitor) -> None:
        assert isinstance(objective.variables, OpenLoopVariables)
        self.objective, self.monitor = objective, monitor
        self.variables, self.layout = objective.variables, objective.layout
        self.point, self.multipliers = self.variables.start, torch.zeros_like(self.layout.floors)
        self.latest: Estimate | None = None
        self.measurements: Measurements | None = None
        self.anchor: Tensor | None = None  # Where the model was last seen to be right.
        self.secants, self.damping, self.shift = Secants.none(len(self.point)), LEAST_DAMPING, 0.0
        self.radius, self.count, self.idle, self.cold = FARTHEST, 0, 0, True
        self.last_gain, self.gained = math.inf, 0.0  # The last prediction, and the Lagrangian's fall on this sample.
        self.origin, self.earlier_paths = self.point, 0  # The answer of a smaller sample, and its size.
        self.staged = True  # Until the stages have been seen to mislead.
        self.prices, self.escapes, self.kinks = (
            Prices(self.layout),
            Escapes(objective, self._estimate),
            Kinks(objective),
        )
        # Of the constraints, and the violations that are as good as none.
        self._scales = self._slack = self.multipliers
        self._scaled: Tensor | None = None  # The point that those scales belong to.
        self._model: Model | None = None
        self.parts: dict[str, Part] = {
            "sqp": self,
            "prices": self.prices,
            "escapes": self.escapes,
            "variables": self.variables,
        }

    @functools.cached_property
    def sample(self) -> Sample:
        return self.objective.sample(self.objective.paths, self.objective.stream, keep=True)

    @property
    def here(self) -> Estimate:
        assert self.latest is not None
        return self.latest

    @property
    def model(self) -> Model:
        if self.measurements is None:
            self._model = measure(self.objective, self.point, self.here, self._probe, self.sample.paths, self.staged)
            self.measurements, self.anchor = self._model.measurements, self.point
        elif self._model is None or self._model.measurements is not self.measurements:
            self._model = Model(self.objective, self.measurements)
        return self._model

    def warm_start(self, point: Tensor, multipliers: Tensor | None, previous: Optimiser | None = None) -> None:
        self.point, self.multipliers = point, self.multipliers if multipliers is None else multipliers
        self.cold = False
        if isinstance(previous, Sqp):
            self.damping, self.staged = min(1.0, previous.damping), previous.staged
            self.escapes.nudged, self.escapes.restarts = previous.escapes.nudged, previous.escapes.restarts
            if previous.objective.stream != self.objective.stream:
                self.origin, self.earlier_paths = point, previous.objective.paths
            if (previous.point.shape, previous.multipliers.shape) == (point.shape, self.multipliers.shape):
                self.measurements = previous.measurements

    def halt(self) -> None:
        """The line search has already refused any divergence."""

    def step(self) -> Verdict | None:
        if self.latest is None:
            self._begin()
            return None
        metric = Metric(self.model, self.point, self.here)
        share = _MARGIN * self.objective.settings.aim + self.objective.epsilon**0.75
        if self._scaled is not self.point:
            self._scales, self._scaled = constraint_scales(self.objective, self.point), self.point
        self._slack = share * self._scales + _MARGIN**0.5 * self.here.errors
        programme, step = self._programme(metric)
        aim, self.count = self.objective.settings.aim, self.count + 1
        wanted = (aim * (_MARGIN if step.gain < _FAST * self.last_gain else 1.0)) ** 2 * metric.scale
        wanted += self.objective.epsilon**1.5 * metric.cost
        # Among the kinks of a sample's own paths the gradient never falls far below its noise.
        audible = min(SIGNIFICANT**2, _FAINT * 2 ** min(self.count / 2, _PATIENCE))
        drowned = step.gain > wanted and step.gain <= audible * noise(programme, step, 1).gain
        level = metric.residual(step.move) <= max(_NEAR, SIGNIFICANT * aim)
        small = aim > 0 and step.solved and (drowned or (step.gain <= wanted and level))
        self.last_gain, self.shift = step.gain, programme.shift
        if small and self._feasible(step, metric):
            undamped = self._undamped(programme, step)
            if drowned or (undamped.solved and undamped.gain <= aim**2 * metric.scale + wanted):
                return self._conclude(programme, step, step if drowned else undamped)
        elif self.prices.paying and self.anchor is None:  # An inherited model may not feel a constraint that now binds.
            self.measurements, self.prices.paying = None, False
            return None
        elif self.prices.paying and self._crosses_kinks(step):
            return None
        elif self.prices.exhausted(programme, step):
            return self._start_again()
        self.idle = self.idle + 1 if small else self.idle
        if self.idle >= _PATIENCE:
            return self._conclude(programme, step, self._undamped(programme, step), stalled=True)
        self._advance(programme, step, small)
        return None

    def _estimate(self, point: Tensor, multipliers: Tensor, probe: bool = False) -> Estimate:
        self.monitor(self.sample.paths, probe)
        return self.objective.estimate(point, self.sample, multipliers)

    def _probe(self, point: Tensor, multipliers: Tensor) -> Estimate:
        return self._estimate(point, multipliers, True)

    def _stand(self, point: Tensor, multipliers: Tensor) -> None:
        """At a point that no search found."""
        if not (estimate := self._estimate(point, multipliers)).finite:
            raise self.objective.explain(point, self.sample)
        self.point, self.multipliers, self.latest = point, multipliers, estimate

    def _begin(self) -> None:
        self._stand(self.point, self.multipliers)
        for escape in (self.escapes.from_a_bound, self.escapes.from_rest) if self.cold else ():
            self._go_to(escape(self.point, self.here))
        self._find_kinks()

    def _go_to(self, place: Place | None) -> None:
        if place is not None:
            (self.point, self.latest), self.measurements, self.idle = place, None, 0

    def _find_kinks(self, cross: bool = False) -> bool:
        """Whether the kinks that hold the point have changed."""
        point, changed = self.kinks.update(self.point, self.here, self._probe if cross else None)
        if not point.equal(self.point):
            self._stand(point, self.multipliers)
        if changed:  # Steps across them looked far too curved.
            self.secants = Secants.none(len(point))
        return changed

    def _crosses_kinks(self, step: Step) -> bool:
        """A constraint may be out of reach only because entries are held on the near side of their kinks."""
        if not self.variables.resting(self.point).any():
            return False
        self._stand(self.point, step.multipliers)
        return self._find_kinks(cross=True)

    def _programme(self, metric: Metric) -> tuple[Programme, Step]:
        programme = Programme(metric, self.damping, self.secants, self.prices.opening(metric), self.shift, self.radius)
        step = programme.solve()
        if not self.layout.count and self.damping < 1 and (step.move / metric.sizes).abs().max() > _UNCURVED:
            self.damping = 1.0
            return self._programme(metric)
        return programme, self.prices.steer(programme, step, self._slack)

    def _undamped(self, programme: Programme, step: Step) -> Step:
        """Damping and secants both shorten steps, so neither may pass for convergence."""
        if (self.damping, self.radius) == (LEAST_DAMPING, FARTHEST) and not len(self.secants.steps):
            return step
        plain = Programme(
            programme.metric, LEAST_DAMPING, Secants.none(len(self.point)), self.prices.values, self.shift
        )
        return max(plain.solve(), step, key=lambda each: each.gain)

    def _feasible(self, step: Step, metric: Metric) -> bool:
        """Each constraint holds on its own scale, and binds if it has a multiplier."""
        here = self.here
        stake = step.multipliers.abs() @ (here.means.abs() - self._slack).clamp(min=0)
        return bool(
            (self.layout.violations(here.means) <= self._slack).all()
            and stake <= _NEAR * self.objective.settings.aim * metric.scale
        )

    def _advance(self, programme: Programme, step: Step, small: bool) -> None:
        model, metric, here = programme.model, programme.metric, self.here
        weights = self.prices.weigh(step, _NEAR * metric.scale / self._scales)
        search = Search(self.objective, self._estimate, programme, step, weights)
        trial = search() if search.predicted > 0 else None
        if trial is None:
            self.secants, self.idle = Secants.none(len(self.point)), self.idle + _PATIENCE // 3
            self._restrain(_FACTOR**-2, step, metric)
            current = self.anchor is not None and self.anchor.equal(self.point)
            self.measurements = self.measurements if current else None
            self._find_kinks()
            return
        move, self.idle = trial.point - self.point, self.idle * small
        self.point, self.latest, self.multipliers = trial.point, trial.estimate, trial.estimate.multipliers
        self.gained += min(trial.fall, min(1.0, trial.length) * 2 * step.gain)
        if trial.length < 1:
            self._restrain(trial.length, step, metric)
        elif trial.ratio > GOOD:
            self.damping, self.radius = max(LEAST_DAMPING, self.damping / _FACTOR), min(FARTHEST, _WIDER * self.radius)
        change, blocks = trial.change, programme.region.blocks
        bend = model.space.bend(move.numpy())
        missed = (trial.estimate.means - here.means - (moved := model.change(move))) / metric.reaches
        matched = abs(float(move @ change) - bend) <= _MATCHED * abs(bend)
        if matched and missed.norm() <= _MATCHED * (moved / metric.reaches).norm():
            self.anchor = self.point
        elif model.exact or self.anchor is None or metric.relative(self.point - self.anchor) > _NEAR:
            self.measurements = None
        # What was learnt so far away no longer holds, and a heavy damping does not act along the secants.
        if metric.relative(move) > 1 or self.damping > _FACTOR:
            self.secants = Secants.none(len(move))
        elif not (model.exact or matched):
            if blocks is not None:
                change = change.clone()
                self.variables.values(change).add_(
                    (torch.from_numpy(blocks) @ self.variables.values(move)[..., None])[..., 0]
                )
            self.secants = self.secants.add(move, change)
        if trial.length < 1:
            self._find_kinks()

    def _restrain(self, length: float, step: Step, metric: Metric) -> None:
        """As much as would have made the step this short. Prices would outbid a damping, so there a radius does it."""
        needed = step.gain * (1 / length - 1) / (float((metric.local + metric.uniform) @ step.move**2) or math.inf)
        self.damping = max(needed, 2 * self.damping)
        if self.layout.count:
            taken = length * float((step.move / metric.sizes).abs().max())
            self.damping, self.radius = min(1.0, self.damping), max(_NARROWEST, min(self.radius, 2 * taken))

    def _conclude(self, programme: Programme, step: Step, left: Step, stalled: bool = False) -> Verdict | None:
        """The programme has nothing more to offer. That is final only if its model and its multipliers are current."""
        metric = programme.metric
        moved = (step.multipliers - self.multipliers).abs() @ metric.reaches
        if self.anchor is None or (
            not stalled and moved > _NEAR * (step.multipliers.abs() @ metric.reaches) + _MARGIN * metric.scale
        ):
            self.measurements, self.idle = None, self.idle + 1
            if moved:
                self._stand(self.point, step.multipliers)
            if self.idle < _PATIENCE:
                return None
        if programme.shift > _SADDLE and not self.escapes.nudged:
            self._go_to(self.escapes.from_a_saddle(self.point, self.here))
            return None
        if self.staged and not programme.model.exact and (programme.shift > 1 or stalled):
            # The curvature of a few noisy paths may be far off, and a large ridge would hide what is left to gain.
            self.staged, self.measurements, self.idle, self.shift = False, None, 0, 0.0
            self.damping, self.radius = LEAST_DAMPING, FARTHEST
            return None
        if self._find_kinks(cross=True):
            self.idle, self.last_gain = 0, math.inf
            return None
        if stalled and self.prices.paying:
            return self._start_again()
        self.multipliers = step.multipliers
        unmet = self.layout.violations(self.here.means) > FEASIBLE * self._scales + self._slack
        if not step.solved or not left.solved or unmet.any():  # Then the programme tells nothing of the distance.
            return Verdict("stalled", _STALLED)
        sampling = noise(programme, step, 4)
        if self.here.noisy and self.kinks.crossed_by_paths:
            # Lanes agree if as many paths of each are past a kink. That places it to within a path, and no better.
            sampling = Distance(*map(max, sampling, (metric.scale / self.sample.paths**2, 1 / self.sample.paths)))
        if stalled and step.gain < SIGNIFICANT**2 * sampling.gain:  # It is among the kinks of the sample's own paths.
            stalled, left = False, step
        elif stalled and metric.residual(left.move) > 1:
            return Verdict("stalled", _STALLED)
        if self.earlier_paths:  # What this sample gained on the last one's answer is an independent check on the model.
            share = self.earlier_paths / (self.earlier_paths + self.sample.paths) / 2
            seen = Distance(share * self.gained, share**0.5 * metric.relative(self.point - self.origin))
            sampling = Distance(*map(max, sampling, seen))
        distance = Distance(left.gain, metric.relative(left.move)).plus(sampling)
        status, message = ("stalled", _STALLED) if stalled else ("converged", "")
        checked = self.objective.stream > 0 or sampling.gain <= self.objective.epsilon**0.75 * metric.scale
        checked &= self.objective.settings.aim > 0
        return Verdict(status, message, distance.accuracy(metric.scale), distance.gain, metric.scale, checked)

    def _start_again(self) -> Verdict | None:
        """From another point. When none is left, it returns to the one that came nearest to feasible."""
        prices = self.prices.values
        violation = float((self.layout.violations(self.here.means) * prices / prices.max()).sum())
        self._stand(self.escapes.nearest_to_feasible(self.point, violation), torch.zeros_like(self.multipliers))
        if not self.escapes.restarts:
            return Verdict("infeasible", _INFEASIBLE)
        self.prices.forget()
        self.secants, self.damping, self.radius = Secants.none(len(self.point)), LEAST_DAMPING, FARTHEST
        self.shift, self.measurements = 0.0, None
        self._go_to(self.escapes.from_infeasibility(self.point, self.here))
        return None
