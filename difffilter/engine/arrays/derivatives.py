"""Forward and reverse differentiation of operations on whole arrays.

Elementwise operations take their slopes from the scalar graph's table. A bar is a gradient.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from difffilter.engine.arrays import algebra, elementwise
from difffilter.engine.arrays.algebra import product, solve, substitute
from difffilter.engine.arrays.elementwise import Whole, Wholes, apply
from difffilter.engine.arrays.graph import ONE, ZERO, ArrayGraph, Cells, Operation, ancestors, in_order, zeros
from difffilter.engine.scalar import derivatives as scalar

_FACTORS = {"lower", "upper", "solve", "cholesky", "gram_schmidt"}


def _as_scalar(graph: ArrayGraph, operation: Operation, axes: tuple = ()) -> Whole:
    wholes = Wholes(graph)
    arguments = tuple(Whole(wholes, view.cells[(..., *axes)]) for view in operation.operands)
    kind = "mul" if operation.kind == "scale" else operation.kind
    return Whole(wholes, operation.cells[(..., *axes)], kind, arguments)


def _positions(operation: Operation) -> Sequence[int]:
    """Of the sources by which the operation has a derivative."""
    kind, count = operation.kind, len(operation.sources)
    if kind in elementwise.KINDS and kind != "scale":
        return scalar.differentiable_arguments(Whole(None, ZERO, kind, (None,) * count))  # type: ignore[arg-type]
    return range(1 if kind in ("cholesky", "gram_schmidt") else count)


def differentiable_sources(operation: Operation) -> list[Operation]:
    return [operation.sources[position] for position in _positions(operation)]


def _chain(graph: ArrayGraph, node: Whole, position: int, seed: Cells) -> Cells:
    """A seed of zero gives zero whatever the slope, so a branch that `where` does not take adds no NaN."""
    if node.op == "select":
        return scalar.chain(node, position, Whole(node.graph, seed)).cells  # type: ignore[attr-defined]
    return apply(graph, "scale", seed, scalar.chain(node, position, node.graph.one).cells)  # type: ignore[attr-defined]


def jacobian(graph: ArrayGraph, results: Cells, variables: Cells) -> Cells:
    """d results / d variables, (*results.shape, variables.size). The variables are the cells of one mark."""
    mark, count = graph.owner_of(variables.item(0)), variables.size
    tangents = {mark: zeros(count, count)}  # for each operation, (its cells, count)
    tangents[mark][variables.ravel() - mark.result.first, np.arange(count)] = ONE

    def tangent(cells: Cells) -> Cells:
        found = zeros(*cells.shape, count)
        for owner in graph.owners(cells):
            if owner in tangents:
                own = graph.owner[cells] == owner.index
                found[own] = tangents[owner][cells[own] - owner.result.first]
        return found

    def newer_sources(operation: Operation) -> list[Operation]:
        return [source for source in differentiable_sources(operation) if source.index > mark.index]

    for operation in in_order(ancestors(graph.owners(results), newer_sources)):
        if operation is not mark and any(source in tangents for source in differentiable_sources(operation)):
            if operation.table is not None:
                found = tangent(operation.table)
            else:
                found = _push(graph, operation, [tangent(view.cells) for view in operation.operands])
            tangents[operation] = found.reshape(-1, count)
    return tangent(np.atleast_1d(results)).reshape(*results.shape, count)


def _push(graph: ArrayGraph, operation: Operation, tangents: list[Cells]) -> Cells:
    """The tangent of the result, from those of the operands. Each has the variables on a third axis."""
    kind, operands, X = operation.kind, [view.cells for view in operation.operands], operation.cells

    def flat(d: Cells) -> Cells:
        return d.reshape(len(d), -1)

    def times(A: Cells, dB: Cells) -> Cells:
        return product(graph, A, flat(dB)).reshape(len(A), *dB.shape[1:])

    def by(dA: Cells, B: Cells) -> Cells:
        return times(B.T, dA.swapaxes(0, 1)).swapaxes(0, 1)

    if kind in elementwise.KINDS:
        node, found = _as_scalar(graph, operation, (None,)), np.zeros_like(tangents[0])
        for position in _positions(operation):
            if graph.filled(tangents[position]).any():
                found = apply(graph, "add", found, _chain(graph, node, position, tangents[position]))
        return found
    if kind == "product":
        return apply(graph, "add", times(operands[0], tangents[1]), by(tangents[0], operands[1]))
    if kind in ("lower", "upper"):
        dT = np.where(_triangle(len(X), kind == "upper")[..., None], tangents[0], ZERO)
        rest = apply(graph, "sub", tangents[1], by(dT, X))
        return substitute(graph, operands[0], flat(rest), kind == "upper").reshape(rest.shape)
    if kind == "solve":
        n, found = len(X) - 1, zeros(*X.shape, tangents[0].shape[-1])
        rest = apply(graph, "sub", tangents[0][:, n:], by(tangents[0][:, :n], X[:n, n:]))
        found[:n, n:] = solve(graph, operands[0][:, :n], flat(rest)).reshape(rest.shape)
        return found
    raise NotImplementedError(f"a Jacobian of {kind} in a large step")


def _triangle(size: int, upper: bool) -> np.ndarray:
    return np.tri(size, dtype=bool).T if upper else np.tri(size, dtype=bool)


class Adjoints:
    """Reverse differentiation from `results`. `bars` holds the gradient by each active operation's cells."""

    def __init__(self, graph: ArrayGraph, active: set[Operation], results: Iterable[Operation]) -> None:
        self.graph, self.active = graph, active
        self.bars: dict[Operation, Cells] = {}
        self._hazardous = _hazardous(set(results))

    def add(self, cells: Cells, bar: Cells) -> None:
        """Add `bar` to the gradient by `cells`, among which one may stand several times."""
        graph, cells, bar = self.graph, cells.ravel(), bar.ravel()
        for owner in graph.owners(cells):
            own = graph.owner[cells] == owner.index
            if owner in self.active and graph.filled(bar[own]).any():
                term = _summed(graph, cells[own] - owner.result.first, bar[own], owner.cells.shape)
                self.bars[owner] = apply(graph, "add", self.bars[owner], term) if owner in self.bars else term

    def sweep(self, operations: Iterable[Operation]) -> None:
        """Hand the gradients of these operations on to their sources."""
        for operation in reversed(in_order(operations)):
            if operation.sources and operation in self.bars:
                bar = self.bars.pop(operation)
                if operation.table is not None:
                    self.add(operation.table, bar)
                    continue
                wanted = [p for p in _positions(operation) if operation.sources[p] in self.active]
                for position in wanted:
                    self.add(operation.operands[position].cells, self._pull(operation, position, bar))

    def _pull(self, operation: Operation, position: int, bar: Cells) -> Cells:
        graph, hazardous = self.graph, operation in self._hazardous
        if operation.kind in elementwise.KINDS:
            return _chain(graph, _as_scalar(graph, operation), position, bar)
        if operation.kind == "product":
            other = operation.operands[1 - position].cells
            other = _finite(graph, other) if hazardous else other
            return product(graph, bar, other.T) if position == 0 else product(graph, other.T, bar)
        term = _pull_through_factor(graph, operation, position, bar)
        return _finite(graph, term) if hazardous else term


