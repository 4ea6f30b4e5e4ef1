"""Hedge a call that has been sold, when every trade costs 0.5% of its value. The market is synthetic."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

import malgpro

STRIKE, VOLATILITY, MATURITY, FEE = 100.0, 0.2, 0.25, 0.005
DT = MATURITY / 25  # The time between two trades, in years.


class Hedging(malgpro.Problem):
    """The state is the price, the shares held and the trading gain. The control is the holding to trade to."""

    def __init__(self, aversion: float = 0.5) -> None:
        risk = malgpro.MeanVariance(aversion)
        super().__init__(x0=[100.0, 0.0, 0.0], horizon=MATURITY, control_dim=1, risk=risk)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        trade = u[0] - x[1]
        return torch.stack([0 * trade, trade, -FEE * x[0] * trade.abs()]) / DT

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return VOLATILITY * x[0] * torch.stack([torch.ones_like(u), 0 * u, u])

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x[0] - STRIKE).clamp(min=0) - x[2]


def delta(t: Tensor, x: Tensor) -> Tensor:
    """Black and Scholes's holding, which ignores the fee."""
    deviation = VOLATILITY * (MATURITY - t).sqrt()
    return torch.special.ndtr((x[:1] / STRIKE).log() / deviation + deviation / 2)


def main() -> dict[str, malgpro.Evaluation]:
    problem = Hedging()
    trainer = malgpro.Trainer(malgpro.AdSGD(), dt=DT, scheme="euler", extrapolate=False, tolerance=0.02)
    result = trainer.fit(problem, malgpro.NeuralFeedback(problem))
    runs = {"delta hedge": trainer.evaluate(problem, delta), "learnt hedge": trainer.evaluate(problem, result.control)}

    figure = Figure(figsize=(10, 3.5), layout="constrained")
    holding, losses = figure.subplots(1, 2)
    for name, run in runs.items():
        print(
            f"{name}: mean cost {run.costs.mean():.2f}, deviation {run.costs.std():.2f}, objective {run.objective:.2f}"
        )
        holding.stairs(run.controls[0, :, 0], run.times, baseline=None, label=name)
        losses.hist(run.costs, bins=80, range=(1, 9), histtype="step", density=True)
    holding.set(title="Along one path", xlabel="years", ylabel="shares held")
    losses.set(title="Over 10,000 paths", xlabel="payoff and fees, less the trading gain", ylabel="density")
    holding.legend()
    figure.savefig("hedging.png")
    return runs


if __name__ == "__main__":
    main()
