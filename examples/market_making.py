"""Quote a bid and an ask around the mid price, while keeping the inventory small. The market is synthetic.

Orders arrive at random, and less often the further a quote is from the mid price, as in Avellaneda and Stoikov's model.
"""

import torch
from matplotlib.figure import Figure
from torch import Tensor

import malgpro


class MarketMaking(malgpro.Problem):
    """The state is the inventory. The controls are the distances of the bid and the ask from the mid price."""

    def __init__(self, arrivals: float = 20.0, penalty: float = 0.5) -> None:
        super().__init__(x0=[0.0], horizon=1.0, control_dim=2, constraint=malgpro.Box(-0.5, 5), sense="max")
        self.arrivals, self.penalty = arrivals, penalty

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def jump_rate(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.arrivals * torch.exp(-u)

    def jump(self, t: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        return x.new_tensor([[1.0, -1.0]])  # A trade at the bid buys one unit, and one at the ask sells it.

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The mean earnings from the spread, less a charge for the risk of the inventory."""
        return u @ self.jump_rate(t, x, u) - self.penalty * x[0] ** 2


def main() -> malgpro.Result:
    problem, trainer = MarketMaking(), malgpro.Trainer(tolerance=0.01)
    result = trainer.fit(problem, malgpro.LinearFeedback(problem, knots=5))
    runs = {
        "fixed quotes": trainer.evaluate(problem, lambda t: torch.ones(2)),
        "learnt quotes": trainer.evaluate(problem, result.control),
    }

    figure = Figure(figsize=(10, 3.5), layout="constrained")
    quotes, held = figure.subplots(1, 2)
    inventory = torch.arange(-4.0, 5.0)
    bid, ask = result.control(0.25, inventory[:, None]).T
    quotes.plot(inventory, ask, "^-", color="C3", label="ask")
    quotes.plot(inventory, -bid, "v-", color="C2", label="bid")
    quotes.set(title="At t = 0.25", xlabel="inventory", ylabel="quote − mid price")
    for name, run in runs.items():
        print(f"{name}: {run.objective:.2f} ± {run.objective_stderr:.2f}")
        held.plot(run.times, run.states[..., 0].std(0), label=name)
    held.set(title="Over 1,000 paths", xlabel="t", ylabel="standard deviation of the inventory")
    quotes.legend()
    held.legend()
    figure.savefig("market_making.png")
    return result


if __name__ == "__main__":
    main()
