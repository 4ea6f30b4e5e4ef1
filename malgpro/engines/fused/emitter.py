"""Write a traced program into the C template. Only numbers and generated names reach the source."""

from collections.abc import Iterable
from pathlib import Path
from string import Template
from typing import NamedTuple

import numpy as np

from malgpro.engines.algebra import along_paths
from malgpro.engines.fused.driver import HEADER
from malgpro.engines.fused.operations import LIBM
from malgpro.engines.fused.program import Program
from malgpro.engines.graph import Node, Tier

_TEMPLATE = Template(Path(__file__).with_name("kernel.c").read_text(encoding="utf-8"))
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_SLOW = (*LIBM, "pow", "div", "sqrt", "atan2")
_OLDEST_VECTOR_MATHS = ("exp", "log", "sin", "cos")


class Source(NamedTuple):
    code: str
    constants: np.ndarray  # Passed at run time, so problems that differ only in their numbers share a kernel.
    fixed: int  # How many values `prepare` stores once,
    timed: int  # and how many for each step.
    kept: int  # How many values of one step of one path wait for the way back.
    taped: int  # 1 if paths go back at all, or else 0.
    terms: int  # How many values of one step are summed over paths,
    last: int  # and how many more at the end.
    work: int  # Roughly the vector instructions of one step of one path.


class _Emitter:
    """A value that changes less often than its user is computed by `prepare` and stored in a slot."""

    def __init__(self) -> None:
        self.slots: dict[Tier, dict[Node, int]] = {Tier.FIXED: {}, Tier.TIMED: {}}
        self.constants: list[float] = []
        self.work = 0

    def block(self, tier: Tier, statements: Iterable[tuple[str, Node]], known: dict[Node, str] | None = None) -> str:
        """C for statements such as "a[0] += {}", each placed right after the last value that it needs.

        `known` names the values that are at hand, and receives the new ones.
        """
        kind, prefix = ("vec", "v_") if tier == Tier.PATH else ("double", "s_")
        names, lines = {} if known is None else known, []

        def name(node: Node) -> str:
            if node.tier == tier or node in names:
                return names[node]
            slot = self.slots[node.tier].setdefault(node, len(self.slots[node.tier]))
            stored = f"{node.tier.name.lower()}[{slot}]"
            return f"splat({stored})" if tier == Tier.PATH else stored

        for statement, root in statements:
            pending = [root]
            while pending:
                node = pending[-1]
                if node.tier < tier or node in names:
                    pending.pop()
                elif missing := [arg for arg in node.args if arg.tier == tier and arg not in names]:
                    pending += reversed(missing)
                elif node.op == "product":
                    names[node] = f"v{len(names)}"
                    lines.append(self._product(node, names[node], kind, prefix, [name(arg) for arg in node.args]))
                    self.work += (tier == Tier.PATH) * node.value.values.size
                else:
                    expression = self._expression(node, prefix, [name(arg) for arg in node.args])
                    names[node] = f"v{len(names)}"
                    lines.append(f"const {kind} {names[node]} = {expression};")
                    self.work += (tier == Tier.PATH) * (30 if node.op in _SLOW else 1)
            lines.append(statement.format(name(root)) + ";")
        return "\n".join(lines)

    def _product(self, node: Node, result: str, kind: str, prefix: str, args: list[str]) -> str:
        rows, start = node.value.padded_rows, len(self.constants)
        self.constants += node.value.packed().tolist()
        call = f"{prefix}product({result}, constants + {start}, {rows}, {len(args)}, ({kind}[]){{{', '.join(args)}}})"
        return f"{kind} {result}[{rows}]; {call};"

    def _expression(self, node: Node, prefix: str, args: list[str]) -> str:
        if node.op == "constant":
            self.constants.append(node.value)
            return f"constants[{len(self.constants) - 1}]"
        if node.op == "input" and node.value[0] == "totals":
            return f"AT(terms, j * TERMS + {node.value[1]})"
        if node.op == "input":
            return f"{node.value[0]}[{node.value[1]}]"
        if node.op == "element":
            return f"{args[0]}[{node.value}]"
        if node.op in _INFIX:
            return f"{args[0]} {_INFIX[node.op]} {args[1]}"
        return f"-{args[0]}" if node.op == "neg" else f"{prefix}{node.op}({', '.join(args)})"


