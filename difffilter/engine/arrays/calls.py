"""Instructions as calls of loops. Products and triangular solves are cut into parts that fit in registers."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from difffilter.engine.arrays import copying, loops
from difffilter.engine.arrays.graph import View
from difffilter.engine.arrays.loops import Call
from difffilter.engine.arrays.schedule import Instruction


class Target(NamedTuple):
    lanes: int
    registers: int
    memory: int  # elements


def calls_for(instruction: Instruction, target: Target) -> Iterator[Call]:
    kind, result, operands = instruction[:3]
    arguments: tuple[int, ...]
    if kind == "copy":
        yield from copying.calls_for(instruction, min(target.lanes, 8), target.memory)
    elif kind == "product":
        yield from _product(instruction, target)
    elif kind in ("lower", "upper"):
        yield from _substitute(result, operands[0], operands[1], kind == "upper", target.lanes)
    elif kind == "solve":
        yield Call(
            loops.solve, (), (result.first, operands[0].first, operands[0].row_stride, *operands[0][1:3])
        )
    elif kind == "cholesky":
        A, last = operands[0], operands[-1]
        arguments = (result.first, A.first, A.row_stride, A.rows, last.first, last.column_stride)
        yield Call(loops.cholesky, (len(operands) > 1,), arguments)
    elif kind == "gram_schmidt":
        M, least = operands
        arguments = (
            M.first,
            M.row_stride,
            M.rows,
            M.columns,
            least.columns,
            least.first,
            least.column_stride,
        )
        yield Call(loops.gram_schmidt, (), (result.first, *arguments))
    else:
        yield _elementwise("mark" if kind == "detach" else kind, result, operands)


def _elementwise(kind: str, result: View, operands: tuple[View, ...]) -> Call:
    rows, columns = result.rows, result.columns
    if all(view.row_stride == columns * view.column_stride for view in operands):
        rows, columns = 1, rows * columns
    places = [number for view in operands for number in (view.first, view.row_stride)]
    variant = (kind, *(view.column_stride == 1 for view in operands))
    return Call(loops.elementwise, variant, (result.first, rows, columns, *places))


def _even_parts(total: int, most: int) -> list[range]:
    """As few parts as there can be, the longer ones first."""
    count = -(-total // most)
    ends = np.cumsum([0, *(total // count + (i < total % count) for i in range(count))]).tolist()
    return [range(start, stop) for start, stop in itertools.pairwise(ends)]


def _span(flags: np.ndarray | np.bool) -> range:
    found = np.flatnonzero(flags)
    return range(found[0], found[-1] + 1) if len(found) else range(0)


def _product(instruction: Instruction, target: Target) -> Iterator[Call]:
    """Each tile leaves out columns that nothing reads, and terms that are known to be zero.

    Panels go from right to left and tiles from top to bottom, so what spills past a row is written again.
    """
    C, (A, B), (in_A, in_B), used = (
        instruction.result,
        instruction.operands,
        instruction.filled,
        instruction.used,
    )
    assert used is not None
    lanes, sums = 1 if C.columns == 1 else target.lanes, target.registers * 3 // 4
    for panel in reversed(_even_parts(-(-C.columns // lanes), 4 if sums > 12 else 3)):
        tiles: list[tuple[int, tuple | None]] = []
        for rows in _even_parts(C.rows, min(8, sums // len(panel))):
            down = slice(rows.start, rows.stop)
            if wanted := _span(used[down, panel.start * lanes : panel.stop * lanes].any(axis=0)):
                first, stop = panel.start + wanted.start // lanes, panel.start - (-wanted.stop // lanes)
                terms = _span(in_A[down].any(axis=0) & in_B[:, first * lanes : stop * lanes].any(axis=1))
                tiles.append((rows.start, (len(rows), first, stop - first, terms.start, len(terms))))
            else:
                tiles.append((rows.start, None))
        for form, group in itertools.groupby(tiles, key=lambda tile: tile[1]):
            if form is not None:
                (height, first, vectors, k, depth), tops = form, [top for top, _ in group]
                i, j = tops[0], first * lanes
                arguments = (
                    *(C.first + i * C.columns + j, C.columns),
                    *(A.first + i * A.row_stride + k * A.column_stride, A.row_stride, A.column_stride),
                    *(B.first + k * B.row_stride + j, B.row_stride),
                )
                yield Call(loops.product, (height, vectors), (*arguments, depth, len(tops)), lanes)


def _substitute(X: View, T: View, B: View, upper: bool, lanes: int) -> Iterator[Call]:
    n, lanes = X.rows, 1 if X.columns == 1 else lanes
    top, sign = (n - 1, -1) if upper else (0, 1)
    for panel in _even_parts(-(-X.columns // lanes), 8):
        j, last_lanes = panel.start * lanes, X.columns - (panel.stop - 1) * lanes
        arguments = (
            *(X.first + top * X.columns + j, sign * X.columns),
            *(T.first + top * (T.row_stride + T.column_stride), sign * T.row_stride, sign * T.column_stride),
            *(B.first + top * B.row_stride + j, sign * B.row_stride),
        )
        yield Call(loops.substitute, (len(panel), last_lanes < lanes), (*arguments, n, last_lanes), lanes)
