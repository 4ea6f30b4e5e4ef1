"""Drive the layers below the Trainer, and an independent simulation to compare them with."""

import numpy as np
import torch

import malgpro
from malgpro.engines.base import Job
from malgpro.engines.eager import EagerEngine, simulate
from malgpro.engines.runner import run
from malgpro.engines.selection import choose_engine
from malgpro.engines.traced import TracedEngine
from malgpro.inspection.kinks import find_kink
from malgpro.sde.grid import TimeGrid
from malgpro.sde.noise import Sample
from malgpro.sde.stages import model_of
from malgpro.sde.system import System


class Rig:
    """A problem under a schedule or a policy, at an arbitrary control, with arbitrary multipliers."""

    def __init__(self, problem, solver=None, policy=None, steps=8, rows=None, dtype=torch.float64, scheme=None):
        self.model = model_of(problem, dtype, torch.device("cpu"), scheme)
        self.system, self.grid = System(self.model, policy), TimeGrid(problem.horizon, steps)
        random = np.random.default_rng(1).random
        if rows is None:
            rows = (
                self.system.coefficients + 0.1 + 0.3 * torch.from_numpy(random((steps, len(self.system.coefficients))))
            )
        self.coefficients = rows
        self.multipliers = random((steps, self.model.path_count)), random(self.model.terminal_count)
        self.estimator = (solver or malgpro.MalGPro())._bind(self.system, find_kink(self.system, self.paths(64)), 0)

    def sample(self, paths, sampling="iid", stream=0):
        return Sample(self.model, self.grid.steps, paths, sampling, 0, stream)

    def paths(self, count, sampling="iid", stream=0):
        sample = self.sample(count, sampling, stream)
        return simulate(self.system, self.grid, self.coefficients, sample.chunk(range(sample.rows)))

    def engine(self, name):
        """Besides the names that users know, "plain" is the torch engine with nothing traced."""
        return EagerEngine(self.estimator) if name == "plain" else choose_engine(name, self.estimator, self.grid)

    def job(self):
        return Job(self.grid, self.coefficients, True, *self.multipliers)

    def sums(self, engine, paths, sampling="iid", stream=0):
        engine = self.engine(engine) if isinstance(engine, str) else engine
        sample, weights = self.sample(paths, sampling, stream), None
        if self.model.risk is not None:
            (forward,) = run(engine, sample, [Job(self.grid, self.coefficients)], keep_costs=True)
            linear = self.model.risk.linearise(torch.from_numpy(forward.costs).flatten())
            weights = [np.stack([part.reshape(forward.costs.shape) for part in linear[1:]], 1)]
        self.estimator.begin(stream)
        return run(engine, sample, [self.job()], weights, keep_costs=True)[0]

    def gradient(self, engine, paths, stream=0):
        """The L² gradient in the rows, followed by the gradient in a policy's shared parameters."""
        sums = self.sums(engine, paths, stream=stream)
        return (
            torch.from_numpy(np.concatenate([sums.gradient.sum(-1).ravel() / self.grid.dt, sums.shared.sum(1)])) / paths
        )

    def autograd(self, increments):
        """The same gradient by backpropagation through an Euler loop that shares no code with the engines."""
        problem, policy, dt = self.model.original, self.system.policy, self.grid.dt
        path_multipliers, terminal_multipliers = map(torch.from_numpy, self.multipliers)
        rows = self.coefficients.clone().requires_grad_()

        def one_path(increments):
            x, cost, penalty = problem.x0, 0, 0
            for j, increment in enumerate(increments):
                t, t_next = (torch.tensor(i * dt, dtype=torch.float64) for i in (j, j + 1))
                u = rows[j] if policy is None else policy.act(rows[j], t, x)
                diffusion = problem.diffusion(t, x, u)
                diffusion = diffusion.diag() if problem.noise == "diagonal" else diffusion
                x_next = x + problem.drift(t, x, u) * dt + diffusion @ increment
                cost = cost + dt / 2 * (problem.running_cost(t, x, u) + problem.running_cost(t_next, x_next, u))
                penalty = penalty + path_multipliers[j] @ problem.path_constraints(t_next, x_next, u)
                x = x_next
            ends = torch.cat([problem.terminal_constraints(x), problem.terminal_equalities(x)])
            return cost + problem.terminal_cost(x), penalty + terminal_multipliers @ ends

        costs, penalties = torch.vmap(one_path)(increments)
        costs = costs if problem.sense == "min" else -costs
        objective = _measure(problem.risk, costs) + penalties.mean()
        first, *shared = torch.autograd.grad(objective, [rows, *self.system.shared], materialize_grads=True)
        return torch.cat([first.flatten() / dt, *(part.flatten() for part in shared)])


def _measure(risk, costs):
    if isinstance(risk, malgpro.MeanVariance):
        return costs.mean() + risk.weight * costs.var(correction=0)
    if isinstance(risk, malgpro.Entropic):
        return torch.exp(risk.aversion * costs).mean().log() / risk.aversion
    if isinstance(risk, malgpro.CVaR):
        return costs.topk(round((1 - risk.level) * len(costs))).values.mean()
    return costs.mean()


def assert_same_sums(ours, theirs, tolerance=1e-10):
    for field, left, right in zip(ours._fields, ours, theirs, strict=True):
        assert np.isfinite(right).all(), field
        scale = np.abs(right).max(initial=0)
        np.testing.assert_allclose(left.ravel(), right.ravel(), rtol=0, atol=tolerance * scale, err_msg=field)


def assert_engines_agree(rig, paths=21, sampling="iid", tolerance=1e-10):
    expected = rig.sums("plain", paths, sampling)
    for name in ("fused", "torch"):
        engine = rig.engine(name)
        assert isinstance(engine, TracedEngine)
        assert_same_sums(rig.sums(engine, paths, sampling), expected, tolerance)
