"""Which nodes of a kernel are computed in float32: a network's layers, and nothing that comes after them."""

from malgpro.engines.graph import COMPARISONS, Node, Tier, depending
from malgpro.engines.program import Program

_POINTWISE = {"add", "sub", "mul", "div", "neg", "where", "tanh", *COMPARISONS}


class Precision:
    def __init__(self, program: Program) -> None:
        self.graph = graph = program.graph
        # Under feedback, a matrix of shared parameters is a layer of a network, and one of coefficients its readout.
        trained = [node for name, node in program.inputs.items() if name[:1] == ("shared",) and not program.lanes]  # type: ignore[index]
        self._weights = {node for node in depending(graph.nodes, trained) if node.tier == Tier.FIXED}
        read_out = depending(graph.nodes, [program.inputs["coefficients"]])
        self._coefficients = {node for node in read_out if node.tier == Tier.TIMED}
        self._readouts: set[bytes] = set()  # The transposes of the timed matrices that have been used in float32.
        # A last tanh or a clip to a bound must not round to a control that float64 would never reach.
        step, end = program.forward, program.end
        forwards = graph.needed([step.state, step.cost, *step.sums, end.cost, *end.sums])
        matrices = self._weights | self._coefficients
        layers = [node for node in forwards if self._is_layer(node, matrices)]
        self._after_layers = set(forwards).difference(graph.needed(layers))

    def is_narrow(self, node: Node, narrow: set[Node]) -> bool:
        """`narrow` are those of the nodes before it that are."""
        if node in self._after_layers:
            return False
        if node.op == "matmul":
            reads_out = self._is_layer(node, self._coefficients) and narrow.issuperset(self.graph.owners(node.args[1]))
            if reads_out:
                self._readouts.add(node.args[0].T.tobytes())
            return reads_out or self._is_layer(node, self._weights) or node.args[0].tobytes() in self._readouts
        along = [source in narrow for source in node.sources if source.tier == Tier.PATH]
        if node.op == "outer":
            return any(along)
        return (node.op in _POINTWISE or node.op == "total") and any(along) and all(along)

    def _is_layer(self, node: Node, matrices: set[Node]) -> bool:
        if node.op != "matmul" or self.graph.tier(node.args[0]) == Tier.PATH:
            return False
        return not matrices.isdisjoint(self.graph.owners(node.args[0]))
