"""Choose a fit's smoothing from a few paths: what needs it, and how wide it is."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from malgpro.errors import InputError
from malgpro.frontend.discontinuities import is_discontinuous
from malgpro.problems.base import TERMINAL
from malgpro.problems.bounds import limits
from malgpro.problems.sets import project
from malgpro.sde.steps import derivative, derivatives, jacobian, over_points
from malgpro.sde.system import Paths, System
from malgpro.smoothing.base import Comparison, Smoothing
from malgpro.smoothing.indicators import margins

SMOOTHED = ("running_cost", "stage_cost", "path_constraints", *TERMINAL, "exit_cost", "jump_rate")
_INEQUALITIES = ("path_constraints", "terminal_constraints")
_PROBES = 64
_TIMES = 20  # Margins are measured at this many times.
_SHARES_HOLDING = (1.0, 0.0, 0.5, 0.5)  # Of the comparisons, at successive probes.
_FIRST_WIDTH = 0.3  # Of a margin's root mean square, so that a threshold pulls on paths however far from it they start.
_RESOLVED = 0.12  # Of a margin's standard deviation. Once extrapolated, it moves a probability by about 0.001.
_NORMAL_RATIO = math.sqrt(math.pi / 2)  # Of the standard to the mean absolute deviation, which long tails inflate less.
_NEARLY = 1.3  # A width within this factor of that is resolved.
_LEAST_CUT, _MOST_CUT = 2, 8  # Of a width in one stage. After more, the last control would feel no pull.
# If this share of paths sits on a threshold, it moves by this many widths to clear them.
_ATOM, _CLEARANCE = 0.01, 10.0
_SHARP, _AGREEMENT = 1e-9, 0.9  # With this share of its width, a smoothed method is exact at this share of the probes.


class Points(NamedTuple):
    t: Tensor
    x: Tensor
    u: Tensor


class Spread(NamedTuple):
    """Of each margin that `Smoothing.widths` has an entry for."""

    size: Tensor  # The root mean square.
    deviation: Tensor  # Between paths.
    atoms: Tensor  # +1 or −1 where many paths sit exactly on a threshold and the comparison holds or fails there.


def needs_smoothing(system: System) -> bool:
    """Whether there is anything to calibrate."""
    in_stages = system.model.staged and "x" in system.structure["transition"].switches_on
    return system.model.smoothing is None and (bool(_switching(system)) or system.model.events is not None or in_stages)


@torch.enable_grad()
def first_smoothing(system: System, paths: Paths) -> Smoothing:
    """For a system that is not smoothed yet. It is narrow enough for the gradient on these paths to be accurate."""
    model, probes = system.model, _probes(system, paths)
    continuous = _continuous(system, probes)
    chosen = [_quiet_walls(system, probes, continuous)]
    comparisons: dict[str, list[Comparison | None]] = {}
    for method in _switching(system):
        found = _discontinuous_comparisons(system.functions[method], probes, continuous, [*model.designs.values()])
        for moves, reads in found:
            entries = sum(map(len, chosen)) + torch.arange(moves.numel()).view(moves.shape)
            comparisons.setdefault(method, []).append(Comparison(entries, reads) if moves.any() else None)
            chosen.append(moves.flatten())
    controlled_rates = "jump_rate" in comparisons or (model.sources > 0 and _moves_rates(system, probes, continuous))
    widths = model.tensor(torch.cat(chosen))
    smoothing = Smoothing(continuous, comparisons, widths, torch.zeros_like(widths), widths, controlled_rates)
    spread = measure(system, paths, smoothing)
    widest = widths * _FIRST_WIDTH * torch.where(spread.size > 0, spread.size, 1.0)
    for method in set(comparisons) & set(_INEQUALITIES):
        if _holds(system, paths, method):
            entries = torch.cat([part.entries.flatten() for part in comparisons[method] if part])
            near = _FIRST_WIDTH * spread.deviation[entries]
            widest[entries] = torch.where(near > 0, near.minimum(widest[entries]), widest[entries])
    widths = torch.where(spread.deviation > 0, widths * spread.deviation * (_RESOLVED / _LEAST_CUT), widest / _MOST_CUT)
    smoothing = _with_widths(smoothing._replace(widest=widest), widths, spread)
    _check_logic(system, smoothing, probes)
    return smoothing


def has_new_indicators(system: System, paths: Callable[[], Paths]) -> bool:
    """Whether a comparison that made no discontinuity when the system was smoothed makes one now."""
    model = system.model
    point = [model.tensor(part) for part in (model.time, model.start, model.rest)]
    known = model.smoothing.comparisons if model.smoothing else {}
    suspects = [method for method in _switching(system) if method not in known]
    if not any(margins(system.functions[method], *point) for method in suspects):
        return False
    exact = system.updated(model.smoothed(None))
    return any(method in suspects for method in first_smoothing(exact, paths()).comparisons)


def _switching(system: System) -> list[str]:
    return [method for method in SMOOTHED if method in system.structure and "x" in system.structure[method].switches_on]


def is_resolved(smoothing: Smoothing, spread: Spread) -> bool:
    """Whether the noise is far wider than every width, so that the smoothing hardly moves the optimum."""
    return bool((smoothing.widths <= _NEARLY * _RESOLVED * spread.deviation).all())


def narrowed(smoothing: Smoothing, spread: Spread, alone: bool) -> Smoothing:
    """The next smoothing. The widths that the noise does not cover shrink.

    If there are none, all do, provided that they `alone` can be at fault.
    """
    widths, covered = smoothing.widths, _RESOLVED * spread.deviation
    if alone and smoothing.extrapolated and is_resolved(smoothing, spread):
        covered = widths / _LEAST_CUT
    return _with_widths(
        smoothing, covered.clamp(widths / _MOST_CUT, widths * (1 if smoothing.extrapolated else _MOST_CUT)), spread
    )


def _with_widths(smoothing: Smoothing, widths: Tensor, spread: Spread) -> Smoothing:
    """Where noise does not spread the paths, a fit would put them all on an extrapolated indicator's overshoot."""
    spreads = bool((widths <= _LEAST_CUT * _RESOLVED * spread.deviation).all())
    return smoothing._replace(widths=widths, shifts=_CLEARANCE * spread.atoms, extrapolated=spreads)


