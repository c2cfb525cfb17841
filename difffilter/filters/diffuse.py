"""The exact diffuse start: the limit of a prior whose variance grows without bound.

The state is x = mean + A d + (an error with a finite covariance), where nothing is known of d. A sample
first determines what it can of d. What it has left to say is an ordinary measurement of the finite part.
This is the exact initial filter of Durbin and Koopman (Time Series Analysis by State Space Methods, chapter
5), with their P_inf held as the root A, so that its rank falls without rounding and for any R.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from difffilter.engine.factors import gram_schmidt
from difffilter.errors import InputError
from difffilter.filters import rounding
from difffilter.filters.angles import angle_indexes
from difffilter.filters.covariance_forms import (
    Conditioned,
    Full,
    Noise,
    Regressed,
    invertible,
    row_squares,
    solve_lower,
)
from difffilter.filters.linearization import Held, Linearization, identity
from difffilter.filters.plan import State
from difffilter.filters.state_spaces import block_diagonal
from difffilter.filters.values import HoldsValues, size_of

ROOT = "diffuse_root"  # A, in the state


class Diffuse(HoldsValues):
    """A `P0` for `KalmanFilter`: nothing is known of the listed `states`, by default of any.

    `others` is the covariance of the other states, in their order; it may be a tunable. The variance of a
    state is infinite until the samples have determined it.
    """

    def __init__(self, states: Sequence[int] | None = None, others: Any = None) -> None:
        super().__init__()
        self.states = None if states is None else angle_indexes("states", states, None)
        if self.states is not None and not 0 < len(self.states) == len(set(self.states)):
            raise InputError(f"states={states}; expected one or more indexes, none twice.")
        size = 0 if others is None else size_of("others", others, -1, "(..., k, k), for k other states")
        self.declare("others", others, (size, size), kind="covariance")

    def check(self, n: int) -> None:
        """That it fits a filter with n states."""
        count = n - len(angle_indexes("states", self.states or range(n), n))
        if self._declared["others"].shape != (count, count):
            expected = f"others= of shape ({count}, {count}), their covariance" if count else "no `others`"
            raise InputError(f"{count} of the {n} states are not diffuse; expected {expected}.")

    def parts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The finite covariance and A, inside a step."""
        self.check(len(x))
        unknown, unit = list(self.states or range(len(x))), identity(x)
        if self.others is None:
            return torch.zeros_like(unit), unit
        if not isinstance(self.others, Tensor):
            raise InputError("others describes the first sample alone, so it cannot be PerStep.")
        known = unit[:, [index for index in range(len(x)) if index not in unknown]]
        return known @ self.others @ known.mT, unit[:, unknown]


class Split(NamedTuple):
    finite: Held
    A: Tensor


class _Absorbed(NamedTuple):
    """z = G x + v, once it has determined what it can of d."""

    L: Tensor  # a root of the diffuse part of z's covariance, with a zero column for each other channel
    K: Tensor  # the gain of that
    T: Tensor  # the combinations of z that are free of d; a zero row for each channel that was used up
    rest: Linearization  # x - K z and T z, as functions of the finite error and v
    V: Held  # unit variances for the zero rows
    A: Tensor


