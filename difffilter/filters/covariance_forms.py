"""Two ways to hold a covariance P: as itself, or as a square root L with P = L L'.

The Kalman equations need only products A P A' and sums, so they are written once for both forms.
Nothing here adds an absolute jitter: every threshold is relative to the matrix's own diagonal.
"""

import math

import torch
from torch import Tensor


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


def triangular_root(M: Tensor, digits: float = 1.0) -> Tensor:
    """Lower triangular L with L L' = M M', by modified Gram-Schmidt, without ever forming M M'.

    A row that depends on the earlier ones, to the share `digits` of the dtype's digits, gets a zero column.
    """
    negligible = torch.finfo(M.dtype).eps ** (2 * digits) * M.detach().square().sum(dim=1)
    rest, columns = M, []
    for j in range(len(M)):
        direction = rest[0] * _inverse_root(rest[0] @ rest[0], negligible[j])
        column = rest @ direction
        columns.append(torch.cat([column.new_zeros(j), column]))
        rest = rest[1:] - column[1:].outer(direction)
    return torch.stack(columns, dim=1)


def _solve_lower(L: Tensor, B: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(L, B, upper=False)


class Full:
    """A covariance held as the matrix P."""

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

    def definite_root(self, held: Tensor) -> Tensor:
        L, failed = torch.linalg.cholesky_ex(held)
        return torch.where(failed == 0, L, math.nan)

    def transform(self, A: Tensor, held: Tensor) -> Tensor:
        """A P A'"""
        return A @ held @ A.mT

    def gain(self, A: Tensor, held: Tensor, B: Tensor, L: Tensor) -> Tensor:
        """The matrix A P B' inv(L L')."""
        return torch.linalg.solve_triangular(L.mT, self._whitened_cross(A, held, B, L), upper=True).mT

    def singular_gain(self, A: Tensor, held: Tensor, B: Tensor, divisor: Tensor) -> Tensor:
        """A P B' times a generalised inverse of the held covariance `divisor`, which may be singular."""
        L = self._rank_revealing_root(divisor)
        empty = L.diagonal() == 0
        L = L + empty.to(L.dtype).diag()
        whitened = torch.where(empty[:, None], 0, self._whitened_cross(A, held, B, L))
        return torch.linalg.solve_triangular(L.mT, whitened, upper=True).mT

    def _whitened_cross(self, A: Tensor, held: Tensor, B: Tensor, L: Tensor) -> Tensor:
        """inv(L) B P A'"""
        return _solve_lower(L, B @ held @ A.mT)

    def _rank_revealing_root(self, held: Tensor) -> Tensor:
        return semidefinite_root(held)

    def add(self, *terms: Tensor) -> Tensor:
        return symmetric(sum(terms[1:], terms[0]))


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

    def definite_root(self, held: Tensor) -> Tensor:
        return held

    def transform(self, A: Tensor, held: Tensor) -> Tensor:
        return A @ held

    def _whitened_cross(self, A: Tensor, held: Tensor, B: Tensor, L: Tensor) -> Tensor:
        return _solve_lower(L, B @ held) @ (A @ held).mT  # the product first would square the condition number

    def _rank_revealing_root(self, held: Tensor) -> Tensor:
        return triangular_root(held, digits=0.75)  # rounding leaves more than eps in an empty direction

    def add(self, *terms: Tensor) -> Tensor:
        return triangular_root(torch.cat(terms, dim=1))
