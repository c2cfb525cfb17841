"""`table[i, j]` where i and j are computed tensors without axes.

Torch turns such an index into a Python number, which can be neither batched nor traced. As an array of one
index it stays a tensor.
"""

from typing import Any

import torch
from torch import Tensor


def is_one_index(item: Any) -> bool:
    return isinstance(item, Tensor) and item.ndim == 0 and item.dtype in (torch.int32, torch.int64)


def items_of(index: Any) -> tuple:
    return index if isinstance(index, tuple) else (index,)


def get_item(tensor: Tensor, index: Any) -> Tensor:
    """`tensor[index]`, for an index with an item that `is_one_index`. It is a copy, and not a view."""
    items = items_of(index)
    skipped = tensor.ndim - sum(map(_axes_taken, items))
    axes, axis = [], 0
    for item in items:
        if is_one_index(item):
            axes.append(axis)
        axis += skipped if item is Ellipsis else _axes_taken(item)
    moved = tensor.movedim(axes, list(range(len(axes))))
    picked = moved[tuple(item[None] for item in items if is_one_index(item))][0]
    return picked[tuple(item for item in items if not is_one_index(item))]


def _axes_taken(item: Any) -> int:
    if item is None or item is Ellipsis or isinstance(item, bool):
        return 0
    return item.ndim if getattr(item, "dtype", None) in (torch.bool, bool) else 1
