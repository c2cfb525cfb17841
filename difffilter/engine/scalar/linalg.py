"""Small dense linear algebra on arrays of symbolic scalars, written out in full."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from difffilter.engine.scalar.graph import Node
from difffilter.engine.scalar.node_arrays import each


def _over_matrices(function: Callable[..., Any], *stacks: np.ndarray) -> np.ndarray:
    batch = np.broadcast_shapes(*(stack.shape[:-2] for stack in stacks))
    full = [np.broadcast_to(stack, batch + stack.shape[-2:]) for stack in stacks]
    results = np.array([function(*(stack[i] for stack in full)) for i in np.ndindex(batch)], dtype=object)
    return results.reshape(batch + results.shape[1:])


def _times(row: np.ndarray, factor: Node) -> np.ndarray:
    return row * np.array(factor, dtype=object)


def _cholesky(A: np.ndarray) -> np.ndarray:
    """Lower L with L L' = A. Like torch, it reads the lower triangle and has a symmetric derivative.

    It is formed as U sqrt(D), from A = U D U', so that no square root waits for another.
    """
    L, U, UD = (np.full_like(A, A[0, 0].graph.zero) for _ in range(3))
    for j in range(len(A)):
        for i in range(j, len(A)):
            rest = A[i, j]
            if rest is not A[j, i]:
                skew = 0.5 * (A[j, i] - rest)
                rest = rest + (skew - skew.apply("detach"))
            for k in range(j):
                rest = rest - UD[i, k] * U[j, k]
            if i == j:
                UD[j, j] = (rest > 0).select(rest, math.nan)  # even if no one takes its root
                L[j, j] = UD[j, j].apply("sqrt")
            else:
                UD[i, j], U[i, j] = rest, rest * (1 / UD[j, j])
                L[i, j] = U[i, j] * L[j, j]
    return L


def _first_failure(failed: Sequence[Node]) -> Node:
    """LAPACK's status: the number of the first pivot that fails, from 1, or else 0."""
    status = failed[0].graph.zero
    for number, condition in reversed(list(enumerate(failed, 1))):
        status = condition.select(number, status)
    return status


def _cholesky_status(L: np.ndarray) -> Node:
    pivots = [root.args[0] if root.op == "sqrt" else root for root in np.diagonal(L)]
    return _first_failure([pivot.apply("ne", pivot) for pivot in pivots])


def _unguarded(L: np.ndarray) -> np.ndarray:
    """The factor itself, if L is `where(status == 0, factor, nan)`. A failed factor gives NaN anyway."""
    if all(entry.op == "select" and math.isnan(entry.args[2].value or 0) for entry in L.flat):
        factor = each(lambda entry: entry.args[1], L)
        succeeded = _cholesky_status(factor).apply("eq", 0)
        if all(entry.args[0] is succeeded for entry in L.flat):
            return factor
    return L


def _solve_factored(L: np.ndarray, B: np.ndarray) -> np.ndarray:
    """X with L L' X = B. A factor from `_cholesky` is taken apart again, which needs no square root."""
    L = _unguarded(L)
    roots, U = np.diagonal(L), L.copy()
    if any(root.op != "sqrt" for root in roots):
        return _substitute(L.T, _substitute(L, B, upper=False), upper=True)
    for i, j in zip(*np.tril_indices(len(L), -1), strict=True):
        entry = L[i, j]
        if entry.op == "mul" and roots[j] in entry.args:
            U[i, j] = entry.args[entry.args[0] is roots[j]]
        else:
            U[i, j] = entry * (1 / roots[j])
    rows = _substitute(U, B, upper=False, unit=True)
    scaled = np.array([_times(row, 1 / root.args[0]) for row, root in zip(rows, roots, strict=True)])
    return _substitute(U.T, scaled, upper=True, unit=True)


def _substitute(T: np.ndarray, B: np.ndarray, upper: bool, unit: bool = False) -> np.ndarray:
    """X with T X = B, for triangular T."""
    X = B.copy()
    order = list(range(len(T)))[:: -1 if upper else 1]
    for done, i in enumerate(order):
        for k in order[:done]:
            X[i] = X[i] - _times(X[k], T[i, k])
        if not unit:
            X[i] = _times(X[i], 1 / T[i, i])
    return X