@torch.no_grad()
def control_ranges(system: System, paths: Paths) -> Tensor:
    """The usual room (k,) between `control_bounds`. With one bound it is that bound's size, and failing that 1."""
    t, x = paths.times[:-1].repeat(len(paths.states)), paths.states[:, :-1].flatten(0, 1)
    pairs = torch.vmap(functools.partial(limits, system.model.problem))(t, x)
    room, sizes = (part.nan_to_num(0.0, 0.0, 0.0).abs().mean((0, 1)) for part in (pairs.diff(dim=1), pairs))
    return torch.where(room > 0, room, torch.where(sizes > 0, sizes, 1.0))


@torch.no_grad()
def measure(system: System, paths: Paths, smoothing: Smoothing) -> Spread:
    """`system` is the exact one. Paths count until they are absorbed."""
    events, count = system.model.events, paths.controls.shape[1]
    steps = torch.linspace(0, count - 1, min(count, _TIMES)).long()
    x, u = paths.states[:, steps + 1], paths.controls[:, steps]
    t, alive = paths.times[steps + 1].expand(len(x), -1), x.isfinite().all(-1)
    parts = [_spread(x[..., :0], alive)]
    if events is not None and events.walls is not None and events.absorbing:
        distances = events.walls.distances(x)
        parts, alive = [_spread(distances, alive)], alive & (distances > 0).all(-1)
    for method in smoothing.comparisons:
        when = slice(-1, None) if method in TERMINAL else slice(None)
        function = functools.partial(margins, system.functions[method])
        points = (part[:, when].flatten(0, 1) for part in (t, x, u))
        found = torch.vmap(lambda *point, f=function: torch.cat([part.signed.flatten() for part in f(*point)]))(*points)
        sides = torch.cat(
            [torch.full((part.signed.numel(),), part.tie) for part in function(t[0, 0], x[0, 0], u[0, 0])]
        )
        spread = _spread(found.unflatten(0, (len(x), -1)), alive[:, when])
        parts.append(spread._replace(atoms=spread.atoms * sides.to(x)))
    return Spread(*(torch.cat(column) for column in zip(*parts, strict=True)))


