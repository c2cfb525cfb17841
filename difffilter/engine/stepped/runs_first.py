"""Batching the operations of one run with `vmap`, for steps whose matrices are large enough for BLAS.

A pass over a large matrix costs nearly as much as a product, so the passes that change nothing are left out:
products with the identity, masks that this job never needs, and mirroring a matrix that is symmetric.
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


def run(
    recording: Recording, arguments: Tensors, complete: Sequence[bool], symmetric: Tensors
) -> list[Tensor]:
    """The recorded function, under `vmap`.

    `complete` says which arguments never hold a NaN, and `symmetric` lists the recording's symmetric ones.
    """
    values = {key: tensor.contiguous() for key, tensor in recording.outside().items()}  # results follow suit
    values.update(zip(map(id, recording.arguments), arguments, strict=True))
    without_nan = {id(tensor) for tensor, known in zip(recording.arguments, complete, strict=True) if known}
    mirrors = _mirrors(recording)
    already = {*map(id, symmetric), *(id(op.result) for op in mirrors)}
    for op in recording.operations:
        args, kwargs = pytree.tree_map_only(Tensor, lambda t: values[id(t)], (op.args, op.kwargs))
        if op.function is aten.isnan.default and id(op.args[0]) in without_nan:
            result = torch.zeros(op.result.shape, dtype=torch.bool, device=op.result.device)
        elif op.function is aten.mm.default and any(map(recording.is_identity, op.args)):
            result = args[1] if recording.is_identity(op.args[0]) else args[0]
        elif op in mirrors:
            result = args[1] if id(op.args[1]) in already else mirrored(args[1])
        else:
            result = _simplified(op, args, kwargs)
        values.update(zip(map(id, op.made), tensors_in(result), strict=True))
    return [values[id(tensor)] for tensor in recording.results]


def mirrored(matrix: Tensor) -> Tensor:
    """The lower triangle on both sides. Unlike `where`, arithmetic runs in SIMD."""
    ones = torch.ones(matrix.shape[-2:], dtype=matrix.dtype, device=matrix.device)
    half = matrix * ((ones.tril() + ones.tril(-1)) / 2)
    return half + half.mT


def symmetric_state(recording: Recording, state: Tensors) -> list[int]:
    """The entries of the recording's `state` that are read only by their lower triangle, and end mirrored.

    If those are mirrored before the first step, they are symmetric at every step.
    """
    mirrors = _mirrors(recording)
    ends = {id(op.result) for op in mirrors}
    other_reads = [op.reads for op in recording.operations if op not in mirrors and not _transposes(op)]
    shared = {private.memory_of(t) for reads in (*other_reads, recording.results) for t in reads}
    return [
        i
        for i, tensor in enumerate(state)
        if id(recording.results[i]) in ends and private.memory_of(tensor) not in shared
    ]


def _mirrors(recording: Recording) -> set[Operation]:
    """The operations `where(lower triangle, P, P.mT)`."""
    fixed = recording.outside()
    transposed = {id(op.result): op.args[0] for op in recording.operations if _transposes(op)}

    def is_mirror(mask: Tensor, matrix: Tensor, other: Tensor) -> bool:
        if transposed.get(id(other)) is not matrix or id(mask) not in fixed or not mask.is_cpu:
            return False
        lower = torch.ones(matrix.shape, dtype=torch.bool, device="cpu").tril()
        return matrix.is_floating_point() and torch.equal(fixed[id(mask)], lower)

    return {op for op in recording.operations if op.function is aten.where.self and is_mirror(*op.args)}


def _transposes(op: Operation) -> bool:
    return op.function is aten.transpose.int and op.result.ndim == 2 and (op.args[1] - op.args[2]) % 2 == 1


def _simplified(op: Operation, args: Any, kwargs: dict) -> Any:
    if op.function in (aten.view.default, aten._unsafe_view.default):
        return args[0].reshape(args[1])  # what is left out may change the strides
    if op.function is aten.where.self and (side := _uniform(args[0])) is not None:
        return args[1 if side else 2].to(op.result).expand(op.result.shape)
    if op.function is aten.bitwise_and.Tensor and False in map(_uniform, args):
        return torch.zeros(op.result.shape, dtype=op.result.dtype, device=op.result.device)
    if op.function is aten.mv.default and all(map(private.is_transformed, args)):
        return (args[0] * args[1]).sum(dim=1)  # BLAS would take each run's outer product in the gradient
    if op.function is aten.cholesky_solve.default and len(args) == 2 and not kwargs and _is_wide(args[0]):
        return _by_inverse_factor(*args)
    return op.function(*args, **kwargs)


def _is_wide(B: Tensor) -> bool:
    return B.is_floating_point() and B.shape[-1] > B.shape[-2]


def _by_inverse_factor(B: Tensor, L: Tensor) -> Tensor:
    """inv(L L') B. Products are several times as fast as solves, and the inverse has fewer columns than B.

    It is solved from X L = I, so that X (L Z) gives Z to about eps cond(L), as substitution does.
    """
    eye = torch.eye(L.shape[-1], dtype=L.dtype, device=L.device)
    transposed = torch.linalg.solve_triangular(L.mT, eye, upper=True)
    return (B.mT @ transposed @ transposed.mT).mT  # laid out by columns, like LAPACK's


def _uniform(mask: Tensor) -> bool | None:
    """The one value of a mask, if it has only one. What `vmap` has not batched is fixed for the job."""
    if private.is_transformed(mask) or not mask.is_cpu or mask.dtype != torch.bool:
        return None
    return bool(mask.all()) if mask.all() == mask.any() else None
