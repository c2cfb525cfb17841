"""Transforms of three-phase quantities. They keep amplitudes, and take the phases on the last axis."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter._checks import as_tensor, check_shape
from difffilter.errors import InputError


def clarke(phases: Any) -> Tensor:
    """(a, b, c) -> (alpha, beta) = ((2a - b - c) / 3, (b - c) / sqrt(3))"""
    tensor = as_tensor(phases, "phases")
    check_shape("phases", tensor.shape, (3,))
    a, b, c = tensor.unbind(-1)
    return torch.stack([(2 * a - b - c) / 3, (b - c) / math.sqrt(3)], dim=-1)


def park(phases: Any, angle: Any) -> Tensor:
    """(a, b, c) -> (d, q), with d + jq = (alpha + j beta) exp(-j angle): a = cos(angle) lies along d.

    `phases` is (..., 3) and `angle`, in radians, broadcasts against (...).
    """
    alpha, beta = clarke(phases).unbind(-1)
    theta = as_tensor(angle, "angle").to(alpha.device)
    try:
        np.broadcast_shapes(theta.shape, alpha.shape)  # torch's own imports SymPy, which is slow
    except ValueError:
        raise InputError(
            f"angle has shape {tuple(theta.shape)}; expected {tuple(alpha.shape)}, one for each sample."
        ) from None
    cos, sin = theta.cos().to(alpha.dtype), theta.sin().to(alpha.dtype)
    return torch.stack([alpha * cos + beta * sin, beta * cos - alpha * sin], dim=-1)
