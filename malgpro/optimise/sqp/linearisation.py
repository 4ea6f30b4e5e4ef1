"""The quadratic model of a fit: its mean linearisation along a few paths, one stage for each piece of the control.

A stage's variables are v = (x, designs, u), and its state is z = (x, designs): a design is a state that never changes.
The model only steers. The gradient is the sample's own, so a fixed point is a true KKT point.
"""

import functools
import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.base import Job, risk_weights, unpack
from malgpro.engines.runner import recorded
from malgpro.optimise.objective import PLAIN, Objective
from malgpro.optimise.settings import Stream
from malgpro.sde.generator import LANES
from malgpro.sde.noise import Chunk, Sample
from malgpro.sde.steps import End, Step, StepInputs, derivative, derivatives, dot, over_points

_NUMBERS = 1e5  # The Hessians of the paths of one grid are kept to about this size,
_MOST_PATHS = 256
_LARGEST = 4e7  # and a problem for which one path would need more has no stages.
_LARGEST_NOISY = 2e7  # The same where it takes a whole row of paths, and so over a gigabyte.
# Beyond this a sketch is tried: one grid, on which a few steps stand for the rest. Not with constraints or designs.
_COSTLY, _SKETCHED_STEPS = 2e6, 16
_FAITHFUL, _MOVES = 0.5, 4  # A sketch may miss a row of derivatives by this share, as this many products tell it.


class Stages(NamedTuple):
    jacobians: Tensor  # (stages, z, v), of the next state
    hessians: Tensor  # (stages, v, v), of the Hamiltonian
    constraints: Tensor  # (stages, rows, v): the Jacobians of the path constraints within each stage
    final_hessian: Tensor  # (z, z)
    final_constraints: Tensor  # (q, z)
    rough: bool  # Whether the paths differ, or a few steps stand for all.


