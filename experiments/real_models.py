"""Plain backpropagation beside malgpro, and the coverage of its error bars: python -m experiments.real_models."""

import argparse
import math

import torch
from torch import Tensor

import malgpro
from experiments.report import Table
from malgpro.problems import Crash, Ruin

_STEPS, _PATHS, _ITERATIONS, _RATE = 100, 256, 100, 0.05  # Of backpropagation. More would not change a zero gradient.
_START = 0.5  # Away from zero, so that it is seen to move the wrong way.
_CONFIDENCE = 1.96  # Standard errors in a 95% interval.
_SIGMA = 0.5


class Deadline(malgpro.Problem):
    """dx = u dt + ½ dw from 0, min E ∫ u²/4 dt + P(x_1 < 1)."""

    def __init__(self) -> None:
        super().__init__(x0=[0.0], horizon=1.0, control_dim=1, noise="diagonal")

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.full_like(x, _SIGMA)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u[0] ** 2 / 4

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x[0] < 1).double()


def backpropagate(problem: Deadline | Ruin) -> tuple[Tensor, float]:
    """Adam on an open-loop control through Euler's steps, with ruin tested at the grid's points. Also its own cost."""
    generator, dt = torch.Generator().manual_seed(0), 1 / _STEPS
    u = torch.full((_STEPS,), _START, dtype=torch.float64, requires_grad=True)

    def cost(paths: int) -> Tensor:
        noise = torch.randn(paths, _STEPS, generator=generator, dtype=u.dtype)
        x = torch.as_tensor(problem.x0) + (u * dt + _SIGMA * math.sqrt(dt) * noise).cumsum(1)
        if isinstance(problem, Deadline):
            return (u**2 / 4).sum() * dt + (x[:, -1] < 1).double().mean()
        alive = (x > 0).double().cumprod(1)
        return (alive @ u**2 / 2 * dt + 1 - alive[:, -1]).mean()

    optimiser = torch.optim.Adam([u], _RATE)
    for _ in range(_ITERATIONS):
        optimiser.zero_grad()
        cost(_PATHS).backward()
        optimiser.step()
    return u.detach()[:, None], float(cost(_PATHS**2).detach())


def comparison() -> Table:
    rows, trainer = list[dict[str, object]](), malgpro.Trainer(tolerance=0.05)
    for problem in (Deadline(), Ruin()):
        values, claimed = backpropagate(problem)
        result, true = trainer.fit(problem), trainer.evaluate(problem, values, 2**16).objective
        for method, u, reported, cost in (
            ("backpropagation", values[_STEPS // 2], claimed, true),
            (
                "malgpro",
                result.control(0.5),
                result.objective,
                trainer.evaluate(problem, result.control, 2**16).objective,
            ),
        ):
            name = type(problem).__name__.lower()
            rows.append({"problem": name, "method": method, "u(0.5)": float(u), "reported": reported, "true": cost})
    return Table("Plain backpropagation", rows)


def coverage(seeds: int) -> Table:
    """How often 1.96 standard errors, plus the grid's error where a fit states one, hold the exact value."""
    cases = {
        "deadline, fitted": (lambda trainer: trainer.fit(Deadline()), 0.696650),
        "ruin at u = 0.5": (lambda trainer: trainer.evaluate(Ruin(), [[0.5]]), 0.209730),
        "crash at its optimum": (lambda trainer: trainer.evaluate(Crash(), [[0.508925]]), 0.008116),
    }
    rows = list[dict[str, object]]()
    for name, (estimate, truth) in cases.items():
        found = [estimate(malgpro.Trainer(seed=seed, engine="fused")) for seed in range(seeds)]
        bars = [_CONFIDENCE * each.objective_stderr + getattr(each, "discretisation_error", 0) for each in found]
        held = sum(abs(each.objective - truth) <= bar for each, bar in zip(found, bars, strict=True))
        rows.append({"case": name, "held": f"{held} of {seeds}", "mean half-width": sum(bars) / seeds})
    return Table("Coverage of the error bars", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    print(comparison().markdown(), flush=True)
    print(coverage(parser.parse_args().seeds).markdown())
