"""Compile a program, and call it."""

import ctypes
import functools
import itertools
import threading
from pathlib import Path
from string import Template

import numpy as np
import torch
from torch import Tensor

from malgpro import checks
from malgpro.engines.base import Engine, Job
from malgpro.engines.fused.building import build
from malgpro.engines.fused.emitter import Emitter, Place
from malgpro.engines.fused.precision import Precision
from malgpro.engines.fused.tables import Layout, Tables
from malgpro.engines.graph import Node, Tier
from malgpro.engines.operations import LIBM
from malgpro.engines.program import Program
from malgpro.engines.routine import Values
from malgpro.engines.traced import Bind, Rendering, Run, width
from malgpro.sde.generator import LANES
from malgpro.sde.noise import Chunk

_KERNEL = Path(__file__).with_suffix(".c").read_text("utf-8")
_BLOCK_ROWS, _SLOT_BYTES = 8, 576  # As in slots.c.
_SLOTS = ("REAL", "COST", "SLOPE", "CURVATURE", "NOISE")  # The first slots of the array w.
_OLDEST_VECTOR_MATHS = ("exp", "log", "sin", "cos")
_CHUNK_NANOSECONDS = 4e6  # Long beside Python's work for a chunk, and short enough for its noise to stay in the cache.
_KEPT_BYTES = 2**26  # A thread keeps this much working memory, since fresh pages cost more than a small gradient.

_thread = threading.local()


