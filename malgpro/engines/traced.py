"""What the two renderers of a program have in common: the values that all paths share, before and after the sums.

PyTorch computes those for both. So a switch at a grid time falls on the same side on every engine, and any operation
at all may be applied to t and to an open-loop control.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from malgpro.engines.base import NOTHING, Engine, Job, Sums, Task, to_array
from malgpro.engines.graph import Ids, Node, Tier, depending
from malgpro.engines.program import Program
from malgpro.engines.routine import Routine, Values
from malgpro.engines.signature import Signature
from malgpro.sde.generator import LANES
from malgpro.sde.noise import Chunk
from malgpro.solvers.base import Estimator

# Gives a chunk's costs, the sums of each step and the overall sums. A "total" has a number for each lane, and an
# "outer" has one. The sums lie flat, node after node.
Run = Callable[[Chunk, np.ndarray | None, np.ndarray | None], list[np.ndarray]]


class Rendering:
    """A program in a form that can run. It holds none of a problem's numbers, so many problems can use it."""

    name: str

    def __init__(self, program: Program, like: Tensor, shared: Sequence[Ids | Node]) -> None:
        """`shared` is what the rendering needs of the values that paths share."""
        self.program, self.precision, graph = program, like.dtype, program.graph
        sums = {*program.step_sums, *program.overall_sums}
        later = [node for node in graph.needed(program.results, sums) if node.tier == Tier.SUMMED]
        outputs = graph.owners(*(x.ids if isinstance(x, Node) else x for x in (*shared, *program.results)))
        self.shared = _below(Tier.PATH, [*outputs, *(source for node in later for source in node.sources)])
        timed = [node for node in graph.needed(self.shared) if node.tier == Tier.TIMED]
        self.fixed = _below(Tier.TIMED, [*self.shared, *(source for node in timed for source in node.sources)])
        # Most fixed values stay the same through a fit. Those that depend on parameters or multipliers do not.
        shared_inputs = (name for name in program.inputs if isinstance(name, tuple) and name[0] == "shared")
        self.moving = {program.inputs[name]: name for name in ("terminal_multipliers", *shared_inputs)}
        nodes = graph.needed(self.fixed)
        moved = depending(nodes, self.moving)
        self.constant = [node for node in nodes if node not in moved]
        self.find_constant = Routine(graph, self.constant, (), like)
        self.fixed = [node for node in self.fixed if node in moved]
        self.find_fixed = Routine(graph, self.fixed, self.constant, like)
        self.find_shared = Routine(graph, self.shared, {*self.constant, *self.fixed}, like)
        known = {*sums, *self.shared}
        self.moments, self.gradients = (Routine(graph, program.results[i : i + 2], known, like) for i in (0, 2))

    @abstractmethod
    def bind(self, engine: Engine, job: Job, shared: Values) -> Run: ...

    @abstractmethod
    def rows_per_chunk(self, engine: Engine, steps: int) -> int: ...


class TracedEngine(Engine):
    """A rendering, and the numbers of one problem."""

    def __init__(self, estimator: Estimator, rendering: Rendering, signature: Signature) -> None:
        super().__init__(estimator)
        self.rendering, self.signature, self.name = rendering, signature, rendering.name
        self.releases_gil = self.name == "fused"
        self._constant: dict[float, Values] = {}

    def rows_per_chunk(self, steps: int) -> int:
        return self.rendering.rows_per_chunk(self, steps)

    @torch.inference_mode()
    def prepare(self, job: Job) -> Task:
        rendering, program, model = self.rendering, self.rendering.program, self.model
        times, (path_multipliers, terminal_multipliers) = model.tensor(job.grid.times), job.multipliers(model)
        if job.grid.dt not in self._constant:
            given = self.signature.values | {"dt": job.grid.dt}
            inputs = {
                node: model.tensor(given[node.value]).reshape(-1, 1)
                for node in rendering.constant
                if node.op == "input"
            }
            self._constant[job.grid.dt] = dict(zip(rendering.constant, rendering.find_constant(inputs), strict=True))
        moving: dict[object, Tensor] = {("shared", index): value for index, value in enumerate(self.system.shared)}
        moving["terminal_multipliers"] = terminal_multipliers
        fixed = self._constant[job.grid.dt] | {
            node: moving[name].detach().reshape(-1, 1) for node, name in rendering.moving.items()
        }
        fixed |= dict(zip(rendering.fixed, rendering.find_fixed(fixed), strict=True))
        timed = {
            "t": times[:-1, None],
            "t_next": times[1:, None],
            "coefficients": job.coefficients,
            "path_multipliers": path_multipliers,
        }
        inputs = {program.inputs[name]: model.tensor(value)[..., None] for name, value in timed.items()}
        shared = dict(zip(rendering.shared, rendering.find_shared(fixed | inputs), strict=True))

        no_moments = [np.zeros((job.grid.steps, 0, LANES)), np.zeros((0, LANES))]

        def results(routine: Routine, sums: Values) -> list[np.ndarray]:
            lanes = LANES if routine is rendering.moments or program.lanes else 1
            if lanes == 1:
                sums = {
                    node: value.sum(-1, keepdim=True) if node.op == "total" else value for node, value in sums.items()
                }
            by_step, overall = routine(shared | sums)
            return [to_array(by_step.expand(job.grid.steps, -1, lanes)), to_array(overall.expand(-1, lanes))]

        @torch.inference_mode()
        def finish(costs: np.ndarray, by_step: np.ndarray, overall: np.ndarray) -> Sums:
            sums = _unflatten(model.tensor(by_step), program.step_sums) | _unflatten(
                model.tensor(overall), program.overall_sums
            )
            moments = results(rendering.moments, sums) if model.has_mean_constraints else no_moments
            gradients = results(rendering.gradients, sums) if job.gradient else [NOTHING, NOTHING]
            return Sums(costs, *moments, *gradients)

        return Task(rendering.bind(self, job, shared), finish)


def width(node: Node) -> int:
    """How many numbers a sum has."""
    return node.size * (LANES if node.op == "total" else 1)


def _unflatten(flat: Tensor, nodes: list[Node]) -> Values:
    parts = flat.split([width(node) for node in nodes], -1) if nodes else ()
    return {node: part.unflatten(-1, (node.size, -1)) for node, part in zip(nodes, parts, strict=True)}


def _below(tier: Tier, nodes: list[Node]) -> list[Node]:
    return [node for node in dict.fromkeys(nodes) if node.tier < tier]