def _spread(values: Tensor, counted: Tensor) -> Spread:
    """From (paths, times, entries), and a mask (paths, times)."""
    values = torch.where(counted[..., None] & values.isfinite(), values, math.nan)
    size = values.square().nanmean((0, 1)).sqrt().nan_to_num()
    deviation = _NORMAL_RATIO * (values - values.nanmedian(0).values).abs().nanmean((0, 1)).nan_to_num()
    atoms = ((values == 0).to(size).mean((0, 1)) > _ATOM) & (deviation > 0)
    return Spread(size, deviation, atoms.to(size))


def _holds(system: System, paths: Paths, method: str) -> bool:
    """Whether a constraint is met already. It then needs no pull from afar, which would only make it far stricter."""
    t = paths.times[1:].expand(len(paths.states), -1)
    means = over_points(2)(system.functions[method], t, paths.states[:, 1:], paths.controls).mean(0)
    return bool(((means[-1] if method in TERMINAL else means) <= 0).all())


def _probes(system: System, paths: Paths) -> Points:
    """States that the paths visit, with other controls than theirs, since a control of zero often stops everything."""
    model, generator = system.model, torch.Generator().manual_seed(0)
    path, step = (torch.randint(size, (_PROBES,), generator=generator) for size in paths.controls.shape[:2])
    x, u = paths.states[path, step], paths.controls[path, step].nan_to_num()
    u = u + (1 + u.abs()) * torch.randn(u.shape, generator=generator).to(u)
    x = torch.where(x.isfinite(), x, model.tensor(model.start))
    return Points(paths.times[step], x, project(model.constraint, u, model.horizon / _PROBES))


def _values(system: System, method: str, points: Points) -> Tensor:
    """(probes, rows, columns)"""
    values = torch.vmap(system.functions[method])(*points).nan_to_num(0.0)
    return values.reshape(*values.shape[:2], -1)


def _continuous(system: System, probes: Points) -> Tensor:
    """A component is discrete if jumps alone move it, by amounts that depend on nothing that is continuous."""
    if system.model.staged:  # No derivative passes through a state that the control cannot reach.
        return _reached(system, probes, "transition")
    if not system.model.sources:
        return torch.ones_like(probes.x[0], dtype=torch.bool)
    drift, diffusion, sizes = (_values(system, method, probes) for method in ("drift", "diffusion", "jump"))
    continuous = (torch.cat([drift, diffusion], -1) != 0).any(2).any(0) | (sizes == 0).all(2).all(0)
    for _ in continuous:
        continuous = continuous | _responds(system, "jump", probes, continuous)
    return continuous


def controlled_states(system: System, paths: Paths) -> Tensor:
    """(n,): those that the control or a Design moves, directly or through others."""
    methods = (method for method in ("transition", "drift", "diffusion", "jump") if method in system.structure)
    return _reached(system, _probes(system, paths), *methods) | (system.model.sources > 0)


def _reached(system: System, probes: Points, *methods: str) -> Tensor:
    reached = torch.zeros_like(probes.x[0], dtype=torch.bool)
    while True:
        more = reached | torch.stack([_responds(system, method, probes, reached) for method in methods]).any(0)
        if more.equal(reached):
            return reached
        reached = more


def _responds(system: System, method: str, probes: Points, continuous: Tensor) -> Tensor:
    """For each row of a method's value, whether the control, the continuous components or a Design can change it."""
    moved = probes.x + continuous * (1 + probes.x.abs()) * torch.linspace(-1, 1, _PROBES).to(probes.x)[:, None]
    here, there = (_values(system, method, points) for points in (probes, Points(probes.t, moved, probes.u.roll(1, 0))))
    designs = list[Tensor](system.model.designs.values())
    by_design = [any(slope.any() for slope in derivatives(row, designs)) for row in here.unbind(1)]
    return (here != there).any(2).any(0) | torch.tensor(by_design, device=here.device)


def _moves_rates(system: System, probes: Points, continuous: Tensor) -> bool:
    direct = "u" in system.structure["jump_rate"].depends_on or "horizon" in system.model.designs
    return direct or bool(_responds(system, "jump_rate", probes, continuous).any())