class _Plan(ctypes.Structure):
    """As in kernel.c."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("steps", "stride", "paths", "x0_stride", "backwards")),
        *(
            (name, ctypes.c_void_p)
            for name in ("fixed", "timed", "x0", "weights", "narrow_fixed", "narrow_timed", "normals")
        ),
        *((name, ctypes.c_void_p) for name in ("costs", "by_step", "overall", "record", "memory")),
    ]


class Kernel(Rendering):
    """Raises Unsupported or CompilerError if it cannot serve the program."""

    name = "fused"

    def __init__(self, program: Program, like: Tensor) -> None:
        graph, inputs, tables = program.graph, program.inputs, Tables(program.graph)
        self.sizes = {
            "STATES": inputs["x"].size,
            "NOISES": inputs["noise"].size,
            "CARRIES": sum(node.size for node in program.carries),
            "BY_STEP": sum(map(width, program.step_sums)),
        }
        self.overall = sum(map(width, program.overall_sums))
        sums = _addresses("by_step", program.step_sums) | _addresses("overall", program.overall_sums)
        precision = Precision(program)
        free = {"w": _SLOTS.index("NOISE") + inputs["noise"].size, "f": 1}
        emitters = {
            name: Emitter(tables, _places(program, name == "backward"), free, sums, precision)
            for name in ("forward", "end", "turn", "backward")
        }
        phases = {name: emitter.emit(getattr(program, name)) for name, emitter in emitters.items()}

        self.sizes |= {"WIDE": max(each.free["w"] for each in emitters.values()), "TIMED": len(tables.ids[Tier.TIMED])}
        self.sizes["NARROW"] = max(each.free["f"] for each in emitters.values())
        way_back = graph.needed(
            [program.backward.state, *program.backward.sums], emitters["backward"].known - {inputs["noise"]}
        )
        constants = self.sizes | {name: slot for slot, name in enumerate(_SLOTS)}
        constants |= {"NOISE_ON_THE_WAY_BACK": inputs["noise"] in way_back}
        definitions = [f"#define {name} {value:d}" for name, value in constants.items()]
        definitions += [f"{'OLD' if name in _OLDEST_VECTOR_MATHS else 'NEW'}_MATHS({name})" for name in LIBM]
        self.source = Template(_KERNEL).substitute(definitions="\n".join(definitions), **phases)
        self.function = build(self.source, {name for emitter in emitters.values() for name in emitter.calls})

        shared = [np.array(tables.ids[tier], int) for tier in (Tier.FIXED, Tier.TIMED)]
        super().__init__(program, like, shared)
        self.layouts = [Layout(graph, ids) for ids in shared]
        if any(emitter.narrow for emitter in emitters.values()):
            self.precision = torch.float32

    def rows_per_chunk(self, engine: Engine, steps: int) -> int:
        sizes = self.sizes
        size = self._bytes(steps) + 8 * steps * (4 * sizes["TIMED"] + 40 * sizes["BY_STEP"] + LANES * sizes["NOISES"])
        checks.fits_in_memory(f"A gradient over {steps:,} steps on the fused engine", size, "Use a larger dt.")
        return _BLOCK_ROWS * max(1, int(_CHUNK_NANOSECONDS / (_BLOCK_ROWS * LANES * engine.nanoseconds(steps))))

    def on_grid(self, engine: Engine, steps: int, steady: Values) -> Bind:
        templates = [
            layout.filled(np.empty((rows, layout.size)), steady, self.steady)
            for layout, rows in zip(self.layouts, (1, steps), strict=True)
        ]
        return functools.partial(self._bind, templates)

    def _bind(self, templates: list[np.ndarray], job: Job, shared: Values) -> Run:
        steps, sizes = job.grid.steps, self.sizes
        tables = {
            name: layout.filled(template.copy(), shared, self.moving)
            for name, layout, template in zip(("fixed", "timed"), self.layouts, templates, strict=True)
        }
        if self.precision == torch.float32:
            with np.errstate(over="ignore"):
                tables |= {f"narrow_{name}": table.astype(np.float32) for name, table in tables.items()}

        def run(chunk: Chunk, weights: np.ndarray | None, record: np.ndarray | None) -> list[np.ndarray]:
            rows, fine_steps = chunk.normals.shape[:2]
            results = {
                "costs": np.empty((rows, LANES)),
                "by_step": np.zeros((steps, sizes["BY_STEP"])),
                "overall": np.zeros(self.overall),
            }
            given = {"x0": chunk.x0, "normals": chunk.normals, "weights": weights, "record": record}
            given["memory"] = _memory(self._bytes(steps if job.gradient else 1))
            pointers = {
                name: array.ctypes.data for name, array in (tables | given | results).items() if array is not None
            }
            x0_stride = 0 if len(chunk.x0) == 1 else sizes["STATES"]
            self.function(
                ctypes.byref(_Plan(steps, fine_steps // steps, chunk.paths, x0_stride, job.gradient, **pointers))
            )
            return list(results.values())

        return run

    def _bytes(self, steps: int) -> int:
        sizes = self.sizes
        return _SLOT_BYTES * (sizes["WIDE"] + sizes["NARROW"] + 2 * sizes["CARRIES"] + (steps + 1) * sizes["STATES"])


def _places(program: Program, backwards: bool) -> dict[int, Place]:
    """Of the inputs that differ from path to path, and on the way back of the next state, which has been kept."""
    inputs, places = program.inputs, dict[int, Place]()
    if backwards:
        places = {
            number: Place("x", slot) for slot, number in enumerate(program.forward.state.tolist(), inputs["x"].size)
        }
    homes = [("x", 0, [inputs["x"]]), ("carry", 0, program.carries)]
    homes += [("w", slot, [inputs[name.lower()]]) for slot, name in enumerate(_SLOTS) if name.lower() in inputs]
    for array, first, nodes in homes:
        numbers = (number for node in nodes for number in node.ids.tolist())
        places |= {number: Place(array, slot) for slot, number in enumerate(numbers, first)}
    return places


def _addresses(array: str, sums: list[Node]) -> dict[Node, str]:
    starts = itertools.accumulate(map(width, sums), initial=0)
    return {node: f"{array} + {start}" for node, start in zip(sums, starts, strict=False)}


def _memory(size: int) -> np.ndarray:
    """At least this many bytes, starting at a cache line."""
    memory = getattr(_thread, "memory", None)
    if memory is None or len(memory) < size:
        memory = torch.zeros(size, dtype=torch.uint8).numpy()
        if size <= _KEPT_BYTES:
            _thread.memory = memory
    return memory
