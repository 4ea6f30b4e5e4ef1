"""Find the values of an open-loop control at which the problem has a kink, as |u − 0.3| and max(u, r(t)) have.

Only a kink that stays put counts: one that depends on t and on a single component of u. The paths smooth those that
move with x.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from malgpro.optimise.objective import RICHARDSON, Estimate, Objective
from malgpro.optimise.variables import OpenLoopVariables
from malgpro.sde.steps import derivative

_OFFSETS = 2.0 ** torch.arange(-20, 3, dtype=torch.float64)  # Where to look from a value, relative to the largest.
_WINDOW = 5  # An interval has a kink if its curvature stands out from the median of this many.
_PARTS = 16  # Each round of the search divides an interval into this many.
_ELSEWHERE = 0.1  # A relative move of x, of the designs and of the other components, which a kink must ignore.
_ZERO = 1e3  # In units of rounding. A kink this near to zero is at zero.


class Kinks:
    def __init__(self, objective: Objective) -> None:
        assert isinstance(objective.variables, OpenLoopVariables)
        self.objective, self.variables, self.model = objective, objective.variables, objective.model
        structure = objective.engine.system.structure
        moving = {"x", "u"} if self.model.staged else {"x"}  # A disturbance may move a kink in u.
        self.crossed_by_paths = any(part.switches_on & moving for part in structure.values())
        self.methods = [method for method, part in structure.items() if "u" in part.switches_on]

    def update(
        self, point: Tensor, here: Estimate, probe: Callable[[Tensor, Tensor], Estimate] | None
    ) -> tuple[Tensor, bool]:
        """Hold each entry between the kinks next to it, where all is smooth. Returns the point, and if any is new.

        With a `probe`, an entry that rests on a kink crosses it if the slope on the far side leads away.
        """
        variables, known = self.variables, self.variables.kinks
        if not self.methods or variables.box is None:
            return point, False
        sides = variables.resting(point)
        if probe is not None and sides.any():
            beyond = point - 2 * sides * variables.clearance_at(point)
            crossing = probe(beyond, here.multipliers).gradient * sides > 0
            point, sides = torch.where(crossing, beyond, point), torch.where(crossing, -sides, sides)
        variables.kinks = kinks = self._around(point, torch.where(sides != 0, sides, -here.gradient))
        if kinks is None or known is None:
            return variables.project(point), kinks is not None
        return variables.project(point), bool((kinks.isfinite() & ~kinks.isclose(known, variables.clearance, 0)).any())

    def _around(self, point: Tensor, leaning: Tensor) -> Tensor | None:
        """The nearest kink below and above each entry, as (2, size), with ±∞ for none. None if there are none at all.

        An entry that is on a kink counts as on the side that `leaning` (size,) has the sign of.
        """
        variables, values = self.variables, self.variables.values(point)
        sizes = values.abs().amax(0)
        sizes = torch.where(sizes > variables.margin, sizes, 1.0)
        variables.designs.load(point)
        centre = values + variables.clearance * sizes * variables.values(leaning).sign()
        ends, found = self._bracket(centre, sizes)
        if not found.any():
            return None
        places = self._narrow(ends)
        places = torch.where(places.abs() < _ZERO * self.objective.epsilon * sizes, 0.0, places)
        found &= self._confirm(point, places, sizes, found)
        kinks = torch.tensor([[-math.inf], [math.inf]], dtype=torch.float64).repeat(1, len(point))
        variables.values(kinks)[found] = places[found]
        return kinks if found.any() else None

    def _bracket(self, centre: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """The ends (2, sides, ...) of the nearest interval where the slope changes unusually, if there is one."""
        count = len(_OFFSETS)
        scan = centre + torch.cat([-_OFFSETS.flip(0), _OFFSETS.new_zeros(1), _OFFSETS])[:, None, None] * sizes
        slopes, widths = self._slopes(scan, 1), scan.diff(dim=0)
        bends = slopes.diff(dim=0) / widths
        padded = torch.cat([bends[: _WINDOW // 2].flip(0), bends, bends[-(_WINDOW // 2) :].flip(0)])
        usual = padded.unfold(0, _WINDOW, 1).median(-1).values
        unusual = (bends - usual).abs() > usual.abs() + self.variables.clearance * slopes[1:].abs() / widths
        found, distance = torch.stack([unusual[:count].flip(0), unusual[count:]]).max(1)
        first = torch.stack([count - 1 - distance[0], count + distance[1]])
        return torch.stack([scan.gather(0, first), scan.gather(0, first + 1)]), found

    def _narrow(self, ends: Tensor) -> Tensor:
        shares = torch.linspace(0, 1, _PARTS + 1, dtype=torch.float64)[:, None, None, None]
        for _ in range(math.ceil(-math.log(self.objective.epsilon, _PARTS))):
            scan = ends[0].lerp(ends[1], shares)
            changes = self._slopes(scan, 1).diff(dim=0)
            first = (changes - changes.median(0).values).abs().nan_to_num(0.0).argmax(0, keepdim=True)
            ends = scan.gather(0, torch.cat([first, first + 1]))
        return ends.mean(0)

    def _confirm(self, point: Tensor, places: Tensor, sizes: Tensor, found: Tensor) -> Tensor:
        """Whether the slope is discontinuous at each place, also when all else is different."""
        variables, confirmed = self.variables, torch.zeros_like(found)
        others = variables.values(point) + _ELSEWHERE * sizes * torch.linspace(1, 2, len(sizes))
        offsets = torch.tensor([-3.0, -1.0, 1.0, 3.0], dtype=torch.float64)[:, None, None]
        variables.designs.load(point * (1 + _ELSEWHERE))
        for index in found.flatten(0, 1).any(0).nonzero()[:, 0]:
            scan = others.repeat(len(offsets), 2, 1, 1)
            scan[..., index] = places[..., index] + offsets * variables.clearance_at(places[..., index])
            slopes = self._slopes(scan, 2)[..., index]
            below, across, above = slopes.diff(dim=0).abs()
            confirmed[..., index] = across > _PARTS * (below + above) + variables.clearance * slopes[0].abs()
        variables.designs.load(point)
        return confirmed

    @torch.enable_grad()
    def _slopes(self, values: Tensor, distance: int) -> Tensor:
        """At `values` (..., pieces, k), the derivative of an uneven sum of the methods, at a state off the start."""
        model, times, functions = self.model, self._times(), self.objective.engine.system.functions
        x = model.start + distance * _ELSEWHERE * (1 + model.start.abs()) * _uneven(model.start)
        x, u = model.tensor(x), model.tensor(values).clone().requires_grad_()

        def total(t: Tensor, u: Tensor) -> Tensor:
            outputs = torch.cat([functions[method](t, x, u).flatten() for method in self.methods])
            return outputs @ _uneven(outputs)

        t, spread = torch.broadcast_tensors(model.clock(model.tensor(times)).detach()[..., None], u[..., None, :])
        totals = torch.vmap(total)(t[..., 0].flatten(), spread.flatten(0, -2))
        return derivative(totals, u).to("cpu", torch.float64)

    def _times(self) -> Tensor:
        """Where each piece is charged, (pieces, count). Extrapolating the trapezoid rule leaves the midpoint rule."""
        pieces, grid = self.variables.pieces.steps, self.objective.grids[-1]
        if self.objective.weights == RICHARDSON:
            return self.variables.grid.midpoints.view(pieces, -1)
        return grid.times.unfold(0, grid.steps // pieces + 1, grid.steps // pieces)


def _uneven(like: Tensor) -> Tensor:
    """Positive weights that no two terms cancel under."""
    return torch.arange(2, len(like) + 2, dtype=like.dtype, device=like.device).log()
