"""Gradients through a stretch of replayed samples.

A stretch comes in two versions with the same values. The one for first derivatives leaves out the paths that
the step marks as `stationary`. Only the backward pass knows whether more are wanted; it then runs the other.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from difffilter.engine.job import Tensors, own_dtype

Gradients = Sequence[Tensor | None]


class Versions(NamedTuple):
    any_order: Callable[..., Tensors]
    first_order: Callable[..., Tensors]


def recomputed(stretch: Versions, tensors: Tensors) -> Tensors:
    """The stretch's results. It is run again for their gradient."""
    return _Recomputed.apply(stretch, *tensors)


def kept(stretch: Versions, tensors: Tensors) -> Tensors:
    """The stretch's results, with the graph for their first derivatives."""
    return _Kept.apply(stretch, *(t.clone() for t in tensors))  # the caller may go on to overwrite its own


class _Recomputed(torch.autograd.Function):
    """A checkpoint. Unlike torch's own, it keeps no graph at all, which for small tensors is most of it."""

    @staticmethod
    def forward(ctx: Any, stretch: Versions, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.stretch = stretch
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        return tuple(stretch.first_order(*tensors))

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *_by_running_again(ctx.stretch, ctx.saved_tensors, given)


class _Kept(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stretch: Versions, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.stretch, ctx.leaves = stretch, [t.detach().requires_grad_(t.requires_grad) for t in tensors]
        ctx.set_materialize_grads(False)
        with torch.enable_grad():
            results = stretch.first_order(*ctx.leaves)
        ctx.save_for_backward(*tensors, *results)  # so autograd frees their graph when it frees its own
        copies = tuple(t.detach().clone() for t in results)
        ctx.mark_non_differentiable(*(c for c, t in zip(copies, results, strict=True) if not t.requires_grad))
        return copies

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, count = ctx.saved_tensors, len(ctx.leaves)
        if torch.is_grad_enabled():
            return None, *_by_running_again(ctx.stretch, saved[:count], given)
        return None, *_gradients(saved[count:], ctx.leaves, given, retain_graph=True)


def _by_running_again(stretch: Versions, saved: Tensors, given: Gradients) -> Gradients:
    higher_order = torch.is_grad_enabled()
    with torch.enable_grad(), own_dtype(saved[-1].device):
        tensors = [t.view_as(t) for t in saved]  # new nodes, at which the graph is cut
        results = (stretch.any_order if higher_order else stretch.first_order)(*tensors)
    return _gradients(results, tensors, given, create_graph=higher_order)


def _gradients(results: Tensors, tensors: Tensors, given: Gradients, **options: bool) -> Gradients:
    pairs = [(r, g) for r, g in zip(results, given, strict=True) if g is not None and r.requires_grad]
    if not pairs:
        return [None] * len(tensors)
    outputs, seeds = zip(*pairs, strict=True)
    wanted = [t for t in tensors if t.requires_grad]
    found = iter(torch.autograd.grad(outputs, wanted, seeds, allow_unused=True, **options))
    return [next(found) if t.requires_grad else None for t in tensors]
