"""Two ways to hold a covariance P: as itself, or as a square root L with P = L L'.

Apart from conditioning, the Kalman equations need only products A P A' and sums, so they are written once
for both forms. Nothing here adds an absolute jitter: every threshold is relative to the matrix's diagonal.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from difffilter.engine.factors import gram_schmidt, semidefinite_cholesky
from difffilter.engine.peeking import pure
from difffilter.engine.transforms import stationary
from difffilter.filters import rounding
from difffilter.filters.linearization import Held, Linearization, identity
from difffilter.filters.plan import State

LOG_ROOT_TAU = math.log(math.tau) / 2


class Noise(NamedTuple):
    held: Held
    negative: Tensor  # whether what was given has a negative variance, and so is no covariance


class Conditioned(NamedTuple):
    """What an innovation e does to a Gaussian."""

    S: Tensor  # the covariance of e
    nis: Tensor  # e' inv(S) e
    log_scale: Tensor  # half the logarithm of det(S)
    K: Tensor
    change: Tensor  # of the mean
    P: Held
    digits: rounding.Digits | None = None  # for a form that can run out of them


class Regressed(NamedTuple):
    """What z would do to a Gaussian, whatever its value.

    The gain is `outer @ inner`. Where z is almost singular that product is huge, and its rounding would swamp
    the small variances, so the factors are to be applied in turn.
    """

    outer: Tensor
    inner: Tensor
    terms: list[Held]  # they add up to the covariance that is left
    blur: Tensor  # see `rounding.blur`


@pure
def symmetric(P: Tensor) -> Tensor:
    """The lower triangle, mirrored. The fused back end then computes and carries that triangle alone."""
    index = torch.arange(P.shape[-1], device=P.device)  # tril would wake torch's threads, at any size
    return torch.where(index.unsqueeze(1) >= index, P, P.mT)


def semidefinite_root(P: Tensor) -> Tensor:
    """The Cholesky factor of P, which may be singular: a direction without variance gets a zero column."""
    negligible = (len(P) + 4) * torch.finfo(P.dtype).eps * P.diagonal().detach().abs()
    return semidefinite_cholesky(symmetric(P), negligible)


def triangular_root(M: Tensor) -> Tensor:
    """Lower triangular L with L L' = M M', without ever forming M M'."""
    return gram_schmidt(M, torch.finfo(M.dtype).eps ** 2 * row_squares(M))[0]


def row_squares(M: Tensor) -> Tensor:
    """The diagonal of M M', as a scale for thresholds."""
    return M.detach().square().sum(dim=1)


