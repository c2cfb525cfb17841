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


def triangular_root(M: Tensor) -> Tensor:
    """Lower triangular L with L L' = M M', by modified Gram-Schmidt, without ever forming M M'."""
    negligible = torch.finfo(M.dtype).eps ** 2 * M.detach().square().sum(dim=1)
    rest, columns = M, []
    for j in range(len(M)):
        direction = rest[0] * _inverse_root(rest[0] @ rest[0], negligible[j])
        column = rest @ direction
        columns.append(torch.cat([column.new_zeros(j), column]))
        rest = rest[1:] - column[1:].outer(direction)
    return torch.stack(columns, dim=1)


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

    def cross(self, A: Tensor, held: Tensor, B: Tensor) -> Tensor:
        """The matrix A P B'."""
        return A @ (B @ held).mT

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

    def cross(self, A: Tensor, held: Tensor, B: Tensor) -> Tensor:
        return (A @ held) @ (B @ held).mT

    def add(self, *terms: Tensor) -> Tensor:
        return triangular_root(torch.cat(terms, dim=1))
