"""Forward and reverse differentiation of the scalar graph. One table of rules serves both."""

import math
from collections.abc import Callable, Container, Iterable, Sequence

from difffilter.engine.scalar.graph import Node, needed

Branches = frozenset[tuple[int, bool]]  # each the index of a select's condition, and one side of it

_ERF_SLOPE = 2 / math.sqrt(math.pi)
_LINEAR = {"add", "sub", "neg", "select"}
SINGULAR = {"div", "sqrt", "log", "log1p", "pow", "asin", "acos", "acosh", "atanh"}

# dy/dx for y = op(x)
_SLOPES: dict[str, Callable[[Node, Node], Node | float]] = {
    "mark": lambda x, y: 1.0,
    "neg": lambda x, y: -1.0,
    "sqrt": lambda x, y: 0.5 * (1 / y),
    "fabs": lambda x, y: (x > 0) - (x < 0),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sin": lambda x, y: x.apply("cos"),
    "cos": lambda x, y: -x.apply("sin"),
    "tan": lambda x, y: 1 + y * y,
    "asin": lambda x, y: 1 / ((1 - x) * (1 + x)).apply("sqrt"),
    "acos": lambda x, y: -(1 / ((1 - x) * (1 + x)).apply("sqrt")),
    "sinh": lambda x, y: x.apply("cosh"),
    "cosh": lambda x, y: x.apply("sinh"),
    "tanh": lambda x, y: 1 - y * y,
    "asinh": lambda x, y: 1 / (x * x + 1).apply("sqrt"),
    "acosh": lambda x, y: 1 / (x * x - 1).apply("sqrt"),
    "atanh": lambda x, y: 1 / (1 - x * x),
    "erf": lambda x, y: _ERF_SLOPE * (-(x * x)).apply("exp"),
    "erfc": lambda x, y: -_ERF_SLOPE * (-(x * x)).apply("exp"),
}


def _atan2_scale(a: Node, b: Node) -> Node:
    square = a * a + b * b
    return 1 / square.apply("eq", 0).select(math.inf, square)  # zero at the origin, as in torch


# (dy/da, dy/db) for y = op(a, b)
_PARTIALS: dict[str, tuple[Callable[[Node, Node, Node], Node | float], ...]] = {
    "add": (lambda a, b, y: 1.0, lambda a, b, y: 1.0),
    "sub": (lambda a, b, y: 1.0, lambda a, b, y: -1.0),
    "mul": (lambda a, b, y: b, lambda a, b, y: a),
    "div": (lambda a, b, y: 1 / b, lambda a, b, y: -(y * (1 / b))),
    "fmod": (lambda a, b, y: 1.0, lambda a, b, y: -(a / b).apply("trunc")),
    "atan2": (lambda a, b, y: b * _atan2_scale(a, b), lambda a, b, y: -(a * _atan2_scale(a, b))),
    "pow": (
        lambda a, b, y: b.apply("eq", 0).select(0, b * a.apply("pow", b - 1)),
        lambda a, b, y: y * a.apply("eq", 0).select(1, a).apply("log"),
    ),
}


def differentiable_arguments(node: Node) -> range:
    if node.op == "select":
        return range(1, 3)
    if node.op == "table":
        return range(len(node.args))
    if node.op == "lookup":
        return range(1)
    return range(len(node.args) if node.op in _SLOPES or node.op in _PARTIALS else 0)


def chain(node: Node, position: int, seed: Node) -> Node:
    """`seed` times the derivative of `node` by its argument at `position`."""
    if node.op == "select":
        return node.args[0].select(seed, 0) if position == 1 else node.args[0].select(0, seed)
    if node.op == "lookup":  # forward only, where the seed is a table
        return seed.apply("lookup", node.args[1])
    if node.op in _SLOPES:
        return seed * _SLOPES[node.op](node.args[0], node)
    return seed * _PARTIALS[node.op][position](node.args[0], node.args[1], node)


def jacobian(results: Sequence[Node], variables: Sequence[Node]) -> list[list[Node]]:
    """d results[i] / d variables[j], by sparse forward differentiation."""
    graph = variables[0].graph
    tangents = {variable: {column: graph.one} for column, variable in enumerate(variables)}
    older = set(graph.nodes[: min(variable.index for variable in variables)])
    for node in needed(results, older):
        if node in tangents:
            continue
        if node.op == "table":
            entries = [tangents.get(entry, {}) for entry in node.args]
            tangents[node] = {
                column: graph.apply("table", *(entry.get(column, graph.zero) for entry in entries))
                for column in sorted(set().union(*entries))
            }
            continue
        tangent: dict[int, Node] = {}
        for position in differentiable_arguments(node):
            for column, seed in tangents.get(node.args[position], {}).items():
                tangent[column] = tangent.get(column, graph.zero) + chain(node, position, seed)
        tangents[node] = tangent
    return [[tangents[node].get(column, graph.zero) for column in range(len(variables))] for node in results]


def influenced_by(sources: Iterable[Node], order: Sequence[Node]) -> set[Node]:
    """The sources, and the nodes of `order` that have a derivative by one of them."""
    found = set(sources)
    for node in order:
        if any(node.args[position] in found for position in differentiable_arguments(node)):
            found.add(node)
    return found


def influencing(results: Iterable[Node], order: Sequence[Node]) -> set[Node]:
    """The results, and the nodes by which one of them has a derivative."""
    found = set(results)
    for node in reversed(order):
        if node in found:
            found.update(node.args[position] for position in differentiable_arguments(node))
    return found


def adjoints(
    seeds: Sequence[tuple[Node, Node]], active: set[Node], ends: Container[Node] = (), sparse: bool = False
) -> dict[Node, Node]:
    """Reverse differentiation: from (result, its adjoint) pairs, the adjoint of each active node.

    It goes no further back than `ends`, which must include every lookup. If `sparse`, an adjoint of zero
    stays zero, whatever slope it meets.
    """
    found: dict[Node, Node] = {}

    def accumulate(node: Node, term: Node) -> None:
        found[node] = found[node] + term if node in found else term

    for node, seed in seeds:
        if node in active:
            accumulate(node, seed)
    order = [node for node in needed(found, ends) if node not in ends]
    branches = _branches(found, order)
    # where(w == 0, 1, sin(w) / w) is finite at 0, but a zero adjoint times the quotient's slope is not.
    # So whatever flows out of such a branch is set to zero again, where the branch is not taken.
    hazardous = {branch for node in branches if node.op in SINGULAR for branch in branches[node]}
    for node in reversed(order):
        if node in found:
            for position in differentiable_arguments(node):
                if (arg := node.args[position]) in active:
                    term = chain(node, position, found[node])
                    if sparse and node.op not in _LINEAR:
                        term = found[node].apply("eq", 0).select(0, term)
                    within = frozenset() if arg in ends else branches[arg]
                    for choice, taken in sorted((branches[node] & hazardous) - within):
                        condition = node.graph.nodes[choice]
                        term = condition.select(term, 0) if taken else condition.select(0, term)
                    accumulate(arg, term)
    return found


def _branches(results: Iterable[Node], order: Sequence[Node]) -> dict[Node, Branches]:
    """For each node, the branches of selects that every path from it to a result goes through."""
    branches: dict[Node, Branches] = dict.fromkeys(results, frozenset())
    for node in reversed(order):
        if node in branches:
            for position in differentiable_arguments(node):
                path = branches[node]
                if node.op == "select":
                    path |= {(node.args[0].index, position == 1)}
                branches[node.args[position]] = path & branches.get(node.args[position], path)
    return branches