def emit(program: Program, sizes: dict[str, int]) -> Source:
    """`sizes` fills the template's dimensions."""
    emitter = _Emitter()

    def into(statement: str, nodes: list[Node]) -> list[tuple[str, Node]]:
        return [(statement.replace("#", str(i)), node) for i, node in enumerate(nodes)]

    stored, kept = ({}, []) if program.summed else _stored(program)
    forward = into("next[#] = {}", program.next_state) + into("costs[g] += {}", program.step_cost)
    forward += into("ADD(path, j * 2 * PATH + #, {})", program.path_moments) + into("x[STATE + #] = {}", kept)
    terminal = into("costs[g] += {}", program.terminal_cost) + into("ADD(terminal, #, {})", program.terminal_moments)
    carry, gradient = into("earlier[#] = {}", program.carry), into("AT(gradient, j * ROW + #) = {}", program.gradient)
    if program.summed:
        early, backward, gradient = into("ADD(terms, j * TERMS + #, {})", program.terms), [], gradient + carry
    else:
        early, backward = [], carry + into("totals[#] += REAL({})", program.terms)
    computed: dict[Node, str] = {}
    blocks = {
        "forward": emitter.block(Tier.PATH, forward, computed),
        "early": emitter.block(Tier.PATH, early, computed),
        "terminal": emitter.block(Tier.PATH, terminal),
        "last": emitter.block(Tier.PATH, into("carry[#] = {}", program.last_carry)),
        "backward": emitter.block(Tier.PATH, backward, stored),
    }
    work = emitter.work
    blocks |= {
        "gradient": emitter.block(Tier.PATH, gradient),
        "timed": emitter.block(Tier.TIMED, into("timed[#] = {}", list(emitter.slots[Tier.TIMED]))),
        "fixed": emitter.block(Tier.FIXED, into("fixed[#] = {}", list(emitter.slots[Tier.FIXED]))),
    }
    fixed, timed = (len(emitter.slots[tier]) for tier in (Tier.FIXED, Tier.TIMED))
    table = sum(len(operation.results) for operation in program.tabulated)
    width = len(program.next_state) + len(kept)
    sizes = {**sizes, "CARRY": len(program.carry), "TERMS": len(program.terms), "KEPT": width}
    sizes |= {"FIXED": fixed, "TIMED": timed, "TABLE": table, "SUMMED": program.summed}
    code = HEADER + _TEMPLATE.substitute(
        sizes="\n".join(f"#define {name} {size:d}" for name, size in sizes.items()),
        functions="\n".join(f"{'OLD' if name in _OLDEST_VECTOR_MATHS else 'NEW'}_MATHS({name})" for name in LIBM),
        **blocks,
    )
    counts = fixed, timed, width, int(not program.summed), len(program.terms), program.summed * len(program.carry)
    return Source(code, np.array(emitter.constants), *counts, work)


def _stored(program: Program) -> tuple[dict[Node, str], list[Node]]:
    """Going backwards, the next state and the values that are slow to compute are read rather than computed again.

    Returns where each of them is, and the slow ones.
    """
    stored = {node: f"next[{i}]" for i, node in enumerate(program.next_state) if node.tier == Tier.PATH}
    computed = set(along_paths([*program.next_state, *program.step_cost, *program.path_moments]))
    slow = {node for node in computed if node.op in (*_SLOW, "element")} - set(stored)
    needed = along_paths([*program.carry, *program.terms], [*stored, *slow])
    used = slow & {*program.carry, *program.terms, *(arg for node in needed for arg in node.args)}
    kept = sorted(used, key=lambda node: node.index)
    return stored | {node: f"x[STATE + {i}]" for i, node in enumerate(kept)}, kept
