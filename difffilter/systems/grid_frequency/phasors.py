"""Phasors as real tensors: the last axis holds the in-phase and the quadrature part."""

import torch
from torch import Tensor


def turn(phasors: Tensor, by: Tensor) -> Tensor:
    """The complex product of `phasors` and `by`, each (..., 2)."""
    (real, imaginary), (c, s) = phasors.unbind(-1), by.unbind(-1)
    return torch.stack([c * real - s * imaginary, s * real + c * imaginary], dim=-1)


def unit_phasor(angle: Tensor) -> Tensor:
    return torch.stack([angle.cos(), angle.sin()], dim=-1)
