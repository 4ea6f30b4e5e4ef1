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
from malgpro.sde.grid import TimeGrid
from malgpro.sde.noise import Chunk
from malgpro.solvers.base import Estimator

# Gives a chunk's costs, the sums of each step and the overall sums. A "total" has a number for each lane, and an
# "outer" has one. The sums lie flat, node after node.
Run = Callable[[Chunk, np.ndarray | None, np.ndarray | None], list[np.ndarray]]
Bind = Callable[[Job, Values], Run]  # Given all the values that paths share.

_MOVING = ("coefficients", "path_multipliers", "terminal_multipliers")
_KEPT_GRIDS = 8
_FORWARDS_SHARE = 0.25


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
        # Through a fit, only what depends on the control, its parameters or the multipliers changes on one grid.
        changing = [node for name, node in program.inputs.items() if name in _MOVING or name[:1] == ("shared",)]  # type: ignore[index]
        nodes = graph.needed(self.shared)
        moved = depending(nodes, changing)
        self.moving = [node for node in self.shared if node in moved]
        read = dict.fromkeys([*self.shared, *(source for node in nodes if node in moved for source in node.sources)])
        self.steady = [node for node in read if node not in moved]
        self.steady_inputs = [node for node in graph.needed(self.steady) if node.op == "input"]
        self.find_steady = Routine(graph, self.steady, (), like)
        self.find_moving = Routine(graph, self.moving, set(self.steady), like)
        known = {*sums, *self.shared}
        self.moments, self.gradients = (Routine(graph, program.results[i : i + 2], known, like) for i in (0, 2))

    @abstractmethod
    def on_grid(self, engine: Engine, steps: int, steady: Values) -> Bind: ...

    @abstractmethod
    def rows_per_chunk(self, engine: Engine, steps: int) -> int: ...


class TracedEngine(Engine):
    """A rendering, and the numbers of one problem."""

    def __init__(self, estimator: Estimator, rendering: Rendering, signature: Signature) -> None:
        super().__init__(estimator)
        self.rendering, self.signature, self.name = rendering, signature, rendering.name
        self.releases_gil = self.name == "fused"
        self.forwards_share = _FORWARDS_SHARE if self.releases_gil else 1.0
        self._shared = self.system.shared  # Their values change in place.
        self._grids: dict[TimeGrid, tuple[Values, Bind]] = {}

    def rows_per_chunk(self, steps: int) -> int:
        return self.rendering.rows_per_chunk(self, steps)

    @torch.inference_mode()
    def prepare(self, job: Job) -> Task:
        rendering, program, model = self.rendering, self.rendering.program, self.model
        steady, bind = self._on_grid(job.grid)
        timed = {"coefficients": job.coefficients}
        fixed: dict[object, Tensor] = {("shared", index): value for index, value in enumerate(self._shared)}
        if model.has_mean_constraints:
            timed["path_multipliers"], fixed["terminal_multipliers"] = job.multipliers(model)
        inputs = {program.inputs[name]: model.tensor(value)[..., None] for name, value in timed.items()}
        inputs |= {program.inputs[name]: value.detach().reshape(-1, 1) for name, value in fixed.items()}
        shared = steady | dict(zip(rendering.moving, rendering.find_moving(steady | inputs), strict=True))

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

        return Task(bind(job, shared), finish)

    def _on_grid(self, grid: TimeGrid) -> tuple[Values, Bind]:
        if (found := self._grids.get(grid)) is None:
            rendering, times = self.rendering, self.model.tensor(grid.times)[:, None, None]
            timed, fixed = {"t": times[:-1], "t_next": times[1:]}, self.signature.values | {"dt": grid.dt}
            inputs = {
                node: timed[node.value] if node.value in timed else self.model.tensor(fixed[node.value]).reshape(-1, 1)
                for node in rendering.steady_inputs
            }
            steady = dict(zip(rendering.steady, rendering.find_steady(inputs), strict=True))
            found = steady, rendering.on_grid(self, grid.steps, steady)
            self._grids = dict([*self._grids.items(), (grid, found)][-_KEPT_GRIDS:])
        return found


def width(node: Node) -> int:
    """How many numbers a sum has."""
    return node.size * (LANES if node.op == "total" else 1)


def _unflatten(flat: Tensor, nodes: list[Node]) -> Values:
    parts = flat.split([width(node) for node in nodes], -1) if nodes else ()
    return {node: part.unflatten(-1, (node.size, -1)) for node, part in zip(nodes, parts, strict=True)}


def _below(tier: Tier, nodes: list[Node]) -> list[Node]:
    return [node for node in dict.fromkeys(nodes) if node.tier < tier]
