"""The scalar graph's operations on every element of an array. Known zeros, ones and numbers are folded.

One operation is added: scale(a, b) is a b, but zero where a is zero, even if b is not finite.
"""

import math
from typing import Any

import numpy as np

from difffilter.engine.arrays.graph import CONSTANTS, ONE, ZERO, ArrayGraph, Cells, zeros
from difffilter.engine.scalar.graph import COMPARISONS, LOGICAL, MATH, Graph, Node

_ARITHMETIC = ("add", "sub", "mul", "div", "neg", "scale")
KINDS = {*_ARITHMETIC, *COMPARISONS, *LOGICAL, *MATH, "select", "detach", "mark"}

_UNKNOWN = -1
_SPARSE = 4  # if at most one element in so many needs work, those are gathered and the rest left alone


def scalar_form(kind: str, arguments: list[Node]) -> Node:
    """What the operation does to one element."""
    first, *others = arguments
    if kind == "scale":
        return first.apply("eq", 0).select(0, first * others[0])
    return first if kind in ("mark", "detach") else first.apply(kind, *others)


def apply(graph: ArrayGraph, kind: str, *operands: Any) -> Cells:
    """The operands are cells that broadcast."""
    if kind not in KINDS:
        raise NotImplementedError(f"as a {kind} in a large step")
    shape = np.broadcast_shapes(*map(np.shape, operands))
    if 0 in shape:
        return zeros(*shape)
    cells = [np.broadcast_to(np.asarray(operand, dtype=np.int32), shape or (1,)) for operand in operands]
    once = tuple(slice(None if any(c.strides[axis] for c in cells) else 1) for axis in range(cells[0].ndim))
    cells = [c[once] for c in cells]
    result = _known(graph, kind, cells)
    unknown = result == _UNKNOWN
    count = int(unknown.sum())
    if count * _SPARSE > unknown.size:
        known, result = result, compute(graph, kind, cells, count)
        graph.same[result[~unknown]] = graph.same[known[~unknown]]
        operation = graph.owner_of(result.item(0))
        graph.set_zero(operation, ~graph.filled(operation.cells))
    elif count:
        result[unknown] = compute(graph, kind, [c[unknown] for c in cells], count)
    return np.broadcast_to(result, shape) if shape else result.reshape(())


def compute(graph: ArrayGraph, kind: str, operands: list[Cells], unrolled: int = 0) -> Cells:
    """One operation on all the elements, laid out as a matrix in the way that needs the fewest copies."""
    shape = operands[0].shape
    sizes = [size for size in shape if size > 1]
    layouts = [(math.prod(sizes[:axis]), False) for axis in reversed(range(1, len(sizes)))] or [(1, False)]
    layouts += [(sizes[0], True)] if len(sizes) == 2 else []

    def laid_out(layout: tuple[int, bool]) -> list[Cells]:
        rows, turned = layout
        return [cells.reshape(rows, -1).T if turned else cells.reshape(rows, -1) for cells in operands]

    def is_ready(matrix: Cells) -> bool:
        view = graph.view(matrix)
        return view is not None and view.column_stride in (0, 1)

    def cost(layout: tuple[int, bool]) -> int:
        return sum(graph.cost_of_copy(matrix) for matrix in laid_out(layout) if not is_ready(matrix))

    layout = min(layouts, key=cost) if len(layouts) > 1 and cost(layouts[0]) else layouts[0]
    matrices = [matrix if is_ready(matrix) else graph.copy(matrix) for matrix in laid_out(layout)]
    operation = graph.operation(kind, matrices[0].shape, *matrices, shared=kind != "mark")
    operation.unrolled = 0 if kind == "detach" else unrolled
    return (operation.cells.T if layout[1] else operation.cells).reshape(shape)


def _known(graph: ArrayGraph, kind: str, operands: list[Cells]) -> Cells:
    """The cell that each element of the result is known to equal, or _UNKNOWN."""
    same = [graph.same[cells] for cells in operands]
    (a, b), (given_a, given_b) = (same[0], same[-1]), (operands[0], operands[-1])
    cases: list[tuple[np.ndarray, Any]] = []  # a later case wins
    if kind in ("mul", "scale"):
        cases = [(a == ONE, given_b), (b == ONE, given_a), ((a == ZERO) | (b == ZERO), ZERO)]
    elif kind == "add":
        cases = [(a == ZERO, given_b), (b == ZERO, given_a)]
    elif kind == "sub":
        cases = [(b == ZERO, given_a)]
    elif kind == "div":
        cases = [(b == ONE, given_a), (a == ZERO, ZERO)]
    elif kind == "neg":
        cases = [(a == ZERO, ZERO)]
    elif kind == "select":
        cases = [((a < CONSTANTS) | (same[1] == b), operands[1]), (a == ZERO, given_b)]
    known = np.full(a.shape, _UNKNOWN, dtype=np.int32)
    for where, cells in cases:
        np.copyto(known, cells, where=where)
    plain = (known == _UNKNOWN) & (np.maximum.reduce(same) < CONSTANTS)
    if plain.any():
        known[plain] = _fold(graph, kind, [cells[plain] for cells in same])
    return known


def _fold(graph: ArrayGraph, kind: str, operands: list[Cells]) -> Cells:
    shape, scalars = (CONSTANTS,) * len(operands), Graph()
    cases, which = np.unique(np.ravel_multi_index(operands, shape), return_inverse=True)
    values = [
        scalar_form(kind, [scalars.constant(graph.numbers[cell]) for cell in case]).value
        for case in zip(*np.unravel_index(cases, shape), strict=True)
    ]
    return graph.constants(values)[which]


class Whole(Node):
    """An array that passes for one scalar, so that the scalar graph's rules work on all its elements."""

    graph: Any

    def __init__(self, graph: "Wholes", cells: Any, op: str = "array", args: tuple[Node, ...] = ()) -> None:
        self.graph, self.cells, self.op, self.args = graph, np.asarray(cells, dtype=np.int32), op, args

    @property
    def value(self) -> float | None:  # type: ignore[override]
        same = self.graph.arrays.same[self.cells].ravel()
        uniform = same.size and same[0] < CONSTANTS and (same == same[0]).all()
        return self.graph.arrays.numbers[same[0]] if uniform else None

    @property
    def varies(self) -> int:  # type: ignore[override]
        return self.graph.arrays.varies(self.graph.arrays.same[self.cells])


class Wholes:
    """An array graph that passes for the scalar graph of its `Whole` arrays."""

    def __init__(self, arrays: ArrayGraph) -> None:
        self.arrays = arrays
        self._elements: dict[int, Whole] = {}
        self.zero, self.one = self.of(ZERO), self.of(ONE)

    def of(self, cells: Any) -> Whole:
        """One cell is always the same object, as one node is."""
        if np.ndim(cells):
            return Whole(self, cells)
        return self._elements.setdefault(int(cells), Whole(self, cells))

    def constant(self, value: float) -> Whole:
        return self.of(self.arrays.constant(value))

    def apply(self, op: str, *operands: Any) -> Whole:
        cells = [a.cells if isinstance(a, Whole) else self.arrays.constant(a) for a in operands]
        return self.of(apply(self.arrays, op, *cells))