class DiffuseForm(Full):
    """A covariance held as a `Split`, with its finite part in the form `finite`. Noise has only that."""

    def __init__(self, finite: Full) -> None:
        self.finite, self.key = finite, finite.key

    def hold(self, P: Tensor) -> Held:
        return self.finite.hold(P)

    def noise(self, P: Tensor) -> Noise:
        return self.finite.noise(P)

    def covariance(self, held: Held) -> Tensor:
        if not isinstance(held, Split):
            return self.finite.covariance(held)
        return _with_infinities(self.finite.covariance(held.finite), held.A)

    def read(self, state: State) -> Held:
        return Split(self.finite.read(state), state[ROOT])

    def entries(self, held: Held) -> State:
        return self.finite.entries(held.finite) | {ROOT: held.A}

    def transform(self, A: Tensor, held: Held) -> Held:
        if not isinstance(held, Split):
            return self.finite.transform(A, held)
        return Split(self.finite.transform(A, held.finite), _cleared(A @ held.A, _terms(A, held.A)))

    def add(self, *terms: Held) -> Held:
        """The terms' diffuse parts are functions of the same d, so their roots add."""
        finite = self.finite.add(*(term.finite if isinstance(term, Split) else term for term in terms))
        roots = [term.A for term in terms if isinstance(term, Split)]
        return Split(finite, sum(roots[1:], roots[0])) if roots else finite

    def remainder(self, P: Tensor, explained: Tensor, root: Tensor) -> Held:
        return self.finite.remainder(P, explained, root)

    def condition(self, model: Linearization, V: Held, e: Tensor) -> Conditioned:
        """A channel that is used up adds -log(2 pi F_inf) / 2 to the log-likelihood, and 0 to the NIS."""
        first = self._absorbed(model, V)
        then = self.finite.condition(first.rest, first.V, first.T @ e)
        S = self.finite.covariance(self.finite.add(self.finite.transform(model.G, model.W.finite), V))
        return then._replace(
            S=_with_infinities(S, self.transform(model.G, model.W).A),
            log_scale=then.log_scale + invertible(first.L).diagonal().log().sum(),
            K=first.K + then.K @ first.T,
            change=first.K @ e + then.change,
            P=Split(then.P, first.A),
            digits=_spoilt(then.digits, _still_seen(model.G, model.W.A, first.A), e),
        )

    def regress(self, model: Linearization, V: Held) -> Regressed:
        first = self._absorbed(model, V)
        outer, inner, (term, *others), blur = self.finite.regress(first.rest, first.V)
        outer, inner = torch.cat([first.K, outer], dim=1), torch.cat([identity(first.T), inner @ first.T])
        return Regressed(outer, inner, [Split(term, first.A), *others], blur)

    def magnified(self, found: Regressed, errors: Tensor) -> Tensor:
        return self.finite.magnified(found, errors)

    def _absorbed(self, model: Linearization, V: Held) -> _Absorbed:
        G, (W, A), m = model.G, model.W, len(model.G)
        columns, left = gram_schmidt(torch.cat([G @ A, A]), torch.finfo(A.dtype).eps * _terms(G, A))
        L, used = columns[:m], columns[:m].diagonal() != 0
        inverse = solve_lower(invertible(L), identity(L))
        K, T = columns[m:] @ inverse, torch.where(used[:, None], 0, inverse)
        rest = model._replace(
            mean=T.abs() @ model.mean.abs(),  # only its size matters
            X=torch.cat([model.X - K @ G, -K], dim=1),
            G=torch.cat([T @ G, T], dim=1),
            W=block_diagonal(W, V),
        )
        return _Absorbed(L, K, T, rest, used.to(A.dtype).diag(), _cleared(left, row_squares(A)))


def _terms(M: Tensor, A: Tensor) -> Tensor:
    """The square of each row of M A, had nothing cancelled."""
    return M.detach().square() @ row_squares(A)


def _cleared(A: Tensor, before: Tensor) -> Tensor:
    """Without the rows that have lost half their digits: however small, they would count as infinite."""
    return torch.where(row_squares(A)[:, None] <= torch.finfo(A.dtype).eps * before[:, None], 0, A)


def _still_seen(G: Tensor, before: Tensor, A: Tensor) -> Tensor:
    """Whether G A is clearly not the zero that a correction leaves.

    A row was then cleared that was small only because of its state's unit, and that state passes for known.
    """
    seen = row_squares(G @ A)
    return ((seen > 1e-4 * _terms(G, A)) & (seen > torch.finfo(A.dtype).eps ** 1.5 * _terms(G, before))).any()


def _spoilt(digits: rounding.Digits | None, lost: Tensor, like: Tensor) -> rounding.Digits:
    """With too few digits left in the innovation, if `lost`."""
    digits = digits or rounding.Digits(*[like.new_zeros(())] * len(rounding.Digits._fields))
    return digits._replace(least_pivots=torch.where(lost, math.inf, digits.least_pivots))


def _with_infinities(P: Tensor, A: Tensor) -> Tensor:
    """P + k A A', as k grows without bound."""
    diffuse, squares = A.detach() @ A.detach().mT, row_squares(A)
    infinite = diffuse.square() > torch.finfo(A.dtype).eps * squares.outer(squares)
    return torch.where(infinite & (diffuse > 0), math.inf, torch.where(infinite, -math.inf, P))