def _eliminate(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray, Node]:
    """Gaussian elimination with partial pivoting, branch-free: U, the matching B, and the swaps' sign."""
    n, graph = len(A), A[0, 0].graph
    rows, sign = np.concatenate([A, B], axis=1), graph.one
    for j in range(n):
        for i in range(j + 1, n):
            if rows[i, j].value == 0:
                continue
            swap = rows[i, j].apply("fabs") > rows[j, j].apply("fabs")
            for k in range(j, rows.shape[1]):
                top, bottom = rows[j, k], rows[i, k]
                rows[j, k], rows[i, k] = swap.select(bottom, top), swap.select(top, bottom)
            sign = swap.select(-sign, sign)
        pivot = rows[j, j]
        inverse = 1 / pivot.apply("eq", 0).select(1, pivot)  # under a zero pivot there is nothing to remove
        for i in range(j + 1, n):
            rows[i, j + 1 :] = rows[i, j + 1 :] - _times(rows[j, j + 1 :], rows[i, j] * inverse)
    return rows[:, :n], rows[:, n:], sign


def _solve(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    U, reduced, _ = _eliminate(A, B)
    return _substitute(U, reduced, upper=True)


def _identity(A: np.ndarray) -> np.ndarray:
    graph = A.flat[0].graph
    return np.where(np.eye(A.shape[-1], dtype=bool), graph.one, graph.zero)


def _pivots(A: np.ndarray) -> list[Node]:
    U, _, sign = _eliminate(A, A[:, :0])
    return [sign * U[0, 0], *np.diagonal(U)[1:]]


def _elimination_status(A: np.ndarray) -> np.ndarray:
    return _over_matrices(lambda A: _first_failure([pivot.apply("eq", 0) for pivot in _pivots(A)]), A)


def _cholesky_ex(A: np.ndarray, upper: bool = False, check_errors: bool = False) -> tuple:
    L = _over_matrices(_cholesky, A.mT if upper else A)
    return L.mT if upper else L, _over_matrices(_cholesky_status, L)


def _cholesky_solve(B: np.ndarray, factor: np.ndarray, upper: bool = False) -> np.ndarray:
    L = factor.mT if upper else factor
    return _over_matrices(_solve_factored, L, B)


def _solve_triangular(
    T: np.ndarray, B: np.ndarray, upper: bool, left: bool = True, unitriangular: bool = False
) -> np.ndarray:
    if not left:
        return _solve_triangular(T.mT, B.mT, not upper, True, unitriangular).mT
    return _over_matrices(lambda T, B: _substitute(T, B, upper, unitriangular), T, B)


def _solve_ex(A: np.ndarray, B: np.ndarray, left: bool = True, check_errors: bool = False) -> tuple:
    """The solution, the factors and pivots, which only torch's own derivative reads, and the status."""
    if B.ndim == 1 or B.shape == A.shape[:-1]:
        X = _over_matrices(_solve, A, B[..., None])
    else:
        X = _over_matrices(_solve, A, B) if left else _over_matrices(_solve, A.mT, B.mT).mT
    return X, math.nan, math.nan, _elimination_status(A if left else A.mT)


def _slogdet(A: np.ndarray) -> tuple:
    return (
        _over_matrices(lambda A: np.prod([(p > 0) - (p < 0) for p in _pivots(A)]), A),  # type: ignore[arg-type]
        _over_matrices(lambda A: sum(p.apply("fabs").apply("log") for p in _pivots(A)), A),
    )


RULES: dict[str, Callable[..., Any]] = {
    "linalg_cholesky_ex": _cholesky_ex,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": lambda factor, upper=False: _cholesky_solve(_identity(factor), factor, upper),
    "linalg_solve_triangular": _solve_triangular,
    "_linalg_solve_ex": _solve_ex,
    "linalg_inv_ex": lambda A, check_errors=False: (
        _over_matrices(_solve, A, _identity(A)),
        _elimination_status(A),
    ),
    "_linalg_det": lambda A: (_over_matrices(lambda A: np.prod(np.array(_pivots(A))), A),),
    "_linalg_slogdet": _slogdet,
}
