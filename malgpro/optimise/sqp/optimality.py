"""How far an open-loop control is from the optimum, by the quadratic programme at its gradient."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.optimise.lbfgs import Secants
from malgpro.optimise.objective import Estimate, Objective
from malgpro.optimise.settings import AIM
from malgpro.optimise.sqp.linearisation import hadamard
from malgpro.optimise.sqp.metric import Metric
from malgpro.optimise.sqp.model import measure
from malgpro.optimise.sqp.prices import least_prices
from malgpro.optimise.sqp.programme import FARTHEST, LEAST_DAMPING, Programme, Step
from malgpro.sde.generator import LANES
from malgpro.sde.noise import Sample

_DAMPINGS = (LEAST_DAMPING, 1e-4, 1e-2)  # A programme that PIQP cannot solve is made better conditioned.
_FLATTEST = 10  # A relative move m costs about m² of the scale. One that costs far less counts for at most this times.
# Rows of a Hadamard matrix. Each turns the lanes' deviations into one draw of the gradient's noise.
_SIGNS = torch.from_numpy(hadamard(LANES)[1:]).double()


class Distance(NamedTuple):
    gain: float  # In the objective's units.
    move: float  # Relative to the control.

    def accuracy(self, scale: float) -> float:
        """On the scale of `tolerance`."""
        by_cost = math.sqrt(max(0.0, self.gain) / scale)
        return min(max(by_cost, self.move), _FLATTEST * by_cost)

    def plus(self, other: "Distance") -> "Distance":
        return Distance(self.gain + other.gain, math.hypot(self.move, other.move))


def noise(programme: Programme, step: Step, draws: int) -> Distance:
    """What the sample's noise does to its optimum, from this many draws of it."""
    deviations, metric = programme.here.deviations, programme.metric
    if (
        len(deviations) != _SIGNS.shape[1]
        or not deviations.norm() > metric.model.variables.clearance * metric.slopes.norm()
    ):
        return Distance(0.0, 0.0)
    changes = _SIGNS[:draws] @ deviations
    shifts = programme.shifts(step, changes)
    return Distance(abs(float((changes * shifts).sum())) / (2 * draws), metric.relative(shifts) / math.sqrt(draws))


class Prediction:
    """One programme at a point that SQP has not been working on. `here` is an estimate on `sample`.

    `instead` replaces that estimate in the programme, as when most of its noise is known and can be taken out.
    """

    def __init__(
        self, objective: Objective, point: Tensor, sample: Sample, here: Estimate, instead: Estimate | None = None
    ) -> None:
        model = measure(
            objective,
            point,
            here,
            lambda at, weights: objective.estimate(at, sample, weights),
            sample.paths,
        )
        self.metric = metric = Metric(model, point, instead or here)
        # The model is trusted for one size of the control. One that has vanished may move until the objective feels it.
        radius = min(FARTHEST, max(1.0, AIM * math.sqrt(metric.scale / metric.cost)))
        for damping in _DAMPINGS:
            programme = Programme(metric, damping, Secants.none(len(point)), 2 * least_prices(metric), radius=radius)
            if (step := programme.solve()).solved:
                break
        else:  # Nothing is known, so all may be left to gain.
            self.move, self.distance, self.at_stake = metric.sizes, Distance(metric.scale, 1.0), 0.0
            return
        # Noise alone predicts a gain too, and seldom twice its mean.
        real = max(0.0, 1 - 2 * noise(programme, step, 2).gain / step.gain) if step.gain else 0.0
        share = 1.0
        if real:  # The model may lack curvature, so the slope at the step's end says how far to go.
            there = objective.estimate(objective.variables.project(point + step.move), sample, here.multipliers)
            bend = float((there.gradient - here.gradient) @ step.move)
            share = min(1.0, 2 * step.gain / bend) if there.finite and bend > 0 else 1.0
        self.move = math.sqrt(real) * share * step.move
        self.distance = Distance(real * share * step.gain, metric.relative(self.move))
        self.at_stake = abs(float(step.multipliers @ metric.here.means))  # What meeting the constraints would cost.
