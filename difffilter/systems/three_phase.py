"""Transforms of three-phase quantities. They keep amplitudes, and take the phases on the last axis."""

import math
from typing import Any

import torch
from torch import Tensor

from difffilter._checks import as_tensor, check_shape


def clarke(phases: Any) -> Tensor:
    """(a, b, c) -> (alpha, beta) = ((2a - b - c) / 3, (b - c) / sqrt(3))"""
    tensor = as_tensor(phases, "phases")
    check_shape("phases", tensor.shape, (3,))
    a, b, c = tensor.unbind(-1)
    return torch.stack([(2 * a - b - c) / 3, (b - c) / math.sqrt(3)], dim=-1)
