"""Plan a year of releases from a reservoir, with at most a 5% chance of too little water in any month.

The inflow and the price are synthetic. Times are in months, and water is in millions of m³.
"""

import math

import torch
from matplotlib.figure import Figure
from torch import Tensor

import malgpro

RESERVE, RISK = 30.0, 0.05


def inflow(t: Tensor) -> Tensor:
    return 10 + 7 * torch.cos(math.pi / 6 * (t - 5))  # The snow melts in early summer,


def price(t: Tensor) -> Tensor:
    return 1 + 0.4 * torch.cos(math.pi / 6 * (t - 1))  # and power is dear in winter.


class Reservoir(malgpro.Problem):
    """The state is the water stored, and the control the release. The turbines lose efficiency at high rates."""

    def __init__(self) -> None:
        super().__init__(x0=[50.0], horizon=12.0, control_dim=1, constraint=malgpro.Box(0, 25), sense="max")

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return inflow(t) - u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return x.new_full((1, 1), 3.0)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return price(t) * (u[0] - 0.02 * u[0] ** 2)

    def path_constraints(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (x < RESERVE).double() - RISK

    def terminal_constraints(self, x: Tensor) -> Tensor:
        """On average, next year starts with as much as this one."""
        return 50 - x


def main() -> tuple[malgpro.Result, malgpro.Evaluation]:
    # The release is set twice a month, and Runge-Kutta follows the inflow over such long steps.
    problem = Reservoir()
    trainer = malgpro.Trainer(dt=0.5, scheme="rk4", interpolation="constant", tolerance=0.01)
    result = trainer.fit(problem, inflow)  # Releasing the inflow is a start that meets the constraints.
    run = trainer.evaluate(problem, result.control)
    print(result)

    figure = Figure(figsize=(10, 3.5), layout="constrained")
    flows, stored = figure.subplots(1, 2)
    flows.stairs(run.controls[0, :, 0], run.times, baseline=None, label="release")
    flows.plot(run.times, inflow(run.times), "--", color="C1", label="mean inflow")
    flows.set(xlabel="month", ylabel="million m³ a month")
    low, median, high = run.states[..., 0].quantile(run.times.new_tensor([RISK, 0.5, 1 - RISK]), dim=0)
    stored.plot(run.times, median, label="median")
    stored.fill_between(run.times, low, high, alpha=0.25, label="5% to 95%")
    stored.axhline(RESERVE, color="black", linewidth=0.8, label="reserve")
    stored.set(xlabel="month", ylabel="million m³ stored")
    flows.legend()
    stored.legend()
    figure.savefig("reservoir.png")
    return result, run


if __name__ == "__main__":
    main()
