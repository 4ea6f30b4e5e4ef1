"""Solve at one resolution after another, until a simulation shows that the policy no longer gains."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch

from malgpro import checks
from malgpro.controls.bounds import frozen_payoff
from malgpro.controls.rules import Rules, TablePolicy
from malgpro.dynamic.exploration import Setting, control_sizes, explore
from malgpro.dynamic.following import Constant, Following
from malgpro.dynamic.regression import features_for, levels_of, regress
from malgpro.dynamic.simulation import Rule, Simulator, Stage, guide_of, walk
from malgpro.dynamic.solver import on_a_grid
from malgpro.dynamic.stepper import Stepper, by_survival
from malgpro.dynamic.tabulation import Solution, Tabulation, grid_of
from malgpro.engines.base import Job
from malgpro.engines.runner import run
from malgpro.errors import InputError, NumericalError
from malgpro.optimise.objective import standard_error
from malgpro.optimise.settings import Settings, Stream
from malgpro.problems.scenarios import Part
from malgpro.sde.generator import LANES
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model
from malgpro.sde.noise import Sample

_EXPLORERS, _REGRESSED = 1024, 4096  # Paths at the first level: that place a grid, and that a regression is fitted to.
_MOST_NUMBERS = 1.5e8  # That the paths of a regression may hold.
_MOST_WORK = 6e7  # Of a table, as it counts it: about a minute.
COMPARED = 2048  # Paths on which two policies are compared.


class Simulated(NamedTuple):
    lanes: torch.Tensor  # Independent replicates of the signed objective.
    spread: float

    @property
    def mean(self) -> float:
        return float(self.lanes.mean())

    def less(self, other: "Simulated") -> tuple[float, float]:
        """The difference, and its standard error."""
        return self.mean - other.mean, standard_error(self.lanes - other.lanes)


class Rounds:
    def __init__(self, model: Model, grid: TimeGrid, settings: Settings) -> None:
        self.settings, self.tabular, self._first = settings, on_a_grid(model), grid
        stepper = Stepper(by_survival(model), grid, settings.engine)
        self.setting = Setting(stepper, grid, settings.control_dt, np.ones(model.control_dim), settings.seed)
        self.setting = self.setting._replace(sizes=control_sizes(self.setting))
        self.payoff = frozen_payoff(model.original) if stepper.stopping and not self.tabular else None

    @functools.cached_property
    def idle(self) -> float:
        """The signed objective of doing nothing, on the first grid."""
        try:
            return self.simulate(None, None, self._first, COMPARED // 8).mean
        except (NumericalError, InputError):
            return math.inf

    def on(self, grid: TimeGrid) -> Setting:
        stepper = self.setting.stepper
        stepper = stepper.with_model(stepper.model.spanning(grid.horizon)) if stepper.model.endless else stepper
        return self.setting._replace(stepper=stepper, grid=grid)

    def solve(self, level: int, last: Rules | None, stream: int) -> Solution | None:
        """None if this level would be too much work. The first is never."""
        setting = self.setting
        if self.tabular:
            stages, kinds = explore(setting, last, _EXPLORERS, Stream.TRAINING + stream, scouting=True)
            self._resize(stages, kinds.faithful)
            try:
                table = Tabulation(self.setting, grid_of(setting, stages, kinds, level), level)
            except InputError:  # It does not fit in memory.
                if last is None:
                    raise
                return None
            return table.solve(last) if last is None or table.work <= _MOST_WORK else None
        model, paths = setting.stepper.model, _REGRESSED * 2**level * (1 if setting.stepper.k else 8)
        numbers = paths * (len(setting.stages) * 4 * model.state_dim + setting.grid.steps * model.noise_dim)
        if last is not None and numbers > 2 * _MOST_NUMBERS:
            return None
        checks.fits_in_memory(f"A regression on {paths:,} paths", 8 * numbers, "Use fewer stages or a larger dt.")
        stages, kinds = explore(setting, last, paths, Stream.TRAINING + stream, scouting=False)
        self._resize(stages, kinds.faithful)
        independent: float = paths
        if model.scenarios is not None:
            # One that repeats under other controls tells more, and held-out ones judge whether a richer fit is better.
            independent = min(
                paths, model.scenarios._independent(Part.TRAINING) * (4**level if model.control_dim else 1)
            )
        features = features_for(
            setting.stepper.n + setting.stepper.stopping, int(independent), level, setting.stepper.stopping
        )
        policy = regress(self.setting, stages, features, levels_of(self.setting, stages, kinds, last))
        policy.payoff = self.payoff
        return Solution(policy)

    @staticmethod
    def simulator(rule: Rule, guide: Rules | None, setting: Setting, curved: bool = False) -> Simulator:
        values = guide and guide_of(guide, setting.stepper) if setting.stepper.model.scenarios is None else None
        return Simulator(setting.stepper, rule, setting.period, values, curved)

    def simulate(
        self, policy: Rules | None, guide: Rules | None, grid: TimeGrid | None = None, paths: int = COMPARED
    ) -> Simulated:
        """On held-out paths that are the same for every rule. None stands for the control nearest to zero."""
        return self._simulated(self.on(grid or self.setting.grid), policy, guide, paths, 1)[0]

    def on_halved_grids(self, policy: Rules, levels: int, curved: bool) -> list[Simulated]:
        return self._simulated(self.setting, policy, policy, COMPARED, levels, curved)

    def _simulated(
        self, setting: Setting, policy: Rules | None, guide: Rules | None, paths: int, levels: int, curved: bool = False
    ) -> list[Simulated]:
        model, jobs = setting.stepper.model, [Job(setting.grid.refined(2**i), torch.zeros(0)) for i in range(levels)]
        rule = Constant(model.rest.numpy()[:, None]) if policy is None else Following(policy)
        noise = self.settings.sampling, setting.seed, Stream.OPTIMALITY
        sample = Sample(model, jobs[-1].grid.steps, paths, *noise, part=Part.VALIDATION)
        engine, counts, found = self.simulator(rule, guide, setting, curved), sample.counts, []
        for totals, squares in (sums.costs for sums in run(engine, sample, jobs)):
            variance = squares.sum() / sample.paths - (totals.sum() / sample.paths) ** 2
            found.append(
                Simulated(torch.from_numpy(totals[counts > 0] / counts[counts > 0]), math.sqrt(max(0.0, variance)))
            )
        return found

    @np.errstate(all="ignore")
    def promise(self, policy: TablePolicy) -> tuple[float, float]:
        """What the policy's table says of the objective, on the paths of `simulate`, and its standard error.

        With no end, Bellman's equation gives each stage's cost as V(x) + increment − discount · V(x′). The objective
        less the sum of those is the equation's residual along the paths, whatever the span cuts off.
        """
        setting, stepper, model = self.setting, self.setting.stepper, self.setting.stepper.model
        steps = setting.grid.steps if model.endless else 1
        sample = Sample(model, steps, COMPARED, self.settings.sampling, setting.seed, Stream.OPTIMALITY)
        if not model.endless:
            starts = sample.initial_states(range(sample.rows)).swapaxes(0, 1)[: stepper.n]
            return float(policy.to_go(0, starts.reshape(len(starts), -1)).mean()), 0.0
        rule, total, going = Following(policy), np.zeros(sample.paths), np.ones(sample.paths, bool)
        for stage in walk(stepper, rule, setting.stages, sample.chunk(range(sample.rows))):
            before, after = (stepper.alive(x) * policy.to_go(0, x[: stepper.n]) for x in (stage.x, stage.after))
            stops = rule.stops_at(0.0, stage.x[: stepper.n])
            later = math.exp(-model.discount_rate * stage.grid.horizon) * after - policy.increment
            cost = before - (later if stops is None else np.where(stops, 0.0, later))
            total += np.where(going, model.weights.at(stage.grid.start) * cost, 0.0)
            going = going if stops is None else going & ~stops
        return float(total.mean()), standard_error(torch.from_numpy(total.reshape(-1, LANES).mean(0)))

    def state(self) -> dict[str, Any]:
        return {"grid": tuple(self.setting.grid), "sizes": torch.from_numpy(self.setting.sizes)}

    def restore(self, state: dict[str, Any]) -> None:
        self.setting = self.on(TimeGrid(*state["grid"]))._replace(sizes=state["sizes"].numpy())

    def _resize(self, stages: list[Stage], faithful: np.ndarray) -> None:
        """A control that the policy makes larger than was thought gets a wider range."""
        if faithful.any() and self.setting.stepper.k:
            used = np.abs(np.nan_to_num(np.concatenate([stage.u[:, faithful] for stage in stages], 1)))
            whole = self.setting.ranges(0.0, stages[0].x[:, :1]).whole
            sizes = np.where(whole, used.max(1), np.sqrt((used**2).mean(1)) * (1 if self.tabular else 1.5))
            self.setting = self.setting._replace(sizes=np.maximum(sizes, self.setting.sizes))
