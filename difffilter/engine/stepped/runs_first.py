"""Batching the operations of one run with `vmap`, for steps whose matrices are large enough for BLAS.

A pass over a large matrix costs nearly as much as a product, so the passes that change nothing are left out:
products with the identity, and masks that this job never needs.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from difffilter import _torch_private as private
from difffilter import _trees as pytree
from difffilter.engine.dispatch import tensors_in
from difffilter.engine.job import Tensors
from difffilter.engine.stepped.tape import Operation, Recording

aten = torch.ops.aten


def run(recording: Recording, arguments: Tensors, complete: Sequence[bool]) -> list[Tensor]:
    """The recorded function, under `vmap`. `complete` says which arguments never hold a NaN."""
    values = recording.outside() | dict(zip(map(id, recording.arguments), arguments, strict=True))
    without_nan = {id(tensor) for tensor, known in zip(recording.arguments, complete, strict=True) if known}
    for op in recording.operations:
        args, kwargs = pytree.tree_map_only(Tensor, lambda t: values[id(t)], (op.args, op.kwargs))
        if op.function is aten.isnan.default and id(op.args[0]) in without_nan:
            result = torch.zeros(op.result.shape, dtype=torch.bool, device=op.result.device)
        elif op.function is aten.mm.default and any(map(recording.is_identity, op.args)):
            result = args[1] if recording.is_identity(op.args[0]) else args[0]
        else:
            result = _simplified(op, args, kwargs)
        values.update(zip(map(id, tensors_in(op.result)), tensors_in(result), strict=True))
    return [values[id(tensor)] for tensor in recording.results]


def _simplified(op: Operation, args: Any, kwargs: dict) -> Any:
    if op.function in (aten.view.default, aten._unsafe_view.default):
        return args[0].reshape(args[1])  # what is left out may change the strides
    if op.function is aten.where.self and (side := _uniform(args[0])) is not None:
        return args[1 if side else 2].to(op.result).expand(op.result.shape)
    if op.function is aten.bitwise_and.Tensor and False in map(_uniform, args):
        return torch.zeros(op.result.shape, dtype=op.result.dtype, device=op.result.device)
    return op.function(*args, **kwargs)


def _uniform(mask: Tensor) -> bool | None:
    """The one value of a mask, if it has only one. What `vmap` has not batched is fixed for the job."""
    if private.is_transformed(mask) or not mask.is_cpu or mask.dtype != torch.bool:
        return None
    return bool(mask.all()) if mask.all() == mask.any() else None
