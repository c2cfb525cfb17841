"""The gradient of a loss that leaves NaN out, as `torch.nanmean((out.mean - run.truth) ** 2)` does.

Such a loss gives the samples that it leaves out a gradient of zero, and autograd then multiplies that zero by
their NaN. Here zero times anything is zero, so those samples add nothing and all others keep their share.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from difffilter._lab import DispatchMode


class _ZeroWins(DispatchMode):
    def __torch_dispatch__(self, operation: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        result = operation(*args, **(kwargs or {}))
        name = operation.overloadpacket.__name__
        if name == "mul":
            factors = args[:2]
        elif name == "div" or (name.endswith("_backward") and _same_shape(args[0], result)):
            factors = args[:1]  # the gradient comes first
        else:
            return result
        for factor in factors:
            result = result.masked_fill(result.isnan() & (factor == 0), 0)
        return result


def _same_shape(a: Any, b: Any) -> bool:
    return isinstance(a, Tensor) and isinstance(b, Tensor) and a.shape == b.shape


class _WithSlope(torch.autograd.Function):
    """A zero for each run, whose gradient in `series`, (runs, ...), is `slope`."""

    @staticmethod
    def forward(context: Any, series: Tensor, slope: Tensor) -> Tensor:
        context.slope = slope
        return series.new_zeros(len(series))

    @staticmethod
    def backward(context: Any, weights: Tensor) -> tuple[Tensor, None]:
        weights = weights.reshape(-1, *[1] * (context.slope.ndim - 1))
        return (weights * context.slope).where(weights != 0, 0), None  # a run that failed has no weight


def ignoring_nan(losses: Callable[[dict[str, Tensor]], Tensor], out: dict[str, Tensor]) -> Tensor:
    """`losses(out)`, a number for each run from series of shape (runs, time, ...), with that gradient."""
    fixed = {name: series.detach() for name, series in out.items()}
    leaves = {name: out[name].detach().requires_grad_() for name in out if out[name].requires_grad}
    total = losses(fixed | leaves).sum()
    values = losses(fixed)  # keeps the gradient in any other weights that the function reads
    if not leaves or not total.requires_grad:
        return values
    with _ZeroWins():
        slopes = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
    for name, slope in zip(leaves, slopes, strict=True):
        values = values + _WithSlope.apply(out[name], slope)
    return values
