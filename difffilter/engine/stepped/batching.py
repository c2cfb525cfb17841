"""`torch.vmap`, extended to two common ways of writing a model that it refuses, and mended where it errs."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from difffilter import _trees as pytree
from difffilter.engine.dispatch import plain_indexing
from difffilter.engine.indexing import get_item, is_one_index, items_of
from difffilter.engine.job import Tensors

_MAKERS = {
    *("zeros", "ones", "empty", "full", "eye", "tensor", "clone", "diag"),
    *("zeros_like", "ones_like", "empty_like", "full_like", "new_zeros", "new_ones", "new_empty", "new_full"),
}


def vmap(function: Callable[[Tensors], Any], arguments: Tensors, in_dims: Sequence[int | None]) -> Any:
    """`function(arguments)` for each run, with the runs first. The last argument must be batched."""

    def leniently(arguments: Tensors) -> Any:
        with _Lenient(arguments[-1]):
            return function(arguments)

    try:
        return torch.vmap(function, (list(in_dims),))(list(arguments))
    except RuntimeError as error:
        if "vmap" not in str(error):
            raise
    return torch.vmap(leniently, (list(in_dims),))(list(arguments))


def runs_to_last(results: Any) -> Any:
    """In place of `out_dims=-1`, with which vmap fails on a result that is the same in every run."""
    return pytree.tree_map_only(Tensor, lambda tensor: tensor.movedim(0, -1), results)


class _Lenient(TorchFunctionMode):
    """Allows `F = torch.eye(2); F[0, 1] = x[0]`, and `table[i]` with a computed i. Both cost time."""

    def __init__(self, batched: Tensor) -> None:
        super().__init__()
        self._batched = batched

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__getitem__" and any(map(is_one_index, items_of(args[1]))):
            return get_item(*args)
        result = func(*args, **(kwargs or {}))
        if name in _MAKERS and result.is_floating_point():
            return result * self._batched.new_ones((), dtype=result.dtype)  # a copy for each run
        return result


class Mended(TorchFunctionMode):
    """Rewrites the calls that `vmap` gets wrong, or fails on."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__get__" and getattr(func.__self__, "__name__", "") == "data":
            return args[0].detach()  # .data would cut the graph of the innermost transform alone
        if name in ("__getitem__", "__setitem__"):
            func, args = plain_indexing(func, args)
        return _MENDED.get(name, func)(*args, **(kwargs or {}))


def _select_scatter(input: Tensor, src: Tensor, dim: int, index: int) -> Tensor:
    slices = list(input.unbind(dim))
    slices[index] = src.to(input.dtype)
    return torch.stack(slices, dim)


def _prelu(input: Tensor, weight: Tensor) -> Tensor:
    slopes = weight.reshape(-1, *[1] * (input.ndim - 2)) if weight.numel() > 1 else weight.reshape(())
    return torch.where(input > 0, input, slopes * input)


def _cholesky(input: Tensor, upper: bool = False) -> Tensor:
    """NaN where torch would raise. A replay leaves out torch's check, and the partial factor is finite."""
    factor, failed = torch.linalg.cholesky_ex(input, upper=upper)
    return torch.where(failed[..., None, None] != 0, math.nan, factor)


def _masked_fill(input: Tensor, mask: Tensor, value: Any) -> Tensor:
    """For a tensor as the value, vmap would loop over the runs, and say so on standard error."""
    if isinstance(value, Tensor):
        return torch.where(mask, value.to(input), input)
    return torch.masked_fill(input, mask, value)


def _conjugate(input: Tensor) -> Tensor:
    return torch.complex(input.real, -input.imag) if input.is_complex() else input  # in place of a lazy view


def _searchsorted(sorted_sequence: Tensor, input: Any, **options: Any) -> Tensor:
    """Stacking puts the runs first in memory, without which torch warns of a copy."""
    values = torch.stack([input])[0] if isinstance(input, Tensor) else input
    return torch.searchsorted(sorted_sequence, values, **options)


_MENDED: dict[str, Callable[..., Tensor]] = {
    "select_scatter": _select_scatter,
    "prelu": _prelu,
    "cholesky": _cholesky,
    "linalg_cholesky": _cholesky,
    "masked_fill": _masked_fill,
    "conj": _conjugate,
    "conj_physical": _conjugate,
    "searchsorted": _searchsorted,
}
