"""Write nodes as blocks of C statements. Only numbers and generated names reach the source."""

from collections import defaultdict
from collections.abc import Iterable

from malgpro.engines.fused.operations import LIBM
from malgpro.engines.fused.ordering import ordered
from malgpro.engines.graph import Node, Tier

SLOW = (*LIBM, "pow", "div", "sqrt", "atan2")
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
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

        waiting = defaultdict[Node, list[str]](list)
        for statement, root in statements:
            waiting[root].append(statement)
        for node in ordered(list(waiting), tier, names):
            args, names[node] = [name(arg) for arg in node.args], f"v{len(names)}{twin}"
            if node.op == "product":
                lines.append(self._product(node, names[node], kind, prefix, args))
            else:
                lines.append(f"const {kind} {names[node]} = {self._expression(node, prefix, args)};")
            lines += [statement.format(names[node]) + ";" for statement in waiting.pop(node, ())]
            work = node.value.values.size if node.op == "product" else 30 if node.op in SLOW else 1
            self.work += (tier == Tier.PATH) * work
        lines += [statement.format(name(root)) + ";" for root, some in waiting.items() for statement in some]
        return "\n".join(f"{line.replace('@', '0')} TWIN({line.replace('@', '1')})" if twin else line for line in lines)

    def _product(self, node: Node, result: str, kind: str, prefix: str, args: list[str]) -> str:
        rows, start = node.value.padded_rows, len(self.constants)
        self.constants += node.value.packed().tolist()
        function, operand = f"{prefix}product{node.value.block}", f"({kind}[]){{{', '.join(args)}}}"
        return f"{kind} {result}[{rows}]; {function}({result}, constants + {start}, {rows}, {len(args)}, {operand});"

    def _expression(self, node: Node, prefix: str, args: list[str]) -> str:
        if node.op == "constant":
            self.constants.append(node.value)
            return f"constants[{len(self.constants) - 1}]"
        if node.op == "input":
            array, index = node.value
            place = f"AT(terms, {_TOTALS[array]} * TERMS + {index})" if array in _TOTALS else f"{array}[{index}]"
            return f"{place}[@]" if node.tier == Tier.PATH else place
        if node.op == "element":
            return f"{args[0]}[{node.value}]"
        if node.op in _INFIX:
            return f"{args[0]} {_INFIX[node.op]} {args[1]}"
        return f"-{args[0]}" if node.op == "neg" else f"{prefix}{node.op}({', '.join(args)})"
