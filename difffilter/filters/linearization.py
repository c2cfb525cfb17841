"""What the Kalman equations need to know of a function g(x).

The linear, extended and unscented filters all express the spread of x, and of g(x), through a common
variable w with covariance W:

    x - mean(x) = X w,    g(x) - mean(g) = G w.

With a Jacobian, X = I, G = dg/dx and W = P. With sigma points, the columns of X and G are the points'
deviations and W holds their weights.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

Held = Any  # a covariance, as the filter's covariance form holds it


class Probe(NamedTuple):
    """A step of about one standard deviation in every state, and what it does to g.

    It stands in for a Jacobian where the effect of rounding is judged, and enters no estimate.
    """

    step: Tensor
    effect: Tensor


class Linearization(NamedTuple):
    at: Tensor  # mean(x)
    mean: Tensor  # mean(g)
    X: Tensor
    G: Tensor
    W: Held
    probe: Probe | None = None

    def with_rows(self, rows: Any) -> "Linearization":
        """Of a part of g: `rows` maps a matrix with a row for each entry of g to that of the part."""
        probe = self.probe and self.probe._replace(effect=rows(self.probe.effect[:, None])[:, 0])
        return self._replace(mean=rows(self.mean[:, None])[:, 0], G=rows(self.G), probe=probe)


def tangent(x: Tensor, value: Tensor, G: Tensor, P: Held) -> Linearization:
    """From g(x) and its Jacobian G."""
    return Linearization(x, value, identity(G.mT), G, P)


def identity(like: Tensor) -> Tensor:
    return torch.eye(len(like), dtype=like.dtype, device=like.device)
