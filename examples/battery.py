"""Size a battery for a day of electricity prices, and then run it in three ways.

The prices and the costs are synthetic. Times are in hours, energy in MWh, power in MW and money in EUR.
"""

import warnings
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import malgpro

DT = 1.0  # The power is set every hour.
HOURS = np.arange(49.0)  # Two days, so that a plan made this evening can look into tomorrow.
PRICES = 80 - 20 * np.cos(np.pi / 12 * (HOURS - 4)) - 30 * np.cos(np.pi / 6 * (HOURS - 2))


class Battery(malgpro.Problem):
    """The state is the charge and the error of the price forecast. The control is the power bought, or sold if < 0."""

    def __init__(self, capacity: Any, rent: float = 45.0, wear: float = 8.0, horizon: float = 24.0) -> None:
        super().__init__(
            x0=[0.0, 0.0], horizon=horizon, control_dim=1, noise="diagonal", constraint=malgpro.Box(-1, 1), sense="max"
        )
        self.forecast = malgpro.TimeSeries(PRICES, times=HOURS)
        self.capacity, self.rent, self.wear = capacity, rent, wear  # The rent is that of a MWh for a day.

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.stack([u[0], -x[1] / 3])  # An error lasts about three hours.

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return x.new_tensor([0.0, 15.0])

    def control_bounds(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """No step may take the charge below empty or above full."""
        return -x[:1] / DT, (self.capacity - x[:1]) / DT

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return -(self.forecast(t) + x[1]) * u[0] - self.wear * u[0] ** 2 - self.rent * self.capacity / 24


def main(days: int = 4) -> tuple[malgpro.Result, dict[str, malgpro.Evaluation]]:
    # The steps are the model's own decisions, and not an approximation. So a shorter one is neither used nor wanted.
    warnings.filterwarnings("ignore", ".*The grid is too coarse")
    settings: dict[str, Any] = {"dt": DT, "scheme": "euler", "extrapolate": False, "tolerance": 0.03}
    sizing = Battery(malgpro.Design(1.0, low=0.0))
    schedule = malgpro.solve(sizing, **settings)
    capacity = schedule.design["capacity"].item()
    print(f"A battery of {capacity:.2f} MWh earns {schedule.objective:.2f} EUR a day on a schedule, after its rent")
    for name, found in malgpro.sensitivities(sizing, schedule, ["rent", "wear"]).items():
        print(f"One more EUR of {name} changes the day's profit by {found.value:.2f} EUR")

    problem = Battery(capacity)
    policy = malgpro.solve(problem, control=malgpro.NeuralFeedback(problem), **settings)
    print(f"A policy that sees the price earns {policy.objective:.1f} ± {policy.objective_stderr:.1f} EUR")
    controls = {
        "Schedule": schedule.control,
        "Policy": policy.control,
        "Receding horizon": malgpro.RecedingHorizon(Battery(capacity, horizon=12.0), **settings),
    }
    # The receding horizon solves at every hour of every day, so few days are run. A ranking takes hundreds.
    trainer = malgpro.Trainer(**settings, sampling="iid")
    runs = {name: trainer.evaluate(problem, control, paths=days) for name, control in controls.items()}
    for name in list(runs)[1:]:
        gain = runs[name].difference(runs["Schedule"])
        print(f"{name} less schedule, on the same {days} days: {gain.value:.0f} ± {gain.stderr:.0f} EUR a day")
    draw(problem, runs).savefig("battery.png")
    return schedule, runs


def draw(problem: Battery, runs: dict[str, malgpro.Evaluation]) -> Figure:
    figure = Figure(figsize=(10, 5), layout="constrained")
    rows = figure.add_gridspec(2, 1, height_ratios=[2, 3])
    price, first = figure.add_subfigure(rows[0]).subplots(), runs["Schedule"]
    panels = figure.add_subfigure(rows[1]).subplots(1, 3, sharey=True)
    forecast = problem.forecast(first.times)
    price.plot(first.times, (forecast + first.states[:3, :, 1]).T, linewidth=1)
    price.plot(first.times, forecast, "k--", label="forecast")
    price.set(title="Three synthetic days", ylabel="price (EUR/MWh)")
    price.legend()
    for axes, (name, run) in zip(panels, runs.items(), strict=True):
        axes.plot(run.times, run.states[:3, :, 0].T)
        axes.axhline(problem.capacity, color="grey", linewidth=0.8)
        axes.set(title=name, xlabel="hour", xticks=range(0, 25, 6))
    panels[0].set(ylabel="charge (MWh)")
    return figure


if __name__ == "__main__":
    main()