def _quiet_walls(system: System, probes: Points, continuous: Tensor) -> Tensor:
    """For each absorbing wall, whether it is reached with no noise to blur it."""
    events = system.model.events
    if events is None or events.walls is None or not events.absorbing:
        return continuous[:0]
    quiet = (_values(system, "diffusion", probes) == 0).all(2).all(0)
    return (events.walls.axes & continuous & quiet).any(1)


def _discontinuous_comparisons(
    function: Callable[..., Tensor], probes: Points, continuous: Tensor, designs: list[Tensor]
) -> list[tuple[Tensor, Tensor]]:
    """For each comparison, which entries move continuously, and what they read. Empty if the function is continuous.

    The test runs on segments that a Newton step aims through each threshold. One may show only while the others hold,
    or fail, so the segments also start from probes that have been moved across those.
    """
    found, margin, steps = _thresholds(function, probes, continuous, designs)
    starts = [(probes.x, steps)]
    if margin.shape[1] > 1:
        random = torch.rand(margin.shape, generator=torch.Generator().manual_seed(0)).to(margin)
        holding = random < torch.tensor(_SHARES_HOLDING).repeat(_PROBES // len(_SHARES_HOLDING)).to(margin)[:, None]
        x = probes.x - (((margin > 0) != holding)[..., None] * (1 + random[..., None] / 2) * steps).sum(1)
        starts.append((x, _thresholds(function, probes._replace(x=x), continuous, designs)[2]))

    def along(point: Tensor) -> Tensor:
        return function(point[0], *point[1:].split([probes.x.shape[1], probes.u.shape[1]]))

    for x, steps in starts:
        for step in steps.unbind(1):
            # A probe that is on the threshold has no step to it, so it takes one of its own size.
            beyond = torch.where(step.any(1, keepdim=True), step, continuous * (1 + x.abs()))
            first, last = (torch.cat([probes.t[:, None], x - share * beyond, probes.u], 1) for share in (-0.1, math.e))
            if is_discontinuous(along, first, last):
                return found
    return []


def _thresholds(
    function: Callable[..., Tensor],
    probes: Points,
    continuous: Tensor,
    designs: list[Tensor],
) -> tuple[list[tuple[Tensor, Tensor]], Tensor, Tensor]:
    """Those entries and what they read; their margins (probes, entries); and Newton's steps to zero, (..., n)."""
    x, found = probes.x.clone().requires_grad_(), []
    values, steps = [probes.x[:, :0]], [probes.x[:, None][:, :0]]
    signed = torch.vmap(lambda *point: [point[0], *(part.signed for part in margins(function, *point))])
    for margin in signed(probes.t, x, probes.u)[1:]:
        flat = margin.reshape(_PROBES, -1)
        slopes = jacobian(flat, x).nan_to_num(0.0, 0.0, 0.0) * continuous
        reads = (slopes != 0).any(0)
        moves = reads.any(1) | any(derivative(flat, design).any() for design in designs)
        found.append((moves.view(margin.shape[1:]), reads.view(*margin.shape[1:], -1)))
        newton = flat.detach()[..., None] * slopes / slopes.square().sum(-1, keepdim=True)
        values.append(flat.detach()[:, moves])
        steps.append(newton.nan_to_num(0.0, 0.0, 0.0)[:, moves])
    return found, torch.cat(values, 1), torch.cat(steps, 1)


def _check_logic(system: System, smoothing: Smoothing, probes: Points) -> None:
    """A function may use a truth value in a way that a probability cannot stand in for."""
    sharp = system.updated(system.model.smoothed(smoothing._replace(widths=_SHARP * smoothing.widths)))
    moved = probes.x + smoothing.continuous * (1 + probes.x.abs()) * torch.randn(
        probes.x.shape, generator=torch.Generator().manual_seed(0)
    ).to(probes.x)
    for method in smoothing.comparisons:
        try:
            exact, smooth = (torch.vmap(each.functions[method])(probes.t, moved, probes.u) for each in (system, sharp))
            agree = exact.isclose(smooth, equal_nan=True) | ~exact.isfinite()
        except (RuntimeError, TypeError, IndexError):
            agree = torch.zeros(1)
        if agree.double().mean() < _AGREEMENT:
            raise InputError(
                f"{system.label(method)} has an indicator that cannot be smoothed. Combine comparisons with &, |, ~ "
                "and torch.where, whose branches must both be finite, and turn them into numbers with .double()."
            )
