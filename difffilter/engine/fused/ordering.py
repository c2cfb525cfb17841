"""An order for a routine's operations that keeps fewer values waiting in registers.

A graph lists operations as the step made them: a whole matrix, then the next. Here an operation is brought
forward as soon as that frees a register, because it is the last to use a value or its result is only stored.
No result changes.
"""

from collections import defaultdict
from dataclasses import dataclass, field, fields

from difffilter.engine.fused.routines import Routine, fused_products
from difffilter.engine.scalar.graph import Node


@dataclass
class _Ordered(Routine):
    order: list[Node] = field(default_factory=list)

    def nodes(self) -> list[Node]:
        return self.order


def _operands(routine: Routine, nodes: list[Node]) -> dict[Node, set[Node]]:
    """The registers that each instruction reads. A fused product is part of its sum's instruction."""
    computed = [node for node in nodes if node.args and node not in routine.loads]
    fused = fused_products(computed, routine.results()) if routine.fused is None else routine.fused
    absorbed = set(fused.values())
    return {
        node: {
            operand
            for arg in node.args
            for operand in (arg.args if arg is fused.get(node) else (arg,))
            if operand.value is None
        }
        for node in computed
        if node not in absorbed
    }


def thrifty(routine: Routine) -> Routine:
    nodes = routine.nodes()
    operands = _operands(routine, nodes)
    users: dict[Node, dict[Node, None]] = defaultdict(dict)  # of each value, those still to come
    for node, read in operands.items():
        for operand in read:
            users[operand][node] = None
    order = [node for node in nodes if node not in operands]  # each is loaded only when it is needed
    held: set[Node] = set()  # computed or loaded so far

    def frees_a_register(node: Node) -> bool:
        dying = {operand for operand in operands[node] if len(users[operand]) == 1}
        ready = all(a in held or (a in dying and a not in operands) for a in operands[node])
        return ready and (not users[node] or not dying.isdisjoint(held))

    for first in operands:
        pending = [first]
        while pending:
            if (node := pending.pop()) in held:
                continue
            order.append(node)
            held |= {node, *operands[node]}
            candidates = list(users[node])
            for operand in sorted(operands[node], key=lambda operand: operand.index):
                del users[operand][node]
                if len(users[operand]) == 1:
                    candidates += users[operand]
            pending += filter(frees_a_register, candidates)
    return _Ordered(**{each.name: getattr(routine, each.name) for each in fields(routine)}, order=order)
