"""The exponential of a matrix and its integrals, from products alone and with no branch on a value.

A Taylor series covers a fraction of the step, which is then doubled. Where the matrix cannot be looked at, as
in a step, it is doubled a fixed number of times. Since no digits are lost by doubling too often, that only
sets a limit on the matrix's size, past which the results are NaN.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

TERMS, RADIUS = 10, 1 / 8  # so many terms are exact to rounding for a matrix whose norm is within the radius
DOUBLINGS = 26  # reaches a norm of 8 million


class Flow(NamedTuple):
    """F = expm(A),  G = int expm(A s) ds B,  Q = int expm(A s) W expm(A s)' ds,  for s from 0 to 1."""

    F: Tensor
    G: Tensor | None
    Q: Tensor | None


def doublings_for(norm: float) -> int:
    return math.ceil(math.log2(max(norm, RADIUS)) - math.log2(RADIUS))


def flow(
    A: Tensor,
    B: Tensor | None = None,
    W: Tensor | None = None,
    doublings: int = DOUBLINGS,
    terms: int = TERMS,
) -> Flow:
    """A and the symmetric W are (..., n, n), and B is (..., n, p)."""
    h = 0.5**doublings
    E, G, Q, last = _series(A * h, None if B is None else B * h, None if W is None else W * h, terms)
    converged = last.detach().abs().sum(dim=(-2, -1), keepdim=True) < 1e-14
    index = torch.arange(A.shape[-1], device=A.device)
    lower, diagonal = index[:, None] >= index, index[:, None] == index

    # A slow mode lies in the digits that F = I + E rounds away, so E's diagonal is carried beside F.
    F, change = E + diagonal.to(A.dtype), E.diagonal(dim1=-2, dim2=-1)
    for _ in range(doublings):
        if G is not None:
            G = G + F @ G
        if Q is not None:
            Q = torch.where(lower, Q, Q.mT)  # so that a compiled step computes one triangle
            Q = Q + F @ Q @ F.mT
        change = change * (change + 2) + torch.where(diagonal, 0, F * F.mT).sum(dim=-1)
        F = torch.where(diagonal & (change.abs() < 0.5)[..., None], (change + 1)[..., None], F @ F)

    visible = torch.where(converged, torch.ones_like(converged, dtype=A.dtype), math.nan)
    return Flow(
        F * visible,
        None if G is None else G * visible,
        None if Q is None else torch.where(lower, Q, Q.mT) * visible,
    )


def _series(
    A: Tensor, B: Tensor | None, W: Tensor | None, terms: int
) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor]:
    """The flow, with F - I in place of F, and the last term of that."""
    E = power = A
    G, Q = B, W
    for k in range(2, terms + 1):
        if B is not None:
            G = G + power @ B * (1 / k)  # type: ignore[operator]
        if W is not None:
            product = A @ W
            W = (product + product.mT) * (1 / k)
            Q = Q + W  # type: ignore[operator]
        power = power @ A * (1 / k)
        E = E + power
    return E, G, Q, power
