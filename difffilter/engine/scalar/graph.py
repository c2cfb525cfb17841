"""Symbolic scalars. Building one folds constants and zeros, and shares equal expressions."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable
from enum import IntEnum
from typing import Any

import numpy as np

from difffilter.errors import CompileError


class GraphTooLarge(CompileError):
    """The step has more scalar operations than the caller is willing to compile."""


class Varies(IntEnum):
    """How often a value changes."""

    NEVER = 0
    BY_CALL = 1
    BY_RUN = 2
    BY_STEP = 3


COMPARISONS = {"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal}
LOGICAL = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
# These carry the names they have in C's math.h.
MATH: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "fabs", "floor", "ceil", "trunc", "rint", "fmod")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "pow")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan2")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
    "erf": math.erf,
    "erfc": math.erfc,
}
_ARITHMETIC = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative}
_EVALUATE: dict[str, Callable[..., Any]] = {**_ARITHMETIC, **COMPARISONS, **LOGICAL, **MATH, "detach": float}
_COMMUTATIVE = {"add", "mul", "eq", "ne", "and", "or"}


class Node:
    """One scalar. Truth values are the numbers 0 and 1.

    `op` is "constant" (see `value`), "input", "select", "detach" (its argument, without a derivative),
    "mark" (its argument, as a variable to differentiate by), or a key of the dicts above.

    A "table" alone is no scalar: it is its arguments side by side in memory, and they do not vary by step.
    A "lookup" is a table's entry at an index, which is first brought into range, and NaN to zero.
    """

    __slots__ = ("args", "graph", "index", "op", "value", "varies")

    def __init__(
        self, graph: Graph, op: str, args: tuple[Node, ...], varies: int, value: float | None
    ) -> None:
        self.graph, self.op, self.args, self.varies, self.value = graph, op, args, varies, value
        self.index = len(graph.nodes)
        graph.operations += bool(args)
        if graph.operations > graph.limit:
            raise GraphTooLarge(f"The step has more than {graph.limit} scalar operations.")
        graph.nodes.append(self)

    def apply(self, op: str, *others: Node | float) -> Node:
        return self.graph.apply(op, self, *others)

    def select(self, if_true: Node | float, if_false: Node | float) -> Node:
        return self.graph.apply("select", self, if_true, if_false)

    def __add__(self, other: Node | float) -> Node:
        return self.graph.apply("add", self, other)

    def __sub__(self, other: Node | float) -> Node:
        return self.graph.apply("sub", self, other)

    def __mul__(self, other: Node | float) -> Node:
        return self.graph.apply("mul", self, other)

    def __truediv__(self, other: Node | float) -> Node:
        return self.graph.apply("div", self, other)

    def __rsub__(self, other: float) -> Node:
        return self.graph.apply("sub", other, self)

    def __rtruediv__(self, other: float) -> Node:
        return self.graph.apply("div", other, self)

    def __neg__(self) -> Node:
        return self.graph.apply("neg", self)

    def __lt__(self, other: Node | float) -> Node:
        return self.graph.apply("lt", self, other)

    def __le__(self, other: Node | float) -> Node:
        return self.graph.apply("le", self, other)

    def __gt__(self, other: Node | float) -> Node:
        return self.graph.apply("lt", other, self)

    def __ge__(self, other: Node | float) -> Node:
        return self.graph.apply("le", other, self)

    __radd__ = __add__
    __rmul__ = __mul__


class Graph:
    """Nodes in an order in which they can be computed."""

    def __init__(self, limit: float = math.inf) -> None:
        self.limit, self.operations = limit, 0
        self.nodes: list[Node] = []
        self._shared: dict[Any, Node] = {}
        self.zero = self.constant(0.0)  # at index 0, so that torch's zero padding of indexes means zero
        self.one = self.constant(1.0)

    def constant(self, value: float) -> Node:
        value = float(value)
        key = value.hex()
        if key not in self._shared:
            self._shared[key] = Node(self, "constant", (), Varies.NEVER, value)
        return self._shared[key]

    def input(self, varies: int) -> Node:
        return Node(self, "input", (), varies, None)

    def mark(self, node: Node) -> Node:
        return Node(self, "mark", (node,), node.varies, None)

    def apply(self, op: str, *operands: Node | float) -> Node:
        args = tuple([a if isinstance(a, Node) else self.constant(a) for a in operands])
        if op in _COMMUTATIVE and args[0].index > args[1].index:
            args = args[::-1]
        key = (op, args)
        node = self._shared.get(key)
        if node is None:
            node = self._simplify(op, args) or Node(self, op, args, max([a.varies for a in args]), None)
            self._shared[key] = node
        return node

    def _simplify(self, op: str, args: tuple[Node, ...]) -> Node | None:
        a, b = args[0], args[-1]
        if op == "select":
            if a.value is not None:
                return args[1] if a.value else b
            if args[1].op == "select" and args[1].args[0] is a:
                return a.select(args[1].args[1], b)
            return b if args[1] is b else None
        if op == "table":
            return None
        if op == "lookup":
            return (
                None if b.value is None else a.args[int(min(b.value, len(a.args) - 1)) if b.value > 0 else 0]
            )
        if a.value is not None and b.value is not None:
            with np.errstate(all="ignore"):
                return self.constant(_EVALUATE[op](*(arg.value for arg in args)))
        if op == "mul":
            return self._simplify_product(a, b)
        if op in ("and", "or"):
            return self._simplify_logic(op, a, b)
        if op == "add":
            if a.value == 0 or b.value == 0:
                return b if a.value == 0 else a
            if "neg" in (a.op, b.op):
                return a - b.args[0] if b.op == "neg" else b - a.args[0]
        elif op == "sub":
            if a.value == 0 or b.value == 0:
                return -b if a.value == 0 else a
            if b.op == "neg":
                return a + b.args[0]
        elif op == "div":
            if a.value == 0 or b.value == 1:
                return a
            if b.value and abs(math.frexp(b.value)[0]) == 0.5:  # a power of two has an exact inverse
                return a * (1 / b.value)
        elif op == "neg" and a.op == "neg":
            return a.args[0]
        elif op == "ne" and _is_truth(b) and a.value == 0:
            return b
        elif op == "detach" and a.op == "detach":
            return a
        return None

    def _simplify_logic(self, op: str, a: Node, b: Node) -> Node | None:
        for known, other in ((a, b), (b, a)):
            if known.value is not None and bool(known.value) == (op == "or"):
                return self.constant(op == "or")
            if (known.value is not None or known is other) and _is_truth(other):
                return other
        return None

    def _simplify_product(self, a: Node, b: Node) -> Node | None:
        for factor, other in ((a, b), (b, a)):
            if factor.value == 0:
                return self.zero
            if factor.value in (1, -1):
                return other if factor.value == 1 else -other
            if factor.op == "neg":  # outside, the sign merges into a sum and the product can be shared
                return -(factor.args[0] * other)
            if factor.op == "select" and factor.args[1:] == (self.one, self.zero):  # a mask
                return factor.args[0].select(other, self.zero)
        return None


def _is_truth(node: Node) -> bool:
    return node.op in COMPARISONS or node.op in LOGICAL


def needed(results: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """The nodes that `results` depend on, in order, looking no further back than the `known` ones."""
    found = set(results)
    pending = list(found)
    while pending:
        node = pending.pop()
        if node not in known:
            for arg in node.args:
                if arg not in found:
                    found.add(arg)
                    pending.append(arg)
    return sorted(found, key=lambda node: node.index)


def copy_into(graph: Graph, results: Iterable[Node], inputs: dict[Node, Node], drop: Container[str]) -> dict:
    """Rebuild `results` in `graph` from new `inputs`, without the identity operations named in `drop`.

    Returns the new node for each old one.
    """
    new = dict(inputs)
    for node in needed(results, inputs):
        if node in new:
            continue
        if node.value is not None:
            new[node] = graph.constant(node.value)
        elif node.op in drop:
            new[node] = new[node.args[0]]
        else:
            new[node] = graph.apply(node.op, *[new[arg] for arg in node.args])
    return new