def _summed(graph: ArrayGraph, places: np.ndarray, terms: Cells, shape: tuple[int, ...]) -> Cells:
    """A matrix with the sum of the terms for each of its places."""
    order = np.argsort(places, kind="stable")
    distinct, starts, which = np.unique(places[order], return_index=True, return_inverse=True)
    turn = np.arange(len(places)) - starts[which]
    layers = zeros(turn.max() + 1, len(distinct))
    layers[turn, which] = terms[order]
    if len(layers) > 3:
        layers = algebra.total(graph, layers)[None]
    whole = zeros(len(layers), shape[0] * shape[1])
    whole[:, distinct] = layers
    return algebra.total(graph, whole.reshape(-1, *shape))


def _hazardous(results: set[Operation]) -> set[Operation]:
    """What may be NaN or infinite while the results are not, because only a branch of a select reads it."""
    always_read = ancestors(results, lambda o: [] if o.kind == "select" else differentiable_sources(o))
    found: set[Operation] = set()
    for operation in in_order(ancestors(results) - always_read):
        if operation.kind in scalar.SINGULAR | _FACTORS or found.intersection(operation.sources):
            found.add(operation)
    return found


def _finite(graph: ArrayGraph, cells: Cells) -> Cells:
    finite = apply(graph, "lt", apply(graph, "fabs", cells), graph.constant(np.inf))
    return apply(graph, "select", finite, cells, ZERO)


