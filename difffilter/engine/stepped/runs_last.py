"""Batching the operations of one run by giving every tensor a last axis for the runs.

`vmap` puts the runs first, so its kernels loop over one tiny matrix after another. With the runs last, every
operation works on long contiguous rows, and small products and solves become elementwise arithmetic.
The last axis has size 1 in a tensor that all runs share. An operation without a rule goes through `vmap`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from difffilter import _trees as pytree
from difffilter.engine.dispatch import tensors_in
from difffilter.engine.job import Tensors
from difffilter.engine.stepped.batching import runs_to_last
from difffilter.engine.stepped.tape import Recording, as_one_operation, stationary

aten = torch.ops.aten

SMALL_PRODUCT = 1000  # multiplications; past this, BLAS wins
SMALL_SOLVE = 4  # rows; past this, LAPACK's few calls win


def supports(recording: Recording) -> bool:
    """Whether `vmap` takes each operation that has no rule: it overwrites nothing, and omits no result.

    Complex numbers are left to `vmap` altogether: their real parts need the last axis.
    """
    if any(t.is_complex() for op in recording.operations for t in (*op.reads, *op.made)):
        return False
    return not any(
        op.changed or (isinstance(op.result, tuple | list) and any(item is None for item in op.result))
        for op in recording.operations
        if op.function not in _RULES
    )


def run(recording: Recording, arguments: Tensors) -> list[Tensor]:
    """The recorded function on batched `arguments`."""
    device = arguments[0].device  # a single number may be on the CPU, but not once it has an axis
    values = {key: (t if t.ndim else t.to(device))[..., None] for key, t in recording.outside().items()}
    values.update(zip(map(id, recording.arguments), arguments, strict=True))

    def batched(tensor: Tensor) -> Tensor:
        return values[id(tensor)]

    for op in recording.operations:
        args, kwargs = pytree.tree_map_only(Tensor, batched, (op.args, op.kwargs))
        result = NotImplemented
        if op.function is aten.mm.default and any(map(recording.is_identity, op.args)):
            result = args[1] if recording.is_identity(op.args[0]) else args[0]
        elif op.function in _RULES:
            result = _RULES[op.function](*args, **kwargs)
        elif torch.Tag.pointwise in op.function.tags or op.function in _ELEMENTWISE:
            result = op.function(*args, **kwargs)
        if result is NotImplemented:
            result = _under_vmap(op.function, args, kwargs)
        for own, new in zip(op.made, tensors_in(result), strict=True):
            values[id(own)] = new.to(own.dtype)
    return [batched(tensor) for tensor in recording.results]


def _under_vmap(function: Any, args: Any, kwargs: dict) -> Any:
    leaves, layout = pytree.tree_flatten((args, kwargs))
    axes = [-1 if isinstance(leaf, Tensor) and leaf.shape[-1] > 1 else None for leaf in leaves]
    leaves = [
        x[..., 0] if isinstance(x, Tensor) and not axis else x for x, axis in zip(leaves, axes, strict=True)
    ]

    def call(*leaves: Any) -> Any:
        args, kwargs = pytree.tree_unflatten(leaves, layout)
        return function(*args, **kwargs)

    if not any(axes):
        return pytree.tree_map_only(Tensor, lambda tensor: tensor[..., None], call(*leaves))
    return runs_to_last(torch.vmap(call, in_dims=tuple(axes))(*leaves))


def _axis(axis: int) -> int:
    return axis - 1 if axis < 0 else axis


def _with_axis(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, axis=0, *rest: NotImplemented if x.ndim == 1 else function(x, _axis(axis), *rest)


def _join(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def rule(tensors: Tensors, axis: int = 0) -> Tensor:
        if len({t.ndim for t in tensors}) > 1:  # torch.cat skips an empty vector
            tensors = [t for t in tensors if t.ndim > 2]
        runs = max(t.shape[-1] for t in tensors)
        return function(
            [t if t.shape[-1] == runs else t.expand(*t.shape[:-1], runs) for t in tensors], _axis(axis)
        )

    return rule


def _reduction(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def rule(x: Tensor, axes: Sequence[int] | None = None, keepdim: bool = False, **options: Any) -> Tensor:
        if x.ndim == 1:
            return x
        return function(x, [_axis(axis) for axis in axes or range(x.ndim - 1)], keepdim, **options)

    return rule


def _reshape(x: Tensor, shape: Sequence[int]) -> Tensor:
    return x.reshape(*shape, x.shape[-1]) if x.numel() else NotImplemented


def _squeeze(x: Tensor, axis: int) -> Tensor:
    return x if x.ndim == 1 else x.squeeze(_axis(axis))


def _transpose(x: Tensor, first: int, second: int) -> Tensor:
    return x if x.ndim == 1 else x.transpose(_axis(first), _axis(second))


def _padding(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda x, shape, axis, *rest: function(x, [*shape, x.shape[-1]], _axis(axis), *rest)


def _diagonal(x: Tensor, offset: int = 0, first: int = 0, second: int = 1) -> Tensor:
    return x.diagonal(offset, _axis(first), _axis(second)).transpose(-1, -2)


def _product(A: Tensor, B: Tensor) -> Tensor:
    """(n, k, runs) times (k, m, runs)"""
    if A.shape[-1] == 1:
        return (A[..., 0] @ B.flatten(1)).unflatten(1, B.shape[1:])
    if not 0 < A.shape[0] * A.shape[1] * B.shape[1] <= SMALL_PRODUCT:
        return (A.movedim(-1, 0) @ B.movedim(-1, 0)).movedim(0, -1)
    return as_one_operation(_small_product, A, B)


def _small_product(A: Tensor, B: Tensor) -> Any:
    if torch.compiler.is_compiling():
        return (A.unsqueeze(2) * B).sum(dim=1)
    return _SmallProduct.apply(A, B) if torch.is_grad_enabled() else _SmallProduct.multiply(A, B)


class _SmallProduct(torch.autograd.Function):
    """A sum of outer products, formed in place, so that no (n, k, m, runs) tensor is ever written."""

    @staticmethod
    def multiply(A: Tensor, B: Tensor) -> Tensor:
        columns, rows = A.unsqueeze(2).unbind(1), B.unbind()
        product = columns[0] * rows[0]
        for column, row in zip(columns[1:], rows[1:], strict=True):
            product.addcmul_(column, row)
        return product

    @staticmethod
    def forward(ctx: Any, A: Tensor, B: Tensor) -> Tensor:
        ctx.save_for_backward(A, B)
        return _SmallProduct.multiply(A, B)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        A, B = ctx.saved_tensors
        return (
            _small_product(gradient, B.transpose(0, 1)) if ctx.needs_input_grad[0] else None,
            _small_product(A.transpose(0, 1), gradient) if ctx.needs_input_grad[1] else None,
        )


def _small(matrix: Tensor) -> bool:
    return matrix.ndim == 3 and 0 < len(matrix) <= SMALL_SOLVE


def _cholesky(A: Tensor, upper: bool = False, check_errors: bool = False) -> Any:
    if upper or not _small(A):
        return NotImplemented
    skew = A.transpose(0, 1) - A
    entries = [row.unbind() for row in A.add(skew - skew.detach(), alpha=0.5)]  # torch's symmetric derivative
    zero = torch.zeros_like(entries[0][0].detach())
    L = [[zero] * len(A) for _ in entries]
    for i in range(len(A)):
        for j in range(i + 1):
            rest = entries[i][j]
            for k in range(j):
                rest = rest - L[i][k] * L[j][k]
            L[i][j] = rest.sqrt() if i == j else rest / L[j][j]
    return torch.stack([entry for row in L for entry in row]).reshape(A.shape), ~(L[-1][-1] > 0)


def _substitute(T: Tensor, B: Tensor, upper: bool, left: bool = True, unitriangular: bool = False) -> Tensor:
    if not left or unitriangular or not _small(T) or B.ndim != 3:
        return NotImplemented
    n = len(T)
    entries, rows = T.flatten(0, 1).unbind(), list(B.unbind())
    order = list(range(n))[:: -1 if upper else 1]
    for done, i in enumerate(order):
        for k in order[:done]:
            rows[i] = rows[i] - entries[i * n + k] * rows[k]
        rows[i] = rows[i] / entries[i * n + i]
    return torch.stack(torch.broadcast_tensors(*rows))


def _cholesky_solve(B: Tensor, L: Tensor, upper: bool = False) -> Tensor:
    if upper or not _small(L) or B.ndim != 3:
        return NotImplemented
    return _substitute(L.transpose(0, 1), _substitute(L, B, upper=False), upper=True)


_ELEMENTWISE = {aten.detach.default, aten.alias.default, aten._to_copy.default, aten.clone.default}

_RULES: dict[Any, Callable[..., Any]] = {
    stationary: stationary,
    aten.view.default: _reshape,
    aten._unsafe_view.default: _reshape,
    aten.expand.default: lambda x, shape, implicit=False: x.expand(*shape, -1),
    aten.unsqueeze.default: lambda x, axis: x.unsqueeze(_axis(axis)),
    aten.squeeze.dim: _squeeze,
    aten.squeeze_.dim: _squeeze,
    aten.t.default: lambda x: x.transpose(0, 1) if x.ndim == 3 else x,
    aten.transpose.int: _transpose,
    aten.permute.default: lambda x, axes: x.permute(*map(_axis, axes), -1),
    aten.select.int: _with_axis(aten.select.int),
    aten.slice.Tensor: _with_axis(aten.slice.Tensor),
    aten.unbind.int: _with_axis(aten.unbind.int),
    aten.diagonal.default: _diagonal,
    aten.select_backward.default: _padding(aten.select_backward.default),
    aten.slice_backward.default: _padding(aten.slice_backward.default),
    aten.cat.default: _join(torch.cat),
    aten.stack.default: _join(torch.stack),
    aten.sum.default: _reduction(torch.sum),
    aten.sum.dim_IntList: _reduction(torch.sum),
    aten.amax.default: _reduction(torch.amax),
    aten.mm.default: _product,
    aten.mv.default: lambda A, x: (A * x).sum(dim=1),
    aten.dot.default: lambda a, b: (a * b).sum(dim=0),
    aten.linalg_cholesky_ex.default: _cholesky,
    aten.linalg_solve_triangular.default: _substitute,
    aten.cholesky_solve.default: _cholesky_solve,
}
