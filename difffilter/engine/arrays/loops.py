"""The loops that instructions run. Sizes are arguments, so one compiled loop serves every model.

SIMD runs along the rows of one run's matrices. A row's last vector may reach past its end: what it reads
there is never used, and what it writes is written again later, or lies in the spare room after a result.
"""

from collections.abc import Callable
from typing import NamedTuple

from difffilter.engine.arrays.elementwise import scalar_form
from difffilter.engine.arrays.writer import Index, Integer, Writer
from difffilter.engine.fused import emit
from difffilter.engine.fused.ir import Vector
from difffilter.engine.scalar.graph import Graph, Varies


class Call(NamedTuple):
    loop: Callable[..., None]
    variant: tuple  # what the loop is written for
    arguments: tuple  # whole numbers, tables of them, and lists of calls
    lanes: int | None = None  # if not a whole register's


def elementwise(w: Writer, kind: str, *along_rows: bool) -> None:
    """An operand that does not run along the rows is one number for each row."""
    result, rows, columns, *operands = w.arguments(3 + 2 * len(along_rows))
    with w.range(0, rows) as i:
        starts = [first + i * stride for first, stride in zip(operands[::2], operands[1::2], strict=True)]
        fixed = [
            None if along else w.load_one(start) for start, along in zip(starts, along_rows, strict=True)
        ]
        row = result + i * columns
        with w.range(0, columns, w.lanes) as j:
            values = [value or w.load(start + j) for value, start in zip(fixed, starts, strict=True)]
            w.store(applied(w, kind, values), row + j)


def applied(w: Writer, kind: str, values: list[Vector]) -> Vector:
    graph = Graph()
    given = {graph.input(Varies.BY_STEP): value for value in values}
    return emit.compute(w.module, scalar_form(kind, list(given)), given, w.element)


def gather(w: Writer) -> None:
    """result[i] = memory[table[i]], four at a time."""
    result, count, address = w.arguments(3)
    table = w.pointer(address)
    with w.range(0, count, 4) as i:
        for k in range(4):
            w.move_one(w.at(result + i + k), w.at(w.entry(table, i + k, "i32")))


def patch(w: Writer) -> None:
    """memory[table[2 i]] = memory[table[2 i + 1]]"""
    count, address = w.arguments(2)
    table = w.pointer(address)
    with w.range(0, count, 2) as i:
        w.move_one(w.at(w.entry(table, i, "i32")), w.at(w.entry(table, i + 1, "i32")))


def tiles(w: Writer, turned: bool, first: bool) -> None:
    """Copy square tiles, transposed if `turned`. Each has a record: target, source, and a mask for each row.

    What a mask leaves out becomes zero if this is the `first` layer of a copy, and otherwise stays.
    """
    count, address, target_row, source_row = w.arguments(4)
    table = w.pointer(address)
    with w.range(0, count, 2 + w.lanes) as record:
        target, source = (w.entry(table, record + i, "i32") for i in range(2))
        rows = [w.load(source + source_row * i) for i in range(w.lanes)]
        for i, row in enumerate(_transposed(w, rows) if turned else rows):
            mask, place = w.mask(w.entry(table, record + (2 + i), "i32")), target + target_row * i
            w.store(mask.select(row, 0 if first else w.load(place)), place)


def _transposed(w: Writer, rows: list[Vector]) -> list[Vector]:
    """Swap the off-diagonal blocks of each 2 by 2 arrangement, for blocks of 1, 2, 4 ... elements."""
    n = len(rows)
    for size in (1 << level for level in range(n.bit_length() - 1)):
        low = [n + lane - size if lane & size else lane for lane in range(n)]
        high = [n + lane if lane & size else lane + size for lane in range(n)]
        rows = [w.shuffle(rows[i & ~size], rows[i | size], high if i & size else low) for i in range(n)]
    return rows


def product(w: Writer, rows: int, vectors: int) -> None:
    """Tiles of C = A B, one below the other. A tile stays in registers while its sums are formed."""
    C, C_row, A, A_row, A_column, B, B_row, depth, tiles = w.arguments(9)
    with w.range(0, tiles) as tile:
        top, sums = tile * rows, [w.zero] * (rows * vectors)
        with w.range(0, depth, carry=sums) as k:
            b = [w.load(B + k * B_row + j * w.lanes) for j in range(vectors)]
            for i in range(rows):
                a = w.load_one(A + (top + i) * A_row + k * A_column)
                for j in range(vectors):
                    sums[i * vectors + j] = a.multiply_add(b[j], sums[i * vectors + j])
        for i in range(rows):
            for j in range(vectors):
                w.store(sums[i * vectors + j], C + (top + i) * C_row + j * w.lanes)


