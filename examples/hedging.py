"""Hedge a call that has been sold, when every trade costs 0.5% of its value.

The policy is trained on recorded paths of returns, and back-tested on others. The records are synthetic.
"""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import malgpro

STRIKE, VOLATILITY, MATURITY, FEE = 100.0, 0.2, 0.25, 0.005
TRADES = 25


class Hedging(malgpro.DiscreteProblem):
    """The state is the price and the shares held. The control is the holding to trade to, and w is the next return."""

    def __init__(self, returns: malgpro.Scenarios, aversion: float = 0.5) -> None:
        risk = malgpro.MeanVariance(aversion)
        super().__init__(x0=[100.0, 0.0], horizon=TRADES, control_dim=1, disturbance=returns, risk=risk)

    def transition(self, t: Tensor, x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        return torch.cat([x[:1] * (1 + w), u])

    def stage_cost(self, t: Tensor, x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        return x[0] * (FEE * (u[0] - x[1]).abs() - u[0] * w[0])

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x[0] - STRIKE).clamp(min=0)


def delta(t: Tensor, x: Tensor) -> Tensor:
    """Black and Scholes's holding, which ignores the fee."""
    deviation = VOLATILITY * (MATURITY * (1 - t / TRADES)).sqrt()
    return torch.special.ndtr((x[:1] / STRIKE).log() / deviation + deviation / 2)


def recorded_returns(paths: int = 20_000) -> np.ndarray:
    """A stand-in for your own data, (paths, trades)."""
    return np.random.default_rng(0).normal(0, VOLATILITY * (MATURITY / TRADES) ** 0.5, (paths, TRADES))


def main() -> dict[str, malgpro.Evaluation]:
    problem, trainer = Hedging(malgpro.Scenarios(recorded_returns())), malgpro.Trainer()
    result = trainer.fit(problem, malgpro.NeuralFeedback(problem))
    print(result.message)
    runs = {"delta hedge": trainer.evaluate(problem, delta), "learnt hedge": trainer.evaluate(problem, result.control)}

    figure = Figure(figsize=(10, 3.5), layout="constrained")
    holding, losses = figure.subplots(1, 2)
    for name, run in runs.items():
        print(
            f"{name}: mean cost {run.costs.mean():.2f}, deviation {run.costs.std():.2f}, objective {run.objective:.2f}"
        )
        holding.stairs(run.controls[0, :, 0], run.times, baseline=None, label=name)
        losses.hist(run.costs, bins=80, range=(1, 9), histtype="step", density=True)
    holding.set(title="Along one path", xlabel="trade", ylabel="shares held")
    losses.set(title="Over the test scenarios", xlabel="payoff and fees, less the trading gain", ylabel="density")
    holding.legend()
    figure.savefig("hedging.png")
    return runs


if __name__ == "__main__":
    main()
