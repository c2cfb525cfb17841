"""Telling a variance from what rounding leaves behind. Nothing here has a gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from difffilter.engine.peeking import pure
from difffilter.filters.linearization import Linearization

MARGIN = 100  # a variance must be this many times its rounding error: two digits must be left


class Digits(NamedTuple):
    """What a correction in the full form leaves, each beside the least that can be told from rounding."""

    variances: Tensor  # of the states
    least_variances: Tensor
    pivots: Tensor  # the variance of each channel's innovation, given those before it
    least_pivots: Tensor
    negligible: Tensor  # a variance that is no further below zero than this may be a zero

    @pure
    def negative(self) -> Tensor:
        return (self.variances < -self.negligible).any()

    @pure
    def lost(self, harmless: Tensor) -> Tensor:
        """Whether rounding is much of some variance. In a state's, up to `harmless` does not count."""
        states = swamped(self.variances, self.least_variances, harmless)
        return states | (self.pivots < self.least_pivots).any()


def swamped(variances: Tensor, errors: Tensor, harmless: Tensor) -> Tensor:
    """Whether some variance is below its error, and that error is more than `harmless`."""
    return ((variances < errors) & (errors > harmless)).any()


def digits(model: Linearization, L: Tensor, K: Tensor, short: Tensor, P: Tensor) -> Digits:
    """Of a correction with the gain K and S = L L', which goes by way of `short` = (X - K G) W X' to P.

    Each entry of the prior covariance is off by eps times its size. What I - K H makes of that survives the
    correction, however small the variance gets. A state that is measured directly is therefore safe from a
    wide prior, and one that is inferred from it is not. Much later, the rounding of `short` itself shows.
    """
    limits = torch.finfo(P.dtype)
    X, G, K = model.X.detach(), model.G.detach(), K.detach()
    if model.probe is None:
        n, variances = len(X), model.W.detach().diagonal()
        prior, terms = variances[:n], G.square() @ variances
        share = (X.diagonal() - (K * G[:, :n].mT).sum(dim=1)).abs()
    else:
        step, effect = model.probe
        prior, terms = step.square(), effect.square()
        share = ((step - K @ effect) / torch.where(step == 0, 1, step)).abs()
    surviving, passing = share * share.clamp(min=1) * prior, short.detach().diagonal().abs()
    error = MARGIN * limits.eps
    return Digits(
        P.detach().diagonal(),
        error * torch.where(surviving > passing, surviving, passing),
        L.detach().diagonal().square(),
        error * terms,
        (error * prior.sum()).clamp(min=limits.tiny),
    )


@pure
def blur(share: float, L: Tensor, K: Tensor, prior: Tensor) -> Tensor:
    """The variances that rounding may add to a regression with the gain K, on a z with the covariance L L'.

    A pivot below `share` of its variance may be rounding alone. The further all are above that, the less of
    the rounding shows. `prior` holds the variances before the regression.
    """
    L, K, prior, tiny = L.detach(), K.detach(), prior.detach(), torch.finfo(L.dtype).tiny
    least, pivots = share * L.square().sum(dim=1), L.diagonal().square()
    exposed = (least / torch.maximum(least, pivots).clamp(min=tiny)).amax()
    errors = exposed * (K.square() @ least + share * prior)
    return torch.where(prior > 0, errors.clamp(min=MARGIN * tiny), errors)  # underflow takes digits too


@pure
def harmless_errors(R: Tensor, Q: Tensor | None) -> Tensor:
    """A channel without noise can take a variance to zero, which has no digits to lose.

    An error then matters only if it outweighs the process noise Q that comes next; None if that is unknown.
    """
    exact, tiny = (R.detach().diagonal() == 0).any(), R.new_full((), torch.finfo(R.dtype).tiny)
    if Q is None:
        return torch.where(exact, torch.inf, tiny)
    variances = Q.detach().diagonal()
    return torch.where(exact, torch.where(variances > 0, variances, torch.inf), tiny)


@pure
def any_negative(variances: Tensor) -> Tensor:
    return (variances < -_zero_among(variances)).any()


def root_exceeds(squares: Tensor, variances: Tensor) -> Tensor:
    """Whether a root had to leave out a negative pivot: the `squares` of its rows are then too large."""
    return (squares > 1.001 * variances.detach() + _zero_among(variances)).any()


def exact_channels(model: Linearization, variances: Tensor) -> tuple[Tensor, Tensor]:
    """For channels without noise, in the square-root form, with `variances` those of w. Two squares:

    up to the first, what a channel has to say is rounding, and up to the second, its innovation is.
    """
    eps = torch.finfo(variances.dtype).eps
    terms = model.G.detach().square() @ variances  # before they cancel
    size = model.mean.detach().square() + model.at.detach().square().sum()
    agreement = eps * size + (16 * eps) ** 2 * (terms + (model.X.detach().square() @ variances).sum())
    if model.probe is None:
        return eps ** (4 / 3) * terms, agreement
    # Sigma points give differences of g, which are only as exact as g itself.
    return eps ** (4 / 3) * (terms + model.probe.effect.square()) + (16 * eps) ** 2 * size, agreement


def _zero_among(variances: Tensor) -> Tensor:
    return 8 * torch.finfo(variances.dtype).eps * variances.detach().abs().sum()
