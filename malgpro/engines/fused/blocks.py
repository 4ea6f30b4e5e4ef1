"""Write nodes as blocks of C statements. Only numbers and generated names reach the source."""

import re
from collections import defaultdict, deque
from collections.abc import Iterable

from malgpro.engines.fused.operations import LIBM
from malgpro.engines.fused.ordering import ordered
from malgpro.engines.graph import Node, Tier

SLOW = (*LIBM, "pow", "div", "sqrt", "atan2")
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
SINES = ("sin", "cos")  # Along paths they are computed together.
_TOTALS = {"totals": "j", "next_totals": "(j + 1)"}

# A format such as "a[0] += {}", and its value. Along paths, @ stands for which of the kernel's twin vectors is meant.
Statement = tuple[str, Node]


class Writer:
    """A value that changes less often than its user is computed by `prepare` and stored in a slot."""

    def __init__(self) -> None:
        self.slots: dict[Tier, dict[Node, int]] = {Tier.FIXED: {}, Tier.TIMED: {}}
        self.constants: list[float] = []
        self.work = 0

    def block(self, tier: Tier, statements: Iterable[Statement], known: dict[Node, str] | None = None) -> str:
        """Each statement comes right after its value. `known` names the values at hand, and receives the new ones."""
        kind, prefix, twin = ("vec", "v_", "_@") if tier == Tier.PATH else ("double", "s_", "")
        names, lines = {} if known is None else known, []

        def name(node: Node) -> str:
            if node.tier == tier or node in names:
                return names[node]
            slot = self.slots[node.tier].setdefault(node, len(self.slots[node.tier]))
            stored = f"{node.tier.name.lower()}[{slot}]"
            return f"splat({stored})" if tier == Tier.PATH else stored

        waiting, pieces = defaultdict[Node, list[str]](list), dict[Node, deque[tuple[int, str]]]()
        for statement, root in statements:
            waiting[root].append(statement)
        for node in ordered(list(waiting), tier, names):
            args, result = [name(arg) for arg in node.args], f"v{len(names)}"
            if node.op == "product":
                names[node] = result
                declaration, pieces[node] = self._product(node, result, args)
                lines.append(declaration)
            elif node.op in SINES and tier == Tier.PATH:
                if node not in names:
                    names |= {node.args[0].call(op): f"{result}_{op}[@]" for op in SINES}
                    both = f"{result}_sin, {result}_cos"
                    lines.append(f"pair {both}; v_sines((pair){_pair(args[0])}, {both});")
            elif node.op == "input" and node.value[0] != "noise":  # Read where it is used, it takes no register.
                names[node] = self._expression(node, prefix, args)
            else:
                while node.op == "element" and (rest := pieces.get(node.args[0])) and rest[0][0] <= node.value:
                    lines.append(rest.popleft()[1])
                names[node] = result + twin
                lines.append(f"const {kind} {names[node]} = {self._expression(node, prefix, args)};")
            lines += [statement.format(names[node]) + ";" for statement in waiting.pop(node, ())]
            work = node.value.values.size if node.op == "product" else 30 if node.op in SLOW else 1
            self.work += (tier == Tier.PATH) * work
        lines += [line for rest in pieces.values() for _, line in rest]  # A later block may read them.
        lines += [statement.format(name(root)) + ";" for root, some in waiting.items() for statement in some]
        return "\n".join("{} TWIN({})".format(*_twins(line)) if "@" in line else line for line in lines)

    def _product(self, node: Node, result: str, args: list[str]) -> tuple[str, deque[tuple[int, str]]]:
        """Its declaration, and its pieces as (first row, call). Each waits until needed, to stay in registers."""
        rows, block, start = node.value.padded_rows, node.value.block, len(self.constants)
        self.constants += node.value.packed().tolist()
        kind, prefix = ("pair", "v_") if node.tier == Tier.PATH else ("double", "s_")
        first = re.fullmatch(r"(\w+)\[(\d+)\]\[@\]", args[0])
        if first and args == [f"{first[1]}[{int(first[2]) + i}][@]" for i in range(len(args))]:
            operand = f"*{result}_in = {first[1]} + {first[2]}"
        else:
            entries = map(_pair, args) if kind == "pair" else args
            operand = f"{result}_in[] = {{{', '.join(entries)}}}"
        pieces = deque[tuple[int, str]]()
        for row in range(0, rows, block // 2 if kind == "pair" else block):
            matrix = f"constants + {start + row // block * block * len(args) + row % block}"
            call = f"{prefix}product{block}({result} + {row}, {matrix}, {len(args)}, {result}_in);"
            pieces.append((row, f"TWIN({call})" if row % block else call))
        return f"_Alignas(64) {kind} {result}[{rows}]; _Alignas(64) const {kind} {operand};", pieces

    def _expression(self, node: Node, prefix: str, args: list[str]) -> str:
        if node.op == "constant":
            self.constants.append(node.value)
            return f"constants[{len(self.constants) - 1}]"
        if node.op == "input":
            array, index = node.value
            if array == "noise":
                return f"widen(noise + {index} * LANES + @ * WIDTH)"
            place = f"AT(terms, {_TOTALS[array]} * TERMS + {index})" if array in _TOTALS else f"{array}[{index}]"
            return f"{place}[@]" if node.tier == Tier.PATH else place
        if node.op == "element":
            return f"{args[0]}[{node.value}]" + "[@]" * (node.tier == Tier.PATH)
        if node.op in _INFIX:
            return f"{args[0]} {_INFIX[node.op]} {args[1]}"
        return f"-{args[0]}" if node.op == "neg" else f"{prefix}{node.op}({', '.join(args)})"


def _twins(code: str) -> tuple[str, str]:
    return code.replace("@", "0"), code.replace("@", "1")


def _pair(value: str) -> str:
    return "PAIR({}, {})".format(*_twins(value))
