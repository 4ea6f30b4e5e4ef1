"""The torch engine: a program replayed on all paths, with no autograd. It serves every device and dtype.

Steps are taken in blocks. Only what waits for the step before stays in a loop, and the rest is done for a whole block.
"""

import functools
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.base import Engine, Job, lane_sums, risk_weights, to_array, unpack
from malgpro.engines.eager import rows_within_memory
from malgpro.engines.graph import Node, Tier, depending
from malgpro.engines.program import Phase, Program
from malgpro.engines.routine import Routine, Values, split
from malgpro.engines.traced import Bind, Rendering, width
from malgpro.sde.generator import LANES
from malgpro.sde.model import Model
from malgpro.sde.noise import Chunk

_STEP_NUMBERS = 3e5  # What one step may compute for a chunk. More would leave the processor's cache.
_BLOCK_NUMBERS = 1e5  # Likewise for one value over a block of steps.


class Replay(Rendering):
    name = "torch"

    def __init__(self, program: Program, like: Tensor) -> None:
        graph, phases = program.graph, (program.forward, program.end, program.turn, program.backward)
        roots = [x for phase in phases for x in (phase.state, phase.cost, *(arg for n in phase.sums for arg in n.args))]
        along = [node for node in graph.needed(roots) if node.tier == Tier.PATH]
        super().__init__(program, like, [*roots, *(source for node in along for source in node.sources)])
        self.widest = max(node.size for node in along)
        looped: list[list[Node]] = [[program.inputs["x"]], [], [], program.carries]
        self.forward, self.end, self.turn, self.backward = (
            _Sweep(program, phase, state, self.shared, like) for phase, state in zip(phases, looped, strict=True)
        )

    def rows_per_chunk(self, engine: Engine, steps: int) -> int:
        return rows_within_memory(engine, steps, _STEP_NUMBERS)

    def on_grid(self, engine: Engine, steps: int, steady: Values) -> Bind:
        return lambda job, shared: functools.partial(self._run, engine.model, job, shared)

    @torch.inference_mode()
    def _run(
        self,
        model: Model,
        job: Job,
        shared: Values,
        chunk: Chunk,
        weights: np.ndarray | None,
        record: np.ndarray | None,
    ) -> list[np.ndarray]:
        program, steps, n = self.program, job.grid.steps, model.state_dim
        inputs, (x0, noise) = program.inputs, unpack(model, steps, chunk)
        if model.risk is not None:
            slope, curvature = risk_weights(model, chunk, weights).split(1)
            shared = shared | {inputs["slope"]: slope, inputs["curvature"]: curvature}
        sums = {node: x0.new_zeros(steps, width(node)) for node in program.step_sums}
        sums |= {node: x0.new_zeros(width(node)) for node in program.overall_sums}
        states, costs = x0.expand(steps + 1, -1, -1).clone(), x0.new_zeros(x0.shape[1])
        size = max(1, int(_BLOCK_NUMBERS / (self.widest * x0.shape[1])))
        blocks = [slice(start, min(start + size, steps)) for start in range(0, steps, size)]

        def within(block: slice) -> Values:
            values = {node: value[block] if value.ndim == 3 else value for node, value in shared.items()}
            return values | {inputs["noise"]: noise[block], inputs["x"]: states[block]}

        def collect(sweep: _Sweep, values: Values, block: slice) -> None:
            count = block.stop - block.start
            cost, terms = sweep.results(values, chunk.paths)
            costs.add_(cost.expand(count, -1, -1).sum((0, 1)))
            for node, term in terms.items():
                term = term.expand(count, -1)
                sums[node][block if node.value == Tier.TIMED else ...] += (
                    term if node.value == Tier.TIMED else term.sum(0)
                )

        for block in blocks:
            self.forward.scan(within(block), states[block.start : block.stop + 1], backwards=False)
            collect(self.forward, within(block), block)
        final, once = shared | {inputs["x"]: states[-1]}, slice(0, 1)
        collect(self.end, final, once)
        costs += 0 * states[-1].sum(0)  # A state that is not finite spoils the path.
        if record is not None:
            record[:, :n] = to_array(states)
        if job.gradient:
            collect(self.turn, final, once)
            carry = self.turn.update(final)[0].expand(-1, x0.shape[1])
            for block in reversed(blocks):
                carries = carry.expand(block.stop - block.start + 1, -1, -1).clone()
                self.backward.scan(within(block), carries, backwards=True)
                collect(self.backward, within(block) | split(carries[1:], program.carries), block)
                carry = carries[0]
                if record is not None:
                    record[block.start : block.stop + 1, n:] = to_array(carries[:, :n])
        by_step = torch.cat([x0.new_zeros(steps, 0), *(sums[node] for node in program.step_sums)], 1)
        overall = torch.cat([x0.new_zeros(0), *(sums[node] for node in program.overall_sums)])
        return [to_array(costs).reshape(-1, LANES), to_array(by_step), to_array(overall)]


class _Sweep:
    """The routines of one phase. `state` are the inputs that the phase updates from step to step."""

    def __init__(
        self, program: Program, phase: Phase, state: list[Node], shared: Collection[Node], like: Tensor
    ) -> None:
        graph, self.state, self.sums = program.graph, state, phase.sums
        inside = depending(graph.needed([phase.state], shared), state)
        read = [*graph.owners(phase.state), *(source for node in inside for source in node.sources)]
        self.hoisted = sorted(set(read) - inside, key=lambda node: node.start) if state else []
        self.hoist = Routine(graph, self.hoisted, shared, like)
        self.update = Routine(graph, [phase.state], {*shared, *self.hoisted}, like)
        self.rest = Routine(graph, [phase.cost, *(arg for node in phase.sums for arg in node.args)], shared, like)

    def scan(self, values: Values, states: Tensor, backwards: bool) -> None:
        """Fill in `states` (steps + 1, size, paths), from the first or from the last."""
        known = dict(zip(self.hoisted, self.hoist(values), strict=True))
        by_step = {node: value.unbind() for node, value in known.items() if value.ndim == 3}
        slots, steps = states.unbind(), range(len(states) - 1)
        for j in reversed(steps) if backwards else steps:
            source, target = (slots[j + 1], slots[j]) if backwards else slots[j : j + 2]
            known |= split(source, self.state) if len(self.state) > 1 else {self.state[0]: source}
            known.update((node, parts[j]) for node, parts in by_step.items())
            target.copy_(self.update(known)[0])

    def results(self, values: Values, paths: int) -> tuple[Tensor, Values]:
        """The cost, and each sum over paths, flat."""
        cost, *operands = self.rest(values)
        supply, terms = iter(operands), {}
        for node in self.sums:
            if node.op == "total":
                terms[node] = lane_sums(next(supply), paths).flatten(-2)
            else:
                left, right = (x[..., :paths].expand(*x.shape[:-1], paths) for x in (next(supply), next(supply)))
                terms[node] = (left @ right.mT).flatten(-2)
        return cost, terms
