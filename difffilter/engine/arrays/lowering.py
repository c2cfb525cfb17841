"""ATen's products, sums and factors on whole arrays. A rule takes the graph, and cells for each tensor."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from difffilter.engine.arrays import algebra
from difffilter.engine.arrays.elementwise import apply
from difffilter.engine.arrays.graph import ONE, ZERO, ArrayGraph, Cells, identity, zeros

Axes = int | Sequence[int] | None


def axes_first(x: Cells, dim: Axes) -> Cells:
    """x with the axes that a reduction runs along merged into a first one."""
    x = np.atleast_1d(x)
    axes = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    moved = np.moveaxis(x, axes, range(len(axes)))
    return moved.reshape(math.prod(moved.shape[: len(axes)]), *moved.shape[len(axes) :])


def _sum(graph: ArrayGraph, x: Cells, dim: Axes = None, keepdim: bool = False, dtype: Any = None) -> Cells:
    return algebra.total(graph, axes_first(x, dim))


def _mean(graph: ArrayGraph, x: Cells, dim: Axes = None, keepdim: bool = False, dtype: Any = None) -> Cells:
    return apply(graph, "div", _sum(graph, x, dim), graph.constant(len(axes_first(x, dim))))


def _over_matrices(function: Callable[..., Cells], *stacks: Cells) -> Cells:
    batch = np.broadcast_shapes(*(stack.shape[:-2] for stack in stacks))
    full = [np.broadcast_to(stack, batch + stack.shape[-2:]) for stack in stacks]
    return np.array([function(*(stack[i] for stack in full)) for i in np.ndindex(batch)])


def _matmul(graph: ArrayGraph, A: Cells, B: Cells) -> Cells:
    A, B = np.atleast_2d(A), B[:, None] if B.ndim == 1 else B
    if A.ndim == 3 and A.shape[-1] < min(len(A), 5):  # many small products, each term of them all at once
        return algebra.total(
            graph, apply(graph, "mul", A.transpose(2, 0, 1)[..., None], B.swapaxes(0, 1)[:, :, None])
        )
    return _over_matrices(lambda A, B: algebra.product(graph, A, B), A, B)


def _scaled_sum(
    graph: ArrayGraph, bias: Cells, A: Cells, B: Cells, beta: float = 1, alpha: float = 1
) -> Cells:
    product = _matmul(graph, A, B).reshape(A.shape[:-1] + B.shape[A.ndim - 1 :])
    terms = (apply(graph, "mul", x, graph.constant(factor)) for x, factor in ((bias, beta), (product, alpha)))
    return apply(graph, "add", *terms)


def _status(graph: ArrayGraph, failed: Cells) -> Cells:
    """As LAPACK's: the number of the first pivot that fails along the last axis, from 1, or else 0."""
    n = failed.shape[-1]
    so_far = algebra.product(graph, failed.reshape(-1, n), np.tri(n, dtype=np.int32).T * ONE)
    sound = _sum(graph, apply(graph, "eq", so_far, ZERO), 1)
    return apply(
        graph, "select", apply(graph, "eq", sound, graph.constant(n)), ZERO, apply(graph, "add", sound, ONE)
    )


def _cholesky(graph: ArrayGraph, A: Cells, upper: bool = False, check_errors: bool = False) -> tuple:
    L = _over_matrices(lambda A: algebra.cholesky(graph, A), A.mT if upper else A)
    roots = L.diagonal(axis1=-2, axis2=-1)
    return L.mT if upper else L, _status(graph, apply(graph, "ne", roots, roots))


def _cholesky_solve(graph: ArrayGraph, B: Cells, factor: Cells, upper: bool = False) -> Cells:
    def solve(L: Cells, B: Cells) -> Cells:
        return algebra.substitute(graph, L.T, algebra.substitute(graph, L, B, upper=False), upper=True)

    return _over_matrices(solve, factor.mT if upper else factor, B)


def _solve_triangular(
    graph: ArrayGraph, T: Cells, B: Cells, upper: bool, left: bool = True, unitriangular: bool = False
) -> Cells:
    if not left:
        return _solve_triangular(graph, T.mT, B.mT, not upper, True, unitriangular).mT
    if unitriangular:
        T = np.where(np.eye(T.shape[-1], dtype=bool), ONE, T)
    return _over_matrices(lambda T, B: algebra.substitute(graph, T, B, upper), T, B)


def _solve(graph: ArrayGraph, A: Cells, B: Cells, left: bool = True, check_errors: bool = False) -> tuple:
    """The solution, the factors and row swaps, which only torch's own derivative reads, and the status."""
    if B.ndim == 1 or B.shape == A.shape[:-1]:
        B, left = B[..., None], True
    A, B = (A, B) if left else (A.mT, B.mT)
    X = _over_matrices(lambda A, B: algebra.solve(graph, A, B), A, B)
    if math.prod(X.shape[:-2]) != math.prod(A.shape[:-2]):  # one status for each of A's matrices
        B = zeros(A.shape[-1], 0)
    pivots = _over_matrices(lambda A, B: algebra.eliminate(graph, A, B)[1], A, B)
    unread = graph.constant(math.nan)
    return X if left else X.mT, unread, unread, _status(graph, apply(graph, "eq", pivots, ZERO))


def _inverse(graph: ArrayGraph, A: Cells, check_errors: bool = False) -> tuple:
    inverse, *_, status = _solve(graph, A, np.broadcast_to(identity(A.shape[-1]), A.shape))
    return inverse, status


# Each gives its results' cells in order, but not always in their shapes.
RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot"), _matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _scaled_sum),
    "sum": _sum,
    "mean": _mean,
    "trace": lambda graph, A: _sum(graph, A.diagonal()),
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": lambda graph, L, upper=False: _cholesky_solve(graph, identity(L.shape[-1]), L, upper),
    "linalg_solve_triangular": _solve_triangular,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
}

# By their names in factors.py.
FACTORS: dict[str, Callable[..., Any]] = {
    "semidefinite_cholesky": algebra.cholesky,
    "gram_schmidt": algebra.gram_schmidt,
}
