"""Products, factors and solutions of whole matrices. Each function takes cells and returns cells."""

import functools

import numpy as np

from difffilter.engine.arrays.elementwise import apply
from difffilter.engine.arrays.graph import ONE, ArrayGraph, Cells, zeros

WIDEST_VECTOR = 16  # elements; rows that are changed in place are a whole number of vectors long
_USUAL_VECTOR = 8


def product(graph: ArrayGraph, A: Cells, B: Cells) -> Cells:
    """A B. A factor that only picks and scales, as the identity or a diagonal does, is no loop of sums."""
    in_A, in_B = graph.filled(A), graph.filled(B)
    inner = in_A.any(axis=0) & in_B.any(axis=1)
    if not inner.any():
        return zeros(len(A), B.shape[1])
    if len(B) == 1:
        return apply(graph, "mul", A, B)
    if (in_B.sum(axis=0) <= 1).all():
        picked = in_B.argmax(axis=0)
        return apply(graph, "mul", A[:, picked], B[picked, np.arange(len(picked))])
    if (in_A.sum(axis=1) <= 1).all():
        picked = in_A.argmax(axis=1)
        return apply(graph, "mul", A[np.arange(len(picked)), picked][:, None], B[picked])

    rows, columns = in_A[:, inner].any(axis=1), in_B[inner].any(axis=0)
    if rows.mean() * inner.mean() * columns.mean() < 0.6:
        result = zeros(len(A), B.shape[1])
        result[np.ix_(rows, columns)] = product(graph, A[np.ix_(rows, inner)], B[np.ix_(inner, columns)])
        return result
    if _cost_of_product(graph, B.T, A.T) < _cost_of_product(graph, A, B):
        return _dense_product(graph, B.T, A.T).T
    return _dense_product(graph, A, B)


def _cost_of_product(graph: ArrayGraph, A: Cells, B: Cells) -> float:
    """In cycles, roughly. The loop takes A an element at a time, and B a vector at a time."""
    copies = (
        0 if graph.view(A) else graph.cost_of_copy(A),
        0 if graph.has_rows(B) else graph.cost_of_copy(B),
    )
    return A.size * -(-B.shape[1] // _USUAL_VECTOR) / 2 + sum(copies)


def _dense_product(graph: ArrayGraph, A: Cells, B: Cells) -> Cells:
    operation = graph.operation("product", (len(A), B.shape[1]), graph.as_view(A), graph.with_rows(B))
    in_A, in_B = graph.filled(A), graph.filled(B)
    operation.unrolled = 2 * int(in_A.sum(axis=0) @ in_B.sum(axis=1))
    if not (in_A.all() or in_B.all()):
        empty = np.einsum("ik,kj", in_A.astype(np.float32), in_B.astype(np.float32)) == 0
        graph.set_zero(operation, empty)
    return operation.cells


def total(graph: ArrayGraph, terms: Cells) -> Cells:
    """The sum along the first axis."""
    if len(terms) <= 3:
        return functools.reduce(functools.partial(apply, graph, "add"), terms, zeros(*terms.shape[1:]))
    ones = np.full((1, len(terms)), ONE, dtype=np.int32)
    return product(graph, ones, terms.reshape(len(terms), -1)).reshape(terms.shape[1:])


def substitute(graph: ArrayGraph, T: Cells, B: Cells, upper: bool) -> Cells:
    """X with T X = B. Only one triangle of T is read."""
    if not graph.filled(B).any():
        return zeros(*B.shape)
    operation = graph.operation("upper" if upper else "lower", B.shape, graph.as_view(T), graph.with_rows(B))
    operation.unrolled = np.count_nonzero(graph.filled(T)) * 2 * B.shape[1]
    return operation.cells


def eliminate(graph: ArrayGraph, A: Cells, B: Cells) -> tuple[Cells, Cells]:
    """X with A X = B, by elimination with partial pivoting, and the pivots.

    The operation turns [A B] into [[anything, X], [pivots, anything]].
    """
    n, both = len(A), graph.with_rows(_padded(np.hstack([A, B])))
    operation = graph.operation("solve", (n + 1, both.shape[1]), both)
    operation.unrolled = np.count_nonzero(graph.filled(A)) * (n + 2 * B.shape[1])
    return operation.cells[:n, n : n + B.shape[1]], operation.cells[n, :n]


def solve(graph: ArrayGraph, A: Cells, B: Cells) -> Cells:
    return eliminate(graph, A, B)[0]


def cholesky(graph: ArrayGraph, A: Cells, negligible: Cells | None = None) -> Cells:
    """Lower L with L L' = A, from A's lower triangle. The operation gives L' from A'.

    With `negligible`, as `factors.semidefinite_cholesky`. Without, a pivot that is not positive gives NaN.
    """
    pivots = [] if negligible is None else [graph.as_view(negligible[None])]
    operation = graph.operation("cholesky", A.shape, graph.with_rows(A.T), *pivots)
    operation.unrolled = np.count_nonzero(graph.filled(A)) * len(A) / 3
    graph.set_zero(operation, np.tri(len(A), k=-1, dtype=bool))
    return operation.cells.T


def gram_schmidt(graph: ArrayGraph, M: Cells, negligible: Cells) -> tuple[Cells, Cells]:
    """As in factors.py. The operation gives [[Q, L1], [rest, L2]], where M = [L1; L2] Q + [0; rest]."""
    count, padded = len(negligible), graph.with_rows(_padded(M))
    rows, width = padded.shape
    operation = graph.operation(
        "gram_schmidt", (rows, width + count), padded, graph.as_view(negligible[None])
    )
    operation.unrolled = 4 * np.count_nonzero(graph.filled(M)) * count * (1 - count / rows / 2)
    graph.set_zero(operation, ~np.tri(rows, width + count, width, dtype=bool))
    return operation.cells[:, width:], operation.cells[count:, : M.shape[1]]


def _padded(M: Cells) -> Cells:
    return np.hstack([M, zeros(len(M), -M.shape[1] % WIDEST_VECTOR)])
