"""Triangular factors of matrices that may be singular, which torch lacks.

Each is a loop over columns, and that loop is what most back ends follow. A step whose arrays are kept whole
takes it as one operation, as it takes torch's own factors.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from difffilter.engine.scalar.fingerprint import active_recorder


def _one_operation(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def offered(*tensors: Tensor) -> Any:
        tracer = getattr(active_recorder(), "tracer", None)
        factorize = getattr(tracer, "factorize", None)
        return function(*tensors) if factorize is None else factorize(function, tensors)

    return offered


def _inverse_root(square: Tensor, negligible: Tensor) -> Tensor:
    """1 / sqrt(square), but zero, with a finite derivative, where `square` is negligible. NaN stays NaN."""
    empty = square <= negligible
    return torch.where(empty, 0, torch.where(empty, 1, square).rsqrt())


@_one_operation
def semidefinite_cholesky(P: Tensor, negligible: Tensor) -> Tensor:
    """Lower L with L L' = P, for symmetric P. Column j is zero if its pivot is at most `negligible[j]`."""
    rest, columns = P, []
    for j in range(len(P)):
        column = rest[:, 0] * _inverse_root(rest[0, 0], negligible[j])
        columns.append(torch.cat([column.new_zeros(j), column]))
        rest = rest[1:, 1:] - column[1:].outer(column[1:])
    return torch.stack(columns, dim=1)


@_one_operation
def gram_schmidt(M: Tensor, negligible: Tensor) -> tuple[Tensor, Tensor]:
    """The first `len(negligible)` columns of the Cholesky factor of M M', and what is left of M's later rows.

    Column j is zero if the square of what is new in row j is at most `negligible[j]`.
    """
    rest, columns = M, []
    for j in range(len(negligible)):
        direction = rest[0] * _inverse_root(rest[0] @ rest[0], negligible[j])
        column = rest @ direction
        columns.append(torch.cat([column.new_zeros(j), column]))
        rest = rest[1:] - column[1:].outer(direction)
    return torch.stack(columns, dim=1), rest