def solve_lower(L: Tensor, B: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(L, B, upper=False)


def times_inverse(A: Tensor, L: Tensor) -> Tensor:
    """A inv(L)"""
    return torch.linalg.solve_triangular(L.mT, A.mT, upper=True).mT


def invertible(L: Tensor) -> Tensor:
    """With a one in each zero column. That gives a generalised inverse of L L'."""
    return L + (L.diagonal() == 0).to(L.dtype).diag()


class Full:
    """A covariance held as the matrix P.

    In `condition` and `regress`, z = g(x) + v, where `model` describes g and v has the covariance V.
    """

    key = "covariance"

    def hold(self, P: Tensor) -> Held:
        return P

    def hold_diagonal(self, variances: Tensor) -> Held:
        return variances.diag()

    def noise(self, P: Tensor) -> Noise:
        """A covariance of the user's, which an optimiser or a function may have spoilt."""
        return Noise(P, rounding.any_negative(P.diagonal()))

    def covariance(self, held: Held) -> Tensor:
        return symmetric(held)

    def read(self, state: State) -> Held:
        """From the lower triangle alone."""
        return symmetric(state[self.key])

    def entries(self, held: Held) -> State:
        """The inverse of `read`."""
        return {self.key: held}

    def root(self, held: Held) -> Tensor:
        return semidefinite_root(held)

    def transform(self, A: Tensor, held: Held) -> Held:
        """A P A'"""
        return A @ held @ A.mT

    def add(self, *terms: Held) -> Held:
        return symmetric(functools.reduce(torch.add, terms))

    def transport(self, J: Tensor | None, held: Held) -> Held:
        """J P J', for the J of `StateSpace.transport`."""
        return held if J is None else self.add(self.transform(J, held))

    def mix(self, weights: Tensor, parts: Sequence[Held], deviations: Tensor) -> Held:
        """The sum of w_i (P_i + d_i d_i')."""
        spreads = torch.stack(list(parts)) + deviations[:, :, None] * deviations[:, None, :]
        return symmetric((weights[:, None, None] * spreads).sum(dim=0))

    def remainder(self, P: Tensor, explained: Tensor, root: Tensor) -> Held:
        """P - explained explained', of which `root` is a root. Unlike a root, this has a slope at zero."""
        rest = symmetric(P - explained @ explained.mT)
        empty = (root == 0).all(dim=1)
        return rest - torch.where(empty[:, None] | empty, rest.detach(), 0)

    @pure
    def condition(self, model: Linearization, V: Held, e: Tensor) -> Conditioned:
        """x, given that z - mean(z) = e. By Joseph's formula:

        S = G W G' + V,  K = X W G' inv(S),  change = K e,  P = (X - K G) W (X - K G)' + K V K'

        With B = (X - K G) W, that is P = B X' - (B G' - K V) K', which takes fewer operations.
        """
        X, G, W = model.X, model.G, model.W
        GW = G @ W
        S = self.add(GW @ G.mT, V)
        L, failed = torch.linalg.cholesky_ex(S)
        L = torch.where(failed == 0, L, math.nan)
        cross = GW @ X.mT  # the covariance of z and x
        K = torch.cholesky_solve(cross, L).mT
        minus_K = -stationary(K)  # no other gain gives a smaller P
        B = X @ W + minus_K @ GW
        short = B @ X.mT  # P by the short formula, to which the rest adds only what rounding took
        P = symmetric(short + (B @ G.mT + minus_K @ V) @ minus_K.mT)
        whitened = solve_lower(L, e[:, None])
        weighted = torch.linalg.solve_triangular(L.mT, whitened, upper=True).squeeze(1)  # inv(S) e
        change = cross.mT @ weighted  # K e, by way of vectors, so that a gradient has no need of K
        digits = rounding.digits(model, L, K, short, P)
        return Conditioned(S, whitened.square().sum(), L.diagonal().log().sum(), K, change, P, digits)

    def regress(self, model: Linearization, V: Held) -> Regressed:
        """K and P of `condition`, for an S that may be singular."""
        X, G, W = model.X, model.G, model.W
        L = semidefinite_root(self.add(self.transform(G, W), V))
        whitened = solve_lower(invertible(L), G @ W @ X.mT).mT
        K = times_inverse(torch.where(L.diagonal() == 0, 0, whitened), invertible(L))
        share = (rounding.MARGIN + len(L)) * torch.finfo(L.dtype).eps
        blur = rounding.blur(share, L, K, X.square() @ W.diagonal().abs())
        return Regressed(K, identity(L), [self.transform(X - K @ G, W), self.transform(K, V)], blur)

    def magnified(self, found: Regressed, errors: Tensor) -> Tensor:
        """What the gain makes of rounding errors in the covariance of z."""
        return self.transform((found.outer @ found.inner).detach(), errors)


class SquareRoot(Full):
    """A covariance held as L. It cannot lose positive semi-definiteness, and needs half the digits."""

    key = "covariance_root"

    def hold(self, P: Tensor) -> Held:
        return semidefinite_root(P)

    def hold_diagonal(self, variances: Tensor) -> Held:
        return variances.sqrt().diag()

    def noise(self, P: Tensor) -> Noise:
        L = self.hold(P)
        return Noise(L, rounding.root_exceeds(row_squares(L), P.diagonal()))

    def covariance(self, held: Held) -> Tensor:
        return symmetric(held @ held.mT)

    def read(self, state: State) -> Held:
        return state[self.key].tril()

    def root(self, held: Held) -> Tensor:
        return held

    def transform(self, A: Tensor, held: Held) -> Held:
        return A @ held

    def add(self, *terms: Held) -> Held:
        return triangular_root(torch.cat(terms, dim=1))

    def mix(self, weights: Tensor, parts: Sequence[Held], deviations: Tensor) -> Held:
        roots = torch.where(weights == 0, 0, torch.where(weights == 0, 1, weights).sqrt())
        return self.add(*(root * L for root, L in zip(roots, parts, strict=True)), deviations.mT * roots)

    def remainder(self, P: Tensor, explained: Tensor, root: Tensor) -> Held:
        return root

    @pure
    def condition(self, model: Linearization, V: Held, e: Tensor) -> Conditioned:
        """By the array algorithm. The estimate never uses K, which is huge just when this form is needed.

        A channel without noise may repeat what is known exactly. It then counts as missing if it agrees,
        and is infinitely unlikely if it does not.
        """
        eps, m = torch.finfo(e.dtype).eps, len(e)
        joint, exact = _joint_root(model, V), V.diagonal() == 0
        before = row_squares(joint)
        nothing_new, agreement = rounding.exact_channels(model, row_squares(model.W))
        columns, rest = gram_schmidt(joint, torch.where(exact, nothing_new, eps**2 * before[:m]))
        root, KL = columns[:m], columns[m:]
        repeated = exact & (root.diagonal() == 0)
        L = root + repeated.to(e.dtype).diag()
        whitened = solve_lower(L, e[:, None])[:, 0]
        contradicted = repeated & (whitened.square() > agreement)
        whitened = torch.where(repeated, 0, whitened)
        nis = torch.where(contradicted.any(), math.inf, whitened.square().sum())
        change = torch.where(contradicted.any(), math.nan, KL @ whitened)
        log_scale = torch.where(repeated, -LOG_ROOT_TAU, L.diagonal().log()).sum()

        # What rounding leaves of a state that is now known exactly would pass for a variance next time.
        P = triangular_root(rest)
        known = exact.any() & (row_squares(P) < (16 * eps) ** 2 * before[m:])
        P = torch.where(known[:, None], 0, P)
        return Conditioned(self.covariance(root), nis, log_scale, times_inverse(KL, L), change, P)

    def regress(self, model: Linearization, V: Held) -> Regressed:
        joint, m = _joint_root(model, V), len(V)
        share = torch.finfo(V.dtype).eps ** 1.5  # rounding piles up in an empty direction
        columns, _ = gram_schmidt(joint, share * row_squares(joint[:m]))
        L, KL = columns[:m], columns[m:]
        inverse = solve_lower(invertible(L), identity(L))
        blur = rounding.blur(rounding.MARGIN * share, L, KL @ inverse, row_squares(joint[m:]))
        return Regressed(KL, inverse, [joint[m:] - KL @ (inverse @ joint[:m])], blur)

    def magnified(self, found: Regressed, errors: Tensor) -> Tensor:
        """Too little to count: `regress` drops a direction while a quarter of its digits are left."""
        return torch.zeros_like(errors)


def _joint_root(model: Linearization, V: Tensor) -> Tensor:
    """[[G W, V], [X W, 0]], a root of the covariance of (z, x). Triangular, it is [[L, 0], [K L, rest]]."""
    spread = torch.cat([model.G, model.X]) @ model.W
    return torch.cat([spread, torch.cat([V, V.new_zeros(len(model.X), V.shape[1])])], dim=1)
