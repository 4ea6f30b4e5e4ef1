"""Fill in the C template with a traced program."""

from pathlib import Path
from string import Template
from typing import NamedTuple

import numpy as np

from malgpro.engines.algebra import along_paths
from malgpro.engines.fused.blocks import SINES, SLOW, Statement, Writer
from malgpro.engines.fused.driver import HEADER
from malgpro.engines.fused.operations import LIBM
from malgpro.engines.fused.products import BLOCKS
from malgpro.engines.fused.program import Program
from malgpro.engines.graph import Node, Tier

_MATHS, _KERNEL = (Path(__file__).with_name(name).read_text(encoding="utf-8") for name in ("maths.c", "kernel.c"))
_OLDEST_VECTOR_MATHS = ("exp", "log", "sin", "cos")
# Time to compile, in lines. Only a short kernel gets twin vectors, and its sines and products inline.
_SHORT_LINES, _LONG_LINES, _SINE_LINES = 1000, 2500, 40


class Source(NamedTuple):
    code: str
    constants: np.ndarray  # Passed at run time, so problems that differ only in their numbers share a kernel.
    fixed: int  # How many values `prepare` stores once,
    timed: int  # and how many for each step.
    kept: int  # How many values of one step of one path wait for the way back,
    taped: int  # and 1 if paths go back at all, or else 0.
    terms: int  # How many values of one step are summed over paths,
    last: int  # and how many more at the end.
    work: int  # Roughly the vector instructions of one step of one path.
    long: bool  # Whether the time to compile it matters more than the last tenth of its speed.


def emit(program: Program, sizes: dict[str, int]) -> Source:
    """`sizes` fills the template's dimensions."""
    writer, summed = Writer(), program.summed
    stored, kept = _stored(program)
    forward = _set("x[STATE + #]", kept) + _set("next[#]", program.next_state)  # What is slow starts first.
    forward += _add("AT(path, j * 2 * PATH + #)", program.path_moments)
    shared_guard: list[Statement] = []
    if program.guard.tier == Tier.PATH:
        forward.append(("costs[g][@] += 0 * {}", program.guard))
    else:
        shared_guard.append(("spoilt[@] += 0 * {}", program.guard))
    terminal = _each("costs[g][@] += {}", program.terminal_cost) + _add("AT(terminal, #)", program.terminal_moments)
    carry, gradient = _set("earlier[#]", program.carry), _set("AT(gradient, j * ROW + #)", program.gradient)
    backward = _each("totals[#][@] += {}", program.terms)
    if summed:
        gradient += carry
    else:
        backward = carry + backward
    computed: dict[Node, str] = {}
    blocks = {"forward": writer.block(Tier.PATH, forward, computed)}
    computed |= _next_states(program)  # From memory, or they would hold their registers to the end of the step.
    blocks |= {
        "shared_guard": writer.block(Tier.PATH, shared_guard),
        "cost": writer.block(Tier.PATH, _each("costs[g][@] += {}", program.step_cost), computed),
        "terminal": writer.block(Tier.PATH, terminal),
        "last": writer.block(Tier.PATH, _set("carry[#]", program.last_carry)),
        "backward": writer.block(Tier.PATH, backward, stored),
    }
    work = writer.work
    blocks["gradient"] = writer.block(Tier.PATH, gradient)
    blocks["timed"] = writer.block(Tier.TIMED, _each("timed[#] = {}", list(writer.slots[Tier.TIMED])))
    blocks["fixed"] = writer.block(Tier.FIXED, _each("fixed[#] = {}", list(writer.slots[Tier.FIXED])))

    fixed, timed = (len(writer.slots[tier]) for tier in (Tier.FIXED, Tier.TIMED))
    table = sum(len(operation.results) for operation in program.tabulated)
    width, terms = len(program.next_state) + len(kept), len(program.terms)
    text = "\n".join(blocks.values())
    lines, sines = text.count("\n"), text.count("v_sines(")
    short = lines + _SINE_LINES * sines <= _SHORT_LINES
    sizes = {**sizes, "CARRY": len(program.carry), "TERMS": terms, "KEPT": width, "FIXED": fixed, "TIMED": timed}
    sizes |= {"TABLE": table, "SUMMED": summed, "SHORT": short}
    kinds = dict.fromkeys(LIBM, "NEW") | dict.fromkeys(_OLDEST_VECTOR_MATHS, "OLD")
    inlining = "INLINE" if short else "CALLED"
    functions = [f"{kind}_MATHS({name})" for name, kind in kinds.items()]
    functions += [f"{inlining}_SINES", *(f"PRODUCTS({inlining}, {block})" for block in BLOCKS)]
    definitions = "".join(f"#define {name} {size:d}\n" for name, size in sizes.items())
    blocks |= {name: blocks[name].replace("\n", " \\\n") for name in ("backward", "gradient")}  # They are in macros.
    scalars = (f"#define v_product{n}(out, a, k, in) s_product{n}(*(out), a, k, *in)" for n in BLOCKS)
    kernel = Template(_KERNEL).substitute(functions="\n".join(functions), scalar_products="\n".join(scalars), **blocks)
    counts = fixed, timed, width, int(not summed), terms, summed * (len(program.next_state) + len(program.carry))
    code = HEADER + definitions + _MATHS + kernel
    return Source(code, np.array(writer.constants), *counts, work, lines > _LONG_LINES)


def _each(statement: str, nodes: list[Node]) -> list[Statement]:
    return [(statement.replace("#", str(i)), node) for i, node in enumerate(nodes)]


def _set(place: str, nodes: list[Node]) -> list[Statement]:
    return _each(place + "[@] = {}", nodes)


def _add(place: str, nodes: list[Node]) -> list[Statement]:
    """Paths that are padding add nothing."""
    return _each(place + "[@] += REAL(g, @, {})", nodes)


def _next_states(program: Program) -> dict[Node, str]:
    return {node: f"next[{i}][@]" for i, node in enumerate(program.next_state) if node.tier == Tier.PATH}


def _stored(program: Program) -> tuple[dict[Node, str], list[Node]]:
    """Going backwards, the next state and the values that are slow to compute are read rather than computed again.

    Returns where each of them is, and the slow ones.
    """
    stored = _next_states(program)
    computed = along_paths([*program.next_state, *program.step_cost, *program.path_moments])
    slow = {node for node in computed if node.op in (*SLOW, "element")}
    slow |= {node.args[0].call(op) for node in computed if node.op in SINES for op in SINES}
    slow -= set(stored)
    results = program.terms if program.summed else program.carry + program.terms
    needed = along_paths(results, [*stored, *slow])
    used = slow & {*results, *(arg for node in needed for arg in node.args)}
    kept = sorted(used, key=lambda node: node.index)
    return stored | {node: f"x[STATE + {i}][@]" for i, node in enumerate(kept)}, kept
