"""What the tracing back ends share in watching ATen operations."""

from typing import Any

import torch
from torch import Tensor


def tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, dict):
        value = list(value.values())
    return [t for item in value for t in tensors_in(item)] if isinstance(value, list | tuple) else []


def with_stacked_lists(index: Any) -> Any:
    """The index of `table[[i, j], 1]`, with the list as one tensor. Torch would read i and j unseen."""
    return tuple(map(_stacked, index)) if isinstance(index, tuple) else index


def _stacked(item: Any) -> Any:
    if not isinstance(item, list | tuple) or not (tensors := tensors_in(item)):
        return item
    entries = [_stacked(entry) for entry in item]
    device = tensors[0].device
    return torch.stack([e if isinstance(e, Tensor) else torch.tensor(e, device=device) for e in entries])
