"""ATen operations that read an array at computed indexes, or search one.

An array that is the same at every step becomes a table, and a read costs the same whatever its size. From
one that varies, the entry is chosen by comparisons. An index out of range, for which torch raises an error,
gives NaN and is reported as a fault.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from difffilter.engine.scalar.graph import Graph, Node, Varies
from difffilter.engine.scalar.node_arrays import each

_FEW = 4  # entries, among which choosing is quicker than reading memory
_UNKNOWN = (-math.inf, math.inf)

Index = Node | int


class Lookups:
    """The rules, each named as its ATen operation. `fault` is true if an index has been out of range."""

    INDEXING = frozenset(("index", "index_select", "gather", "take"))
    SEARCHING = frozenset(("searchsorted", "bucketize"))

    def __init__(self, graph: Graph) -> None:
        self.graph, self.fault = graph, graph.zero
        self._range = functools.cache(self._find_range)

    def index(self, x: np.ndarray, indexes: Sequence[np.ndarray | None]) -> np.ndarray:
        axes = [axis for axis, index in enumerate(indexes) if index is not None]
        given = np.broadcast_arrays(*(index for index in indexes if index is not None))
        read = self._reader(x)
        picks = np.arange(given[0].size).reshape(given[0].shape)

        # NumPy places the axes as torch does, so it can say which indexes belong to each result.
        shape = [picks.size if axis in axes else size for axis, size in enumerate(x.shape)]
        selection = tuple(picks if axis in axes else slice(None) for axis in range(x.ndim))
        full = [np.broadcast_to(grid, shape)[selection] for grid in np.indices(shape, sparse=True)]
        for axis, index in zip(axes, given, strict=True):
            full[axis] = each(self._from_start, index, x.shape[axis]).ravel()[full[axis]]
        return each(read, *full)

    def index_select(self, x: np.ndarray, dim: int, index: np.ndarray) -> np.ndarray:
        x = np.atleast_1d(x)
        return each(self._reader(x), *np.ix_(*_replaced([*map(np.arange, x.shape)], dim, index.ravel())))

    def gather(self, x: np.ndarray, dim: int, index: np.ndarray, sparse_grad: bool = False) -> np.ndarray:
        x, index = np.atleast_1d(x, index)
        return each(self._reader(x), *_replaced([*np.indices(index.shape)], dim, index))

    def take(self, x: np.ndarray, index: np.ndarray) -> np.ndarray:
        return self.index(x.ravel(), [index])

    def searchsorted(
        self, knots: np.ndarray, values: Any, right: bool = False, side: str | None = None, **options: Any
    ) -> np.ndarray:
        if not isinstance(values, np.ndarray):
            values = each(self.graph.constant, values)
        if options.get("sorter") is not None:
            knots = self.gather(knots, -1, options["sorter"])
        rows = values.reshape(*knots.shape[:-1], -1)
        found = np.empty(rows.shape, dtype=object)
        for row in np.ndindex(knots.shape[:-1]):
            found[row] = each(self._searcher(knots[row], right or side == "right"), rows[row])
        return found

    def bucketize(self, values: Any, knots: np.ndarray, **options: Any) -> np.ndarray:
        return self.searchsorted(knots, values, **options)

    def _searcher(self, knots: np.ndarray, right: bool) -> Callable[[Node], Node]:
        """By bisection, without branches. As in torch, NaN comes after every knot."""
        knots = each(lambda knot: knot.args[0] if knot.op == "detach" else knot, knots)  # spares a copy
        table = self._table(knots)

        def before(knot: Node, value: Node) -> Node:
            return knot > value if right else knot >= value

        def count(value: Node) -> Node:
            return sum((before(knot, value).select(0, 1) for knot in knots), self.graph.zero)

        def bisect(value: Node) -> Node:
            low, length = self.graph.zero, len(knots) + 1  # the answer is one of `length` numbers from `low`
            while length > 1:
                half = length // 2
                knot = self.graph.apply("lookup", table, low + (half - 1))  # type: ignore[arg-type]
                low, length = before(knot, value).select(low, low + half), length - half
            return low

        return count if table is None else bisect

    def _table(self, x: np.ndarray) -> Node | None:
        if x.size <= _FEW or any(entry.varies == Varies.BY_STEP for entry in x.flat):
            return None
        return self.graph.apply("table", *x.flat)

    def _reader(self, x: np.ndarray) -> Callable[..., Node]:
        """A function of one index for each axis of x."""
        table = self._table(x)

        def read(*indexes: Index) -> Node:
            outside, position = self.graph.zero, self.graph.zero
            for index, size in zip(indexes, x.shape, strict=True):
                position = position * size + index
                if isinstance(index, Node):
                    outside = outside.apply("or", self._is_outside(index, size))
            self.fault = self.fault.apply("or", outside)
            return outside.select(
                math.nan, _choose(x, indexes) if table is None else table.apply("lookup", position)
            )

        return read

    def _from_start(self, index: Node, size: int) -> Node:
        return index if self._range(index)[0] >= 0 else (index < 0).select(index + size, index)

    def _is_outside(self, index: Node, size: int) -> Node:
        low, high = self._range(index)
        if low >= 0 and high < size:
            return self.graph.zero
        return (index >= 0).apply("and", index < size).apply("not")

    def _find_range(self, node: Node) -> tuple[float, float]:
        """Bounds on what a search gives, shifted and clamped, so that reading there needs no check."""
        if node.value is not None:
            return (node.value, node.value) if math.isfinite(node.value) else _UNKNOWN
        if node.op in ("add", "sub") and any(arg.value is not None for arg in node.args):
            (a, b), (c, d) = map(self._range, node.args)
            return (a + c, b + d) if node.op == "add" else (a - d, b - c)
        if node.op != "select":
            return _UNKNOWN
        condition, if_true, if_false = node.args
        (a, b), (c, d) = self._range(if_true), self._range(if_false)
        if _UNKNOWN in ((a, b), (c, d)):
            return _UNKNOWN
        if condition.op == "lt" and condition.args == (if_false, if_true):
            return max(a, c), max(b, d)
        if condition.op == "lt" and condition.args == (if_true, if_false):
            return min(a, c), min(b, d)
        return min(a, c), max(b, d)


def _replaced(items: list, position: int, item: Any) -> list:
    items[position] = item
    return items


def _choose(x: Any, indexes: Sequence[Index]) -> Node:
    if not indexes:
        return x
    index, *others = indexes

    def among(low: int, high: int) -> Node:
        if high - low == 1:
            return _choose(x[low], others)
        middle = (low + high) // 2
        return (index < middle).select(among(low, middle), among(middle, high))  # type: ignore[union-attr]

    return among(0, len(x)) if isinstance(index, Node) else _choose(x[index], others)
