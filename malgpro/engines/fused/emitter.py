"""Render one phase of a program as C. Only generated names and whole numbers reach the source.

Short nodes are unrolled into the variables of one loop over the block's paths. A long one is a loop of its own, or a
call of blocks.c, and lives in slots. So a phase is a series of stages, each a loop followed by the long nodes that it
has made possible.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from malgpro.engines.fused.precision import Precision
from malgpro.engines.fused.tables import Tables
from malgpro.engines.graph import Ids, Node, Tier, Unsupported
from malgpro.engines.program import Phase
from malgpro.frontend.dispatch import operation_name

_LONGEST_UNROLLED = 24  # Beyond this many numbers, a loop is as quick and compiles sooner.
_MAX_LINES = 12_000  # More take over ten seconds to compile.
_LONGEST_EXPRESSION = 2000  # Characters. Compilers limit the depth of brackets.
_CONTRACTIONS, _ARRAYS = ("matmul", "sum"), {"v": "w", "f": "f"}
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}


class Place(NamedTuple):
    """A slot. Those of the array f are in float32."""

    array: str
    slot: int


class Emitter:
    def __init__(
        self,
        tables: Tables,
        places: dict[int, Place],
        free: dict[str, int],
        sums: dict[Node, str],
        precision: Precision,
    ) -> None:
        """`places` are those of the numbers that are at hand, and `free` is the first unused slot of w and of f.

        `sums` gives the address of each sum.
        """
        self.graph, self.tables, self.sums = tables.graph, tables, sums
        self.precision, self.unfused = precision, tables.graph.unfused
        owners = [node for node in self.graph.owners(np.array(list(places))) if node.tier == Tier.PATH]
        self.known = {node for node in owners if all(number in places for number in node.ids.tolist())}
        self.places = {number: places[number] for node in self.known for number in node.ids.tolist()}
        self.free = dict(free)
        self.narrow: set[Node] = set()
        self.calls: set[str] = set()  # Of blocks.c.
        self._copies: dict[tuple[int, str], int] = {}
        self._stage: dict[Node, int] = {}  # The first stage whose loop can read a node.
        self._loops, self._after = defaultdict[int, list[str]](list), defaultdict[int, list[str]](list)
        self._lists: dict[tuple[int, ...], str] = {}
        self._passed_on: set[Node] = set()
        self._inlined: dict[Node, tuple[str, int | None]] = {}  # Its expression, and the first slot that it has spent.

    def emit(self, phase: Phase) -> str:
        roots = [phase.state, phase.cost, *(arg for node in phase.sums for arg in node.args)]
        nodes = [node for node in self.graph.needed(roots, self.known) if node.tier == Tier.PATH]
        order = {}
        for node in (*nodes, *phase.sums):
            if node.op == "call":
                raise Unsupported(f"the operation {operation_name(node.value.function)} is not supported on the state")
            if self.precision.is_narrow(node, self.narrow):
                self.narrow.add(node)
            long = node in self.narrow or node.op in ("matmul", "outer") or node.args[0].size > _LONGEST_UNROLLED
            order[node] = self._ready(node.sources), long
            self._stage[node] = order[node][0] + long
        self._passed_on = self._read_once(phase, [*order], {node for node, (_, long) in order.items() if long})
        for node, (stage, long) in sorted(order.items(), key=lambda item: item[1]):
            (self._long if long else self._short)(node, stage)
        self._store("next[{i}][g] = {value};", phase.state)
        self._store("w[COST][g] += {value};", phase.cost)

        lines = [
            f"static const int {name}[] = {{{', '.join(map(str, slots))}}};" for slots, name in self._lists.items()
        ]
        for stage in sorted({*self._loops, *self._after}):
            lines += ["for (int g = 0; g < v_count; g++) {", *self._loops[stage], "}"] if self._loops[stage] else []
            lines += self._after[stage]
        if len(lines) > _MAX_LINES:
            raise Unsupported(f"the problem is too large (over {_MAX_LINES:,} lines of C a step)")
        return "\n".join(lines)

    def _ready(self, sources: list[Node]) -> int:
        return max((self._stage.get(source, 0) for source in sources), default=0)

    def _short(self, node: Node, stage: int) -> None:
        for i in range(node.size):
            args = [self._value(number, stage) for arg in node.args for number in np.ravel(arg[i]).tolist()]
            if node.op == "total":
                line = f"((vec *)({self.sums[node]}))[{i} * PER_ROW + g % PER_ROW] += v_real[g] * {args[0]};"
            else:
                line = (
                    f"const vec v{node.start + i} = {_expression(node.op, 'v', args, node.start + i in self.unfused)};"
                )
            self._loops[stage].append(line)

    def _store(self, statement: str, ids: Ids) -> None:
        if len(ids) > _LONGEST_UNROLLED:
            stage = self._ready(self.graph.owners(ids))
            value = self._indexed(ids, "v", stage)
            self._after[stage].append(_each(len(ids), "v", statement.format(i="i", value=value)))
            return
        for i, number in enumerate(ids.tolist()):
            stage = self._ready([self.graph.owner(number)])
            value = self._value(number, stage)
            self._loops[stage].append(statement.format(i=i, value=value))

    def _long(self, node: Node, stage: int) -> None:
        """Each statement is made before it is appended, since its operands may append copies of their own."""
        kind = "f" if node in self.narrow else "v"
        if node.tier == Tier.SUMMED:
            operands = ", ".join("{}, {}, {}".format(*self._slots(arg, kind, stage), len(arg)) for arg in node.args)
            self._after[stage].append(f"{kind}_{node.op}({self.sums[node]}, {operands}, {kind}_real, paths);")
            self.calls.add(f"{kind}_{node.op}")
            return
        if node.op not in _CONTRACTIONS:
            self._pointwise(node, kind, stage)
            return
        array = _ARRAYS[kind]
        out = self._allocate(array, node.size)
        if node.op == "matmul" and self.graph.tier(node.args[0]) < Tier.PATH:
            (m, k), columns = node.args[0].shape, node.args[1].T
            table, start, down, across = self.tables.matrix(node.args[0])
            matrix = f"{'narrow_' * (kind == 'f')}{table} + {start}, {down}, {across}, {m}, {k}"
            self.calls.add(f"{kind}_product")
            vectors = (", ".join(self._slots(column, kind, stage)) for column in columns)
            code = [
                f"{kind}_product({array} + {out + i}, {len(columns)}, {matrix}, {operand}, {kind}_count);"
                for i, operand in enumerate(vectors)
            ]
        else:
            code = [self._contraction(node, f"w[{out} + i][g]", stage)]
        self._after[stage] += code
        self.places |= {node.start + i: Place(array, out + i) for i in range(node.size)}

    def _pointwise(self, node: Node, kind: str, stage: int) -> None:
        """What only the next such loop reads is computed there, over an operand that is spent, to stay in the cache."""
        args, spent = [], None
        for arg in node.args:
            source = self.graph.owner(int(arg[0]))
            if source in self._inlined:
                value, slot = self._inlined.pop(source)
            else:
                value, slot = self._indexed(arg, kind, stage), None
                if source in self._passed_on:
                    slot = self.places[source.start].slot
            args.append(value)
            spent = slot if spent is None else spent
        value = _expression(node.op, kind, args, not self.unfused.isdisjoint(node.ids.tolist()))
        if node in self._passed_on and len(value) < _LONGEST_EXPRESSION:
            self._inlined[node] = f"({value})", spent
            return
        array = _ARRAYS[kind]
        out = self._allocate(array, node.size) if spent is None else spent
        self._after[stage].append(_each(node.size, kind, f"{array}[{out} + i][g] = {value};"))
        self.places |= {node.start + i: Place(array, out + i) for i in range(node.size)}

    def _read_once(self, phase: Phase, nodes: list[Node], long: set[Node]) -> set[Node]:
        """The long nodes that nothing reads but one long pointwise node, whole and in the same precision."""
        readers = defaultdict[Node, list[tuple[Node | None, Ids]]](list)
        arguments = [(node, arg) for node in nodes for arg in node.args]
        for reader, ids in (*arguments, (None, phase.state), (None, phase.cost)):
            for source in self.graph.owners(ids):
                readers[source].append((reader, ids))
        return {
            source
            for source, ((reader, ids), *others) in readers.items()
            if not others
            and {source, reader} <= long
            and reader is not None
            and reader.op not in _CONTRACTIONS
            and reader.tier == Tier.PATH
            and (source in self.narrow) == (reader in self.narrow)
            and np.array_equal(ids, source.ids)
        }

    def _contraction(self, node: Node, target: str, stage: int) -> str:
        """A sum along the rows of a matrix, or the product of two matrices that both differ from path to path."""
        k = node.args[0].shape[1]
        n = node.size // len(node.args[0])
        indices = f"i / {n} * {k} + c", f"c * {n} + i % {n}"
        term = " * ".join(self._indexed(arg, "v", stage, at) for arg, at in zip(node.args, indices, strict=False))
        loop = "for (int g = 0; g < v_count; g++)"
        body = f"{loop} {target} = v_splat(0); for (int c = 0; c < {k}; c++) {loop} {target} += {term};"
        return f"for (int i = 0; i < {node.size}; i++) {{ {body} }}"

    def _value(self, number: int, stage: int) -> str:
        """One number, in the loop of this stage."""
        owner = self.graph.owner(number)
        if owner.tier < Tier.PATH:
            return "v_splat({}[{}])".format(*self.tables.find(np.array(number)))
        if self._stage.get(owner) == stage == self._ready(owner.sources):  # It is a variable of the same loop.
            return f"v{number}"
        return _read(*self._place(number))

    def _place(self, number: int) -> Place:
        """A variable gets a slot when something outside its loop first needs it."""
        if number not in self.places:
            self.places[number] = Place("w", self._allocate("w", 1))
            self._loops[self._stage[self.graph.owner(number)]].append(f"w[{self.places[number].slot}][g] = v{number};")
        return self.places[number]

    def _indexed(self, ids: Ids, kind: str, stage: int, index: str = "i") -> str:
        """An operand, inside a loop over its numbers."""
        if self.graph.tier(ids) < Tier.PATH:
            return "{}_splat({}[{} + {}])".format(kind, *self.tables.find(ids), index)
        return "{}[{}[{}]][g]".format(*self._slots(ids, kind, stage), index)

    def _slots(self, ids: Ids, kind: str, stage: int) -> tuple[str, str]:
        """An array, and a list of its slots. Numbers that lie elsewhere are first copied to it."""
        numbers, along = ids.ravel().tolist(), (self.graph.tiers(ids).ravel() == Tier.PATH).tolist()
        found = {
            number: self._place(number) if own else Place("", 0) for number, own in zip(numbers, along, strict=True)
        }
        arrays = {place.array for place in found.values()}
        target = "f" if kind == "f" else arrays.pop() if len(arrays) == 1 and not arrays & {"f", ""} else "w"
        missing = defaultdict[str, list[int]](list)
        for number, place in found.items():
            if place.array != target and (number, target) not in self._copies:
                missing[place.array].append(number)
        for array, group in missing.items():
            start = self._allocate(target, len(group))
            self._copies |= {(number, target): start + i for i, number in enumerate(group)}
            if array:
                value = _read(array, f"{self._list([found[number].slot for number in group])}[i]")
            else:
                value = self._indexed(np.array(group), "v", stage)
            copy = (
                f"HALVES(f[{start} + i])[g] = shorten({value});" if target == "f" else f"w[{start} + i][g] = {value};"
            )
            self._after[stage].append(_each(len(group), "v", copy))
        slots = [found[x].slot if found[x].array == target else self._copies[x, target] for x in numbers]
        return target, self._list(slots)

    def _list(self, slots: list[int]) -> str:
        return self._lists.setdefault(tuple(slots), f"slots{len(self._lists)}")

    def _allocate(self, array: str, count: int) -> int:
        self.free[array] += count
        return self.free[array] - count


def _read(array: str, slot: object) -> str:
    return f"widen(HALVES(f[{slot}])[g])" if array == "f" else f"{array}[{slot}][g]"


def _each(size: int, kind: str, statement: str) -> str:
    return f"for (int i = 0; i < {size}; i++) for (int g = 0; g < {kind}_count; g++) {statement}"


def _expression(op: str, kind: str, args: list[str], unfused: bool) -> str:
    if unfused and (op, kind) == ("mul", "v"):
        return f"v_unfused({args[0]} * {args[1]})"
    if op in _INFIX or op == "sum":
        return f" {_INFIX.get(op, '+')} ".join(args)
    return f"-{args[0]}" if op == "neg" else f"{kind}_{op}({', '.join(args)})"
