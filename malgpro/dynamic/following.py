"""Each kind of control as a rule that the Simulator can follow."""

from typing import NamedTuple

import numpy as np
import torch

from malgpro.controls.conversion import TimeFunction
from malgpro.controls.policies import Policy
from malgpro.controls.rules import Rules
from malgpro.dynamic.simulation import Rule, Simulator
from malgpro.dynamic.stepper import Stepper
from malgpro.errors import InputError
from malgpro.inspection.stationarity import check_stationary
from malgpro.optimise.settings import Settings
from malgpro.problems.base import defines
from malgpro.sde.grid import TimeGrid
from malgpro.sde.model import Model
from malgpro.sde.system import System


class Following(NamedTuple):
    policy: Rules

    def controls_at(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.policy.controls(self.policy.stage(t), x)

    def stops_at(self, t: float, x: np.ndarray) -> np.ndarray | None:
        return self.policy.premiums(self.policy.stage(t), x) > 0 if self.policy.stopping else None


class Constant(NamedTuple):
    values: np.ndarray  # (k, P or 1)

    def controls_at(self, t: float, x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.values, (len(self.values), x.shape[1]))

    def stops_at(self, t: float, x: np.ndarray) -> None:
        return None


class Calling(NamedTuple):
    """Any other control. A user's own object may say when to stop, with a method stops(t, x) for one path."""

    control: Policy | TimeFunction
    dt: float

    @torch.no_grad()
    def controls_at(self, t: float, x: np.ndarray) -> np.ndarray:
        time = torch.tensor(t, dtype=torch.float64)
        if isinstance(self.control, Policy):
            return self.control.plan(time, torch.from_numpy(x).T).T.numpy()
        return Constant(self.control(time[None] + self.dt / 2).T.numpy()).controls_at(t, x)

    @torch.no_grad()
    def stops_at(self, t: float, x: np.ndarray) -> np.ndarray | None:
        if (stops := getattr(getattr(self.control, "module", None), "stops", None)) is None:
            return None
        return (
            torch.vmap(stops, (None, 0))(torch.tensor(t, dtype=torch.float64), torch.from_numpy(x).T)
            .bool()
            .numpy()
            .ravel()
        )


def needs_simulator(model: Model, control: object) -> bool:
    return isinstance(control, Rules) or defines(model.problem, "stopping_cost")


def simulator_for(model: Model, grid: TimeGrid, control: Policy | TimeFunction, settings: Settings) -> Simulator:
    if model.has_mean_constraints or model.dtype != torch.float64 or model.device.type != "cpu":
        raise InputError(
            "Stopping, and a policy from DynamicProgramming, are simulated in float64 on the CPU and with no "
            "constraints on means. Leave out dtype, device and those constraints."
        )
    if model.endless:
        check_stationary(System(model.holding(None)))
    rule: Rule = Calling(control, grid.dt)
    if isinstance(control, Rules):
        rule, dims = Following(control), (model.control_dim, len(model.start))
        if (control.control_dim, control.states) != dims:
            raise InputError(
                f"The policy has (k, n) = {control.control_dim, control.states}; this problem needs {dims}."
            )
    period = settings.control_dt if isinstance(control, Policy) or not model.control_dim else None
    return Simulator(Stepper(model, grid, settings.engine), rule, period)
