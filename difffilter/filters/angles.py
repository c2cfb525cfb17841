"""Vectors in which some entries are angles, in radians."""

import math
import operator
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from difffilter.errors import InputError


def angle_indexes(name: str, indexes: Sequence[int], size: int | None) -> tuple[int, ...]:
    try:
        # A mask of True and False must not pass for the indexes 1 and 0.
        checked = tuple(-1 if _is_boolean(index) else operator.index(index) for index in indexes)
    except TypeError:
        checked = (-1,)
    if any(index < 0 or index >= (size or math.inf) for index in checked):
        limit = "" if size is None else f" to {size - 1}"
        raise InputError(f"{name}={indexes}; expected a list of indexes from 0{limit}.")
    return checked


def _is_boolean(index: object) -> bool:
    return isinstance(index, bool | np.bool_) or getattr(index, "dtype", None) is torch.bool


def wrap(x: Tensor, angles: Sequence[int]) -> Tensor:
    """x, (..., n), with the entries at `angles` brought into [-pi, pi]."""
    if not angles:
        return x
    turns = [math.tau if index in angles else 0.0 for index in range(x.shape[-1])]
    return x - torch.tensor(turns, dtype=x.dtype, device=x.device) * (x / math.tau).round()
