"""Two ways to hold a covariance P: as itself, or as a square root L with P = L L'.

Apart from conditioning, the Kalman equations need only products A P A' and sums, so they are written once
for both forms. Nothing here adds an absolute jitter: every threshold is relative to the matrix's diagonal.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Conditioned(NamedTuple):
    """What an innovation e does to a Gaussian. S and P are in the form's own way of holding a covariance."""

    S: Tensor  # the covariance of e
    L: Tensor  # its Cholesky factor
    whitened: Tensor  # inv(L) e
    change: Tensor  # of the mean
    P: Tensor


def symmetric(P: Tensor) -> Tensor:
    """The lower triangle, mirrored. The fused back end then computes and carries that triangle alone."""
    lower = torch.ones(P.shape, dtype=torch.bool, device=P.device).tril()
    return torch.where(lower, P, P.mT)


def _inverse_root(square: Tensor, negligible: Tensor) -> Tensor:
    """1 / sqrt(square), but zero, with a finite derivative, where `square` is negligible. NaN stays NaN."""
    empty = square <= negligible
    return torch.where(empty, 0, torch.where(empty, 1, square).rsqrt())


def semidefinite_root(P: Tensor) -> Tensor:
    """The Cholesky factor of P, which may be singular: a direction without variance gets a zero column."""
    n = len(P)
    negligible = n * torch.finfo(P.dtype).eps * P.diagonal().detach()
    rest, columns = symmetric(P), []
    for j in range(n):
        column = rest[:, 0] * _inverse_root(rest[0, 0], negligible[j])
        columns.append(torch.cat([column.new_zeros(j), column]))
        rest = rest[1:, 1:] - column[1:].outer(column[1:])
    return torch.stack(columns, dim=1)


def _gram_schmidt(M: Tensor, count: int, digits: float = 1.0) -> tuple[Tensor, Tensor]:
    """The first `count` columns of the Cholesky factor of M M', and what is left of M's later rows.

    A row that depends on the earlier ones, to the share `digits` of the dtype's digits, gets a zero column.
    """
    negligible = torch.finfo(M.dtype).eps ** (2 * digits) * M[:count].detach().square().sum(dim=1)
    rest, columns = M, []
    for j in range(count):
        direction = rest[0] * _inverse_root(rest[0] @ rest[0], negligible[j])
        column = rest @ direction
        columns.append(torch.cat([column.new_zeros(j), column]))
        rest = rest[1:] - column[1:].outer(direction)
    return torch.stack(columns, dim=1), rest


def triangular_root(M: Tensor) -> Tensor:
    """Lower triangular L with L L' = M M', without ever forming M M'."""
    return _gram_schmidt(M, len(M))[0]


