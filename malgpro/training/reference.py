"""The distance from an open-loop control to a problem's known answer. It is only ever reported."""

import numpy as np
import torch
from torch import Tensor

from malgpro.controls.conversion import TimeFunction, tabulate
from malgpro.problems.base import Problem, defines
from malgpro.sde.grid import TimeGrid

_FEWEST_PIECES = 100  # However coarse the grid, the reference itself must be resolved.


def reference(problem: Problem, times: Tensor) -> Tensor | None:
    """The problem's `optimal_control` at `times` (M,), as (M, k), if it has one."""
    if not defines(problem, "optimal_control") or problem.optimal_control(times[0]) is None:
        return None
    return tabulate(f"{type(problem).__name__}.optimal_control", problem.optimal_control, times, problem.control_dim)


class ControlError:
    """∫‖u − u*‖² dt by Gauss's three-point rule on pieces of half steps, within which the control is a line."""

    def __init__(self, problem: Problem, grid: TimeGrid) -> None:
        pieces = grid.refined(2 * max(1, _FEWEST_PIECES // 2 // grid.steps))
        nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(3))
        self.grid, self.weights = grid, weights.repeat(pieces.steps) * pieces.dt / 2
        self.times = (pieces.midpoints[:, None] + nodes * pieces.dt / 2).flatten()
        values = reference(problem, torch.cat([self.times, grid.midpoints]))
        self.known = values is not None
        if values is not None:
            self.fine, self.coarse = values.split([len(self.times), grid.steps])

    def __call__(self, control: TimeFunction) -> float:
        return float(self.weights @ (control(self.times) - self.fine).square().sum(1))

    def on_grid(self, control: TimeFunction) -> float:
        return self.grid.dt * float((control(self.grid.midpoints) - self.coarse).square().sum())