def _pull_through_factor(graph: ArrayGraph, operation: Operation, position: int, bar: Cells) -> Cells:
    """For A X = B: bar B = inv(A') bar X, and bar A = -(bar B) X'."""
    kind, A, X = operation.kind, operation.operands[0].cells, operation.cells
    if kind == "cholesky":
        return _pull_cholesky(graph, X.T, bar.T, semidefinite=len(operation.operands) > 1)
    if kind == "gram_schmidt":
        return _pull_gram_schmidt(graph, A, X, bar)
    n = len(A)
    if kind == "solve":
        B_bar = solve(graph, A[:, :n].T, bar[:n, n:])
        return np.hstack([apply(graph, "neg", product(graph, B_bar, X[:n, n:].T)), B_bar])
    B_bar = substitute(graph, A.T, bar, upper=kind == "lower")
    if position == 1:
        return B_bar
    return np.where(_triangle(n, kind == "upper"), apply(graph, "neg", product(graph, B_bar, X.T)), ZERO)


def _without_empty_columns(graph: ArrayGraph, L: Cells, bar: Cells) -> tuple[Cells, Cells]:
    """A zero column of L has no derivative. With a one on its diagonal, the regular rules serve the rest."""
    empty, diagonal = apply(graph, "eq", L.diagonal(), ZERO), np.diag_indices(L.shape[1])
    regular = L.copy()
    regular[diagonal] = apply(graph, "add", L.diagonal(), empty)
    return regular, apply(graph, "select", empty, ZERO, bar)


def _mirrored(M: Cells) -> Cells:
    return np.where(_triangle(len(M), upper=False), M, M.T)


def _pull_cholesky(graph: ArrayGraph, L: Cells, bar: Cells, semidefinite: bool) -> Cells:
    """bar A = inv(L') M inv(L) / 2, where M is the lower triangle of L' (bar L), mirrored."""
    bar = np.where(_triangle(len(L), upper=False), bar, ZERO)
    if semidefinite:
        L, bar = _without_empty_columns(graph, L, bar)
    half = substitute(graph, L.T, _mirrored(product(graph, L.T, bar)), upper=True)
    return apply(graph, "mul", substitute(graph, L.T, half.T, upper=True), graph.constant(0.5))


def _pull_gram_schmidt(graph: ArrayGraph, M: Cells, result: Cells, bar: Cells) -> Cells:
    """M1 = L1 Q is an LQ factorization, and then L2 = M2 Q' and rest = M2 - L2 Q."""
    width, count = M.shape[1], result.shape[1] - M.shape[1]
    Q, L2, rest_bar = result[:count, :width], result[count:, width:], bar[count:, :width]
    L, L_bar = _without_empty_columns(graph, result[:, width:], np.tril(bar[:, width:]))
    L1, L1_bar = L[:count], L_bar[:count]
    L2_bar = apply(graph, "sub", L_bar[count:], product(graph, rest_bar, Q.T))
    Q_bar = apply(graph, "sub", product(graph, L2_bar.T, M[count:]), product(graph, L2.T, rest_bar))
    inner = apply(graph, "sub", product(graph, L1.T, L1_bar), product(graph, Q_bar, Q.T))
    M1_bar = apply(graph, "add", Q_bar, product(graph, _mirrored(inner), Q))
    M2_bar = apply(graph, "add", rest_bar, product(graph, L2_bar, Q))
    return np.vstack([substitute(graph, L1.T, M1_bar, upper=True), M2_bar])