def substitute(w: Writer, vectors: int, ragged: bool) -> None:
    """Some columns of X with T X = B, for lower T. Negative strides make it serve upper T."""
    X, X_row, T, T_row, T_column, B, B_row, n, last_lanes = w.arguments(9)
    last = w.lanes_below(last_lanes).name if ragged else None
    with w.range(0, n) as i:
        rest = [w.load(B + i * B_row + j * w.lanes) for j in range(vectors)]
        with w.range(0, i, carry=rest) as k:
            factor = -w.load_one(T + i * T_row + k * T_column)
            rest[:] = [
                factor.multiply_add(w.load(X + k * X_row + j * w.lanes), r) for j, r in enumerate(rest)
            ]
        inverse = w.zero.like(1) / w.load_one(T + i * (T_row + T_column))
        for j, value in enumerate(rest):
            w.store(value * inverse, X + i * X_row + j * w.lanes, last if j == vectors - 1 else None)


def cholesky(w: Writer, semidefinite: bool) -> None:
    """Upper U with U' U = A, a row at a time, from A's upper triangle."""
    U, A, A_row, n, negligible, negligible_stride = w.arguments(6)
    with w.range(0, n) as i:
        row, start = U + i * n, i // w.lanes * w.lanes
        with w.range(0, start, w.lanes) as j:
            w.store(w.zero, row + j)
        with w.range(start, n, w.lanes) as j:
            rest = [w.load(A + i * A_row + j)]
            with w.range(0, i, carry=rest) as k:
                rest[0] = (-w.load_one(U + k * n + i)).multiply_add(w.load(U + k * n + j), rest[0])
            w.store(rest[0], row + j)
        pivot = w.load_one(row + i)
        if semidefinite:
            scale = _inverse_root(w, pivot, negligible + i * negligible_stride)
        else:
            scale = (pivot > 0).select(w.zero.like(1) / pivot.intrinsic("sqrt"), float("nan"))
        with w.range(start, n, w.lanes) as j:
            w.store(w.lanes_below(i - j).select(0, w.load(row + j) * scale), row + j)


def _inverse_root(w: Writer, square: Vector, negligible: Integer) -> Vector:
    return square.compare("le", w.load_one(negligible)).select(0, w.zero.like(1) / square.intrinsic("sqrt"))


def solve(w: Writer) -> None:
    """Turn [A B] into [anything X] with A X = B, by Gaussian elimination. The pivots go in a row below."""
    M, given, given_row, n, width = w.arguments(5)
    _copy_rows(w, M, width, given, given_row, n, width)
    with w.range(0, n) as j:
        row = M + j * width
        with w.range(j + 1, n) as i:
            other = M + i * width
            larger = abs(w.load_one(other + j)) > abs(w.load_one(row + j))
            with w.module.when(w.first(larger)), w.range(0, width, w.lanes) as k:
                top, bottom = w.load(row + k), w.load(other + k)
                w.store(bottom, row + k)
                w.store(top, other + k)
        w.store_one(pivot := w.load_one(row + j), M + n * width + j)
        _scale_row(w, row, width, w.zero.like(1) / pivot)
        with w.range(j + 1, n) as i:
            _subtract_row(w, M + i * width, w.load_one(M + i * width + j), row, width)
    with w.range(1, n) as back:
        j = n - back
        with w.range(0, j) as i:
            _subtract_row(w, M + i * width, w.load_one(M + i * width + j), M + j * width, width)


def gram_schmidt(w: Writer) -> None:
    """Modified Gram-Schmidt on the first `count` rows. Each row's coefficients are written after it."""
    M, given, given_row, rows, width, count, negligible, negligible_stride = w.arguments(8)
    stride = width + count
    _copy_rows(w, M, stride, given, given_row, rows, width)
    with w.range(0, count) as j:
        row, column = M + j * stride, M + width + j
        square = _dot(w, row, row, width)
        scale = _inverse_root(w, square, negligible + j * negligible_stride)
        _scale_row(w, row, width, scale)
        with w.range(0, j) as i:
            w.store_one(w.zero, column + i * stride)
        w.store_one(square * scale, column + j * stride)
        with w.range(j + 1, rows) as i:
            w.store_one(_dot(w, M + i * stride, row, width), column + i * stride)
        with w.range(j + 1, rows) as i:
            _subtract_row(w, M + i * stride, w.load_one(column + i * stride), row, width)


def _copy_rows(
    w: Writer, to: Integer, to_row: Index, source: Integer, row: Index, n: Index, width: Index
) -> None:
    with w.range(0, n) as i, w.range(0, width, w.lanes) as k:
        w.store(w.load(source + i * row + k), to + i * to_row + k)


def _scale_row(w: Writer, row: Integer, width: Integer, factor: Vector) -> None:
    with w.range(0, width, w.lanes) as k:
        w.store(w.load(row + k) * factor, row + k)


def _subtract_row(w: Writer, row: Integer, factor: Vector, other: Integer, width: Integer) -> None:
    with w.range(0, width, w.lanes) as k:
        w.store((-factor).multiply_add(w.load(other + k), w.load(row + k)), row + k)


def _dot(w: Writer, a: Integer, b: Integer, width: Integer) -> Vector:
    sums = [w.zero]
    with w.range(0, width, w.lanes, carry=sums) as k:
        sums[0] = w.load(a + k).multiply_add(w.load(b + k), sums[0])
    return w.total(sums[0])