def _solve_lower(L: Tensor, B: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(L, B, upper=False)


def _times_inverse(A: Tensor, L: Tensor) -> Tensor:
    """A inv(L)"""
    return torch.linalg.solve_triangular(L.mT, A.mT, upper=True).mT


def _invertible(L: Tensor) -> Tensor:
    """With a one in each zero column. That gives a generalised inverse of L L'."""
    return L + (L.diagonal() == 0).to(L.dtype).diag()


class Full:
    """A covariance held as the matrix P.

    In `condition` and `gain`, x - mean(x) = X w and z - mean(z) = G w + v, where w has the covariance W and
    v has V.
    """

    key = "covariance"

    def hold(self, P: Tensor) -> Tensor:
        return P

    def hold_diagonal(self, variances: Tensor) -> Tensor:
        return variances.diag()

    def covariance(self, held: Tensor) -> Tensor:
        return symmetric(held)

    def read(self, held: Tensor) -> Tensor:
        """`held`, taken from its lower triangle alone."""
        return symmetric(held)

    def root(self, held: Tensor) -> Tensor:
        return semidefinite_root(held)

    def transform(self, A: Tensor, held: Tensor) -> Tensor:
        """A P A'"""
        return A @ held @ A.mT

    def add(self, *terms: Tensor) -> Tensor:
        return symmetric(sum(terms[1:], terms[0]))

    def mix(self, weights: Tensor, parts: Sequence[Tensor], deviations: Tensor) -> Tensor:
        """The sum of w_i (P_i + d_i d_i')."""
        spreads = torch.stack(list(parts)) + deviations[:, :, None] * deviations[:, None, :]
        return symmetric((weights[:, None, None] * spreads).sum(dim=0))

    def condition(self, X: Tensor, G: Tensor, W: Tensor, V: Tensor, e: Tensor) -> Conditioned:
        """x, given that z - mean(z) = e. By Joseph's formula:

        S = G W G' + V,  K = X W G' inv(S),  change = K e,  P = (X - K G) W (X - K G)' + K V K'

        With B = (X - K G) W, that is P = B X' - (B G' - K V) K', which takes fewer operations.
        """
        GW = G @ W
        S = self.add(GW @ G.mT, V)
        L, failed = torch.linalg.cholesky_ex(S)
        L = torch.where(failed == 0, L, math.nan)
        K = torch.cholesky_solve(GW @ X.mT, L).mT
        B = X @ W - K @ GW
        P = symmetric(B @ X.mT - (B @ G.mT - K @ V) @ K.mT)
        return Conditioned(S, L, _solve_lower(L, e[:, None])[:, 0], K @ e, P)

    def gain(self, X: Tensor, G: Tensor, W: Tensor, V: Tensor) -> Tensor:
        """K of `condition`, for an S that may be singular."""
        L = semidefinite_root(self.add(self.transform(G, W), V))
        whitened = _solve_lower(_invertible(L), G @ W @ X.mT).mT
        return _times_inverse(torch.where(L.diagonal() == 0, 0, whitened), _invertible(L))


class SquareRoot(Full):
    """A covariance held as L. It cannot lose positive semi-definiteness, and needs half the digits."""

    key = "covariance_root"

    def hold(self, P: Tensor) -> Tensor:
        return semidefinite_root(P)

    def hold_diagonal(self, variances: Tensor) -> Tensor:
        return variances.sqrt().diag()

    def covariance(self, held: Tensor) -> Tensor:
        return symmetric(held @ held.mT)

    def read(self, held: Tensor) -> Tensor:
        return held.tril()

    def root(self, held: Tensor) -> Tensor:
        return held

    def transform(self, A: Tensor, held: Tensor) -> Tensor:
        return A @ held

    def add(self, *terms: Tensor) -> Tensor:
        return triangular_root(torch.cat(terms, dim=1))

    def mix(self, weights: Tensor, parts: Sequence[Tensor], deviations: Tensor) -> Tensor:
        roots = torch.where(weights == 0, 0, torch.where(weights == 0, 1, weights).sqrt())
        return self.add(*(root * L for root, L in zip(roots, parts, strict=True)), deviations.mT * roots)

    def condition(self, X: Tensor, G: Tensor, W: Tensor, V: Tensor, e: Tensor) -> Conditioned:
        """By the array algorithm. It never forms K, whose entries are huge just when this form is needed."""
        L, KL, rest = self._factor_jointly(X, G, W, V)
        whitened = _solve_lower(L, e[:, None])[:, 0]
        return Conditioned(L, L, whitened, KL @ whitened, triangular_root(rest))

    def gain(self, X: Tensor, G: Tensor, W: Tensor, V: Tensor) -> Tensor:
        L, KL, _ = self._factor_jointly(X, G, W, V, digits=0.75)  # rounding piles up in an empty direction
        return _times_inverse(KL, _invertible(L))

    def _factor_jointly(
        self, X: Tensor, G: Tensor, W: Tensor, V: Tensor, digits: float = 1.0
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Turn [[G W, V], [X W, 0]], a root of the covariance of (z, x), into [[L, 0], [K L, rest]]."""
        joint = torch.cat([torch.cat([G, X]) @ W, torch.cat([V, V.new_zeros(len(X), len(V))])], dim=1)
        columns, rest = _gram_schmidt(joint, len(G), digits)
        return columns[: len(G)], columns[len(G) :], rest
