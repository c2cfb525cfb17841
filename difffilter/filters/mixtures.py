"""Mixtures of Gaussians, and their weights as logarithms."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from difffilter.filters.covariance_forms import Full
from difffilter.filters.state_spaces import StateSpace

Moments = tuple[Tensor, Tensor]  # a mean, and a covariance in some form


def impossible(like: Tensor) -> float:
    """Stands for log 0. Being finite, it leaves no NaN in values or gradients."""
    return torch.finfo(like.dtype).min / 8


def log_of(probabilities: Tensor) -> Tensor:
    zero = probabilities == 0
    return torch.where(zero, impossible(probabilities), torch.where(zero, 1, probabilities).log())


def normalize(log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Along the first axis: the probabilities, their logarithms, and the logarithm of the total weight."""
    largest = log_weights.detach().amax(dim=0)
    weights = (log_weights - largest).exp()
    total = weights.sum(dim=0)
    return weights * total.reciprocal(), log_weights - largest - total.log(), largest + total.log()


def mixing_weights(transition: Tensor, log_mu: Tensor) -> tuple[Tensor, Tensor]:
    """p_ij mu_i / c_j, and log c_j, with c_j = sum_i p_ij mu_i.

    A logarithm would cut the gradient by a p_ij of zero, so such a one stays a factor, as long as c_j > 0.
    """
    log_joint = log_of(transition) + log_mu[:, None]
    largest = log_joint.detach().amax(dim=0)
    factor = (transition == 0) & (largest > impossible(largest) / 2)
    exponent = torch.where(factor, log_mu[:, None], log_joint) - largest
    weights = exponent.clamp(max=math.log(torch.finfo(log_mu.dtype).max) / 2).exp()
    weights = torch.where(factor, transition * weights, weights)
    total = weights.sum(dim=0)
    return weights * total.reciprocal(), (largest + total.log()).clamp(min=impossible(total))


def mixture(weights: Tensor, parts: Sequence[Moments], space: StateSpace, form: Full) -> Moments:
    """x = sum w_i x_i,  P = sum w_i (P_i + (x_i - x)(x_i - x)'). Centred like this, it is safe in float32."""
    x, deviations = space.mean_and_deviations(weights, torch.stack([mean for mean, _ in parts]))
    transports = [space.transport(deviation, back=True) for deviation in deviations]
    spreads = [P if J is None else form.transform(J, P) for J, (_, P) in zip(transports, parts, strict=True)]
    return x, form.mix(weights, spreads, deviations)


def recast(
    moments: Moments,
    source: list[int],
    target: list[int],
    space: StateSpace,
    form: Full,
    filler: Moments | None = None,
) -> Moments:
    """Moments of the entries `source` of a state in `space`, as those of its entries `target`.

    Those that the source lacks come from `filler`, or are 0.
    """
    if source == target:
        return moments
    x, P = moments
    pick = selection(source, target, x)
    pick_errors = selection(space.error_indexes(source), space.error_indexes(target), x)
    x, P = pick @ x, form.transform(pick_errors, P)
    if filler is None:
        return x, P
    lacking, lacking_errors = 1 - pick.sum(dim=1), 1 - pick_errors.sum(dim=1)
    return x + lacking * filler[0], form.add(P, form.transform(lacking_errors.diag(), filler[1]))


def selection(source: list[int], target: list[int], like: Tensor) -> Tensor:
    """The matrix that takes a vector of the entries `source` to one of the entries `target`."""
    return torch.tensor([[s == t for s in source] for t in target], dtype=like.dtype, device=like.device)
