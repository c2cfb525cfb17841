"""What the tracing back ends share in watching ATen operations."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    found: list[Tensor] = []
    if isinstance(value, (list, tuple, dict)):
        for item in value.values() if isinstance(value, dict) else value:
            found += tensors_in(item)
    return found


def plain_indexing(func: Callable, args: tuple) -> tuple[Callable, tuple]:
    """A call of __getitem__ or __setitem__, in a form in which torch reads no values unseen.

    The list in `table[[i, j], 1]` becomes one tensor, and `x[x < 0] = 0` a masked fill.
    """
    tensor, index, *value = args
    if isinstance(index, tuple):
        return func, (tensor, tuple(map(_stacked, index)), *value)
    is_mask = isinstance(index, Tensor) and index.dtype == torch.bool and index.shape == tensor.shape
    if is_mask and value and isinstance(value[0], int | float):
        return Tensor.masked_fill_, args
    return func, args


def _stacked(item: Any) -> Any:
    if not isinstance(item, list | tuple) or not (tensors := tensors_in(item)):
        return item
    entries = [_stacked(entry) for entry in item]
    device = tensors[0].device
    return torch.stack([e if isinstance(e, Tensor) else torch.tensor(e, device=device) for e in entries])