def linearise(objective: Objective, point: Tensor, multipliers: Tensor) -> Stages | None:
    """None if they would not fit in memory, or if a few paths' second derivatives would mislead: at walls, jumps, and
    indicators that noise reaches."""
    model, variables = objective.model, objective.variables
    assert variables.table is not None
    entries = (model.state_dim + variables.designs.size + model.control_dim) ** 2
    fewest = LANES if model.staged or objective.engine.system.structure["diffusion"].depends_on else 1
    sketched = fewest * objective.grids[-1].steps * entries > _COSTLY and not (objective.layout.count or model.designs)
    weights = PLAIN if sketched else objective.weights
    size = objective.grids[len(weights) - 1].steps * entries
    if model.events is not None or size > (_LARGEST if fewest == 1 else _LARGEST_NOISY):
        return None
    paths, total = 2 ** round(math.log2(np.clip(_NUMBERS / size, fewest, _MOST_PATHS))), list[list[Tensor]]()
    for weight, job in zip(weights, objective.jobs(point, True, multipliers), strict=False):
        if weight:
            steps = _along_paths(objective, job, paths, -(-job.grid.steps // _SKETCHED_STEPS) if sketched else 1)
            if steps.rough and model.discontinuous:
                return None
            stages = _joined(steps, variables.table[0], job.grid.steps // variables.grid.steps)
            total.append([part if weight == 1 else weight * part for part in stages[:-1]])
    parts = [functools.reduce(torch.add, terms) for terms in zip(*total, strict=True)]
    return Stages._make([*parts, steps.rough]) if all(part.sum().isfinite() for part in parts) else None


def hadamard(size: int) -> np.ndarray:
    """Sylvester's, for a power of two. SciPy has it too, but takes longer to import than a small solve."""
    signs = np.ones((1, 1), np.float32)
    while len(signs) < size:
        signs = np.block([[signs, signs], [signs, -signs]])
    return signs


def _chunk(objective: Objective, steps: int, paths: int) -> Chunk:
    """Brownian increments are ±√Δt, with the signs of a Hadamard matrix whose rows are shuffled at each step.

    So the first `paths`, a power of two, have the moments that the model needs. Random signs would leave noise of
    order √Δt in the mean flows, beside a drift of order Δt, and would correlate the noises. If those are as many as
    the paths, some must still share a column.
    """
    sample = Sample(objective.model, steps, paths, "antithetic", objective.settings.seed, Stream.PILOT)
    chunk = sample.chunk(range(sample.rows))._replace(paths=sample.rows * LANES)
    if objective.model.staged:
        return chunk
    rows, _, width, _ = chunk.normals.shape
    signs = hadamard(max(2, paths))
    order = np.random.default_rng(objective.settings.seed).permuted(np.tile(np.c_[: len(signs)], steps), axis=0)
    noise = signs[:, -1 - np.arange(width) % (len(signs) - 1)][order] * np.sign(chunk.normals[0, ..., 0])
    return chunk._replace(normals=np.moveaxis(np.resize(noise, (rows, LANES, steps, width)), 1, -1).copy())


@torch.enable_grad()
def _along_paths(objective: Objective, job: Job, count: int, stride: int) -> Stages:
    """With a stage for each step of the job's grid. One step in `stride` is measured, if that is faithful."""
    model, engine, steps = objective.model, objective.engine, job.grid.steps
    chunk, weights = _chunk(objective, steps, count), None
    if model.risk is not None:
        costs = recorded(engine, chunk, job._replace(gradient=False)).costs
        weights = torch.stack(model.risk.linearise(costs)[1:]).view(2, -1, LANES).transpose(0, 1).contiguous().numpy()
    _, states, adjoints = recorded(engine, chunk, job, weights)
    noisy = not (states == states[:, :1]).all() or (model.staged and bool(np.ptp(chunk.normals, (0, 3)).any()))
    count = min(count, chunk.paths) if noisy else 1
    states, adjoints = (model.tensor(part[:, :count]).contiguous() for part in (states, adjoints))
    slope = None if weights is None else risk_weights(model, chunk, weights)[0, :count]
    along, terminal = job.multipliers(model)
    times, noise = model.tensor(job.grid.times)[:, None].expand(-1, count), unpack(model, steps, chunk)[1].mT[:, :count]
    designs, terminal = list[Tensor](model.designs.values()), terminal.repeat(count, 1).requires_grad_()

    def hamiltonian(stride: int) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
        """At one step in `stride`, with its x, its u and its multipliers."""
        seen = slice(0, steps, stride)
        u, own = (
            model.tensor(part)[seen, None].repeat(1, count, 1).requires_grad_() for part in (job.coefficients, along)
        )
        dt, p = model.tensor(job.grid.dt).expand(len(u), count), adjoints[1:][seen].requires_grad_()
        inputs = StepInputs(times[seen], times[1:][seen], dt, u, states[seen], noise[seen], own, slope, None)
        step = Step(engine.system, inputs, over_points(2))
        return step.lagrangian + dot(p, step.next_state), step.x, u, [p, own]

    if stride > 1:
        value, x, u, (p, _) = hamiltonian(1)
        stride = stride if _changes_slowly(value, x, u, p, stride) else 1
    value, x, u, duals = hamiltonian(stride)
    hessians, (flows, rows), own = _second_order(value, x, designs, [u], duals)
    end = End(model, states[-1], terminal, slope, over_points(1))
    final, (final_rows,), final_own = _second_order(end.lagrangian, end.x, designs, [], [terminal])
    n, z = model.state_dim, final.shape[-1]
    flows = torch.cat([flows, torch.eye(flows.shape[-1]).to(flows)[n:z].expand(len(u), count, -1, -1)], -2)
    each = torch.arange(steps) // stride if stride > 1 else slice(None)
    blocks = hessians.mean(1)[each]
    if not flows.equal(flows[:, :1].expand_as(flows)):
        blocks = blocks + _fluctuations(flows[each], hessians[..., :z, :z][each], final)
    final = final.mean(0)
    final[n:, n:] = (own * (steps / len(u)) + final_own) / count
    return Stages(flows.mean(1)[each], blocks, rows.mean(1)[each], final, final_rows.mean(0), noisy or stride > 1)


def _changes_slowly(value: Tensor, x: Tensor, u: Tensor, p: Tensor, stride: int) -> bool:
    """Whether each step has about the Hessian and the flow of the one that stands for it, row by row.

    A row's size, and that of its change, are told from its products with a few arbitrary moves.
    """
    random, standing = np.random.default_rng(0), torch.arange(len(x)) // stride * stride
    for moved in (x, u):
        slope, products = derivative(value, moved, differentiable=True), []
        for move in torch.from_numpy(random.standard_normal((_MOVES, moved.shape[-1]))).to(moved):
            *bends, flow = derivatives(slope @ move, [x, u, p])
            products.append(torch.cat([*bends, flow - move if moved is x else flow], -1).mean(1))
        rows = torch.stack(products)
        if not ((rows - rows[:, standing]).norm(dim=0) <= _FAITHFUL * rows[:, standing].norm(dim=0)).all():
            return False
    return True


def _second_order(
    value: Tensor, x: Tensor, designs: list[Tensor], controls: list[Tensor], duals: list[Tensor]
) -> tuple[Tensor, list[Tensor], Tensor]:
    """At each point, the Hessian of `value` in v, and the Jacobian in v of what each of the `duals` multiplies.

    All points share the designs, so the block among those is left at zero, and its sum is returned last.
    """
    slopes = derivatives(value, [x, *designs, *controls], differentiable=True)
    found = _rows(slopes, [x, *controls, *duals, *designs], len(designs))
    by_state, *rest = (part.movedim(0, -1).to("cpu", torch.float64) for part in found)
    n, v = x.shape[-1], by_state.shape[-1]
    z = n + sum(design.numel() for design in designs)
    hessian = by_state.new_zeros(*by_state.shape[:-2], v, v)
    hessian[..., :n, :] = by_state
    if controls:
        hessian[..., z:, :] = rest.pop(0)
    hessian[..., n:z, :] = hessian[..., n:z].mT.clone()
    shared = [part.reshape(-1, v)[:, n:z] for part in rest[len(duals) :]]
    return hessian, rest[: len(duals)], torch.cat([hessian.new_zeros(0, z - n), *shared])


def _rows(slopes: list[Tensor], inputs: list[Tensor], shared: int) -> list[Tensor]:
    """The derivative in each input, (v, ...), of each of the v entries that the slopes have at a point.

    The first slope is followed by this many `shared` ones, which are sums over the points already.
    """
    entries = [part.flatten() if 0 < i <= shared else part.flatten(0, -2).sum(0) for i, part in enumerate(slopes)]
    if not (joined := torch.cat(entries)).requires_grad:
        return [part.new_zeros(len(joined), *part.shape) for part in inputs]
    units, total = torch.eye(len(joined), dtype=joined.dtype, device=joined.device), joined.sum()

    def row(unit: Tensor) -> list[Tensor]:
        with joined.register_hook(lambda _: unit):  # As `grad_outputs`, it would make PyTorch import SymPy.
            found = torch.autograd.grad(total, inputs, retain_graph=True, allow_unused=True)
        return [torch.zeros_like(x) if part is None else part for x, part in zip(inputs, found, strict=True)]

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # That an operation has no batching rule.
            return torch.vmap(row)(units)
    except RuntimeError:  # The way back through a user's own function may not be batched.
        return [torch.stack(parts) for parts in zip(*map(row, units), strict=True)]


def _fluctuations(flows: Tensor, hessians: Tensor, final: Tensor) -> Tensor:
    """E[Fᵀ H F] − F̄ᵀ H̄ F̄, with H the Hessian of a path's cost to go. It is the curvature that mean flows miss.

    It gives each stage its exact curvature in its own control, which for a portfolio is all there is.
    """
    mean, z, ahead = flows.mean(1), final.shape[-1], [final]
    for flow, hessian in zip(flows[1:, ..., :z].flip(0), hessians[1:].flip(0), strict=True):
        ahead.append(torch.baddbmm(hessian, flow.mT, ahead[-1] @ flow))
    to_go = torch.stack(ahead[::-1])
    return (flows.mT @ to_go @ flows).mean(1) - mean.mT @ to_go.mean(1) @ mean


def _joined(steps: Stages, pieces: int, factor: int) -> Stages:
    """Compose the steps over which one control is held. The constraints count at the end of every `factor` steps."""
    if len(steps.jacobians) == pieces:
        return steps
    jacobians, hessians, constraints = (part.unflatten(0, (pieces, -1)) for part in steps[:3])
    z, v = jacobians.shape[-2:]
    identity = torch.eye(v, dtype=torch.float64).expand(pieces, v, v)
    to_step, total, rows = identity, torch.zeros_like(identity), []
    for index in range(jacobians.shape[1]):
        total = total + to_step.mT @ hessians[:, index] @ to_step
        if (index + 1) % factor == 0:
            rows.append(constraints[:, index] @ to_step)
        to_step = torch.cat([jacobians[:, index] @ to_step, identity[:, z:]], 1)
    return steps._replace(jacobians=to_step[:, :z], hessians=total, constraints=torch.cat(rows, 1))
