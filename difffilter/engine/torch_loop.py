"""The torch back end: the step under `vmap`, in a Python loop. Any device, any operation."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from difffilter._checks import has_values
from difffilter.engine import tape
from difffilter.engine.job import Job, Tensors, under_transforms
from difffilter.errors import InputError

# Below this many run-steps the autograd graph is small, and recomputing it would only cost time.
RECOMPUTE_ABOVE = 50_000
RECORD_ABOVE = 8  # steps; recording costs about as much as this many

_compiled: dict[str, Callable[..., Tensors]] = {}  # by the code of the recorded step


def run(job: Job, compiled: bool = False) -> tuple[Tensors, Tensors]:
    state, outputs = _loop(job, compiled)
    results = [*state, *outputs]
    if not any(t.requires_grad for t in results) or not has_values(state[0]):
        return state, outputs
    diverged = job.diverged(state)
    if not diverged.any():
        return state, outputs

    # A diverged run would put 0 * NaN into every shared gradient, so a healthy run takes its place.
    if diverged.all():
        healthy = [t.detach() for t in results]
    else:
        healthy_state, healthy_outputs = _loop(_with_stand_in(job, diverged), compiled)
        healthy = [*healthy_state, *healthy_outputs]
    merged = [
        torch.where(_pad_right(diverged, first.ndim), first.detach(), second)
        for first, second in zip(results, healthy, strict=True)
    ]
    return merged[: len(state)], merged[len(state) :]


def _pad_right(tensor: Tensor, axes: int) -> Tensor:
    return tensor.reshape(tensor.shape + (1,) * (axes - tensor.ndim))


def _with_stand_in(job: Job, diverged: Tensor) -> Job:
    donor = tuple((~diverged).nonzero()[0].tolist())

    def replace(tensor: Tensor) -> Tensor:
        index = tuple(i if size > 1 else 0 for i, size in zip(donor, tensor.shape, strict=False))
        return torch.where(_pad_right(diverged, tensor.ndim), tensor[index].detach(), tensor)

    return dataclasses.replace(
        job,
        constants=[replace(t) for t in job.constants],
        state=[replace(t) for t in job.state],
        inputs=[replace(t) for t in job.inputs],
    )


def _loop(job: Job, compiled: bool) -> tuple[Tensors, Tensors]:
    axes, carried = len(job.batch), len(job.state)

    def by_run(tensor: Tensor) -> Tensor:
        event = tensor.shape[axes:]
        return tensor.expand((*job.batch, *event)).reshape((job.runs, *event))

    shared = [math.prod(t.shape[:axes]) == 1 for t in job.constants]
    constants = [
        t.reshape(t.shape[axes:]) if one else by_run(t) for t, one in zip(job.constants, shared, strict=True)
    ]
    batched = torch.vmap(job.step, in_dims=([None if one else 0 for one in shared], 0, 0))

    def direct(arguments: Tensors) -> Tensors:
        try:
            state, outputs = batched(constants, list(arguments[:carried]), list(arguments[carried:]))
        except RuntimeError as error:
            if "vmap" not in str(error):
                raise
            raise InputError(
                "The step cannot be run on a batch. Build vectors with torch.stack, choose with torch.where, "
                f"and draw no random numbers in it. Torch says: {error}"
            ) from error
        return [*state, *outputs]

    state: Tensors = [by_run(t) for t in job.state]
    recorded = None
    if (compiled or job.steps > RECORD_ABOVE) and not under_transforms():
        recorded = tape.record(direct, [*state, *(by_run(t.select(axes, 0)) for t in job.inputs)])
    fixed = recorded.fixed if recorded else []
    step = (lambda *arguments: direct(arguments)) if recorded is None else recorded.replay
    if recorded and compiled:
        step = _compiled.setdefault(recorded.replay.code, torch.compile(recorded.replay, dynamic=False))

    def run_chunk(*tensors: Tensor) -> Tensors:
        """From the fixed tensors, the state and a chunk of the inputs, the state and the outputs."""
        own_fixed, rest = tensors[: len(fixed)], tensors[len(fixed) :]
        state, outputs = rest[:carried], []
        for sample in zip(*(by_run(t).unbind(1) for t in rest[carried:]), strict=True):
            results = step(*own_fixed, *(t.contiguous() for t in (*state, *sample)))
            state = results[:carried]
            outputs.append(results[carried:])
        return [*state, *(torch.stack(series, dim=1) for series in zip(*outputs, strict=True))]

    recompute = recorded and job.runs * job.steps > RECOMPUTE_ABOVE
    chunks = []
    for inputs in zip(*(t.split(math.isqrt(job.steps), dim=axes) for t in job.inputs), strict=True):
        tensors = (*fixed, *state, *inputs)
        results = _Recomputed.apply(run_chunk, *tensors) if recompute else run_chunk(*tensors)
        state = results[:carried]
        chunks.append(results[carried:])
    series = [torch.cat(pieces, dim=1) for pieces in zip(*chunks, strict=True)]
    return (
        [t.reshape((*job.batch, *t.shape[1:])) for t in state],
        [t.reshape((*job.batch, *t.shape[1:])) for t in series],
    )


class _Recomputed(torch.autograd.Function):
    """A checkpoint. Unlike torch's own, it keeps no graph at all, which for small tensors is most of it."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensors], *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.function = function
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        return tuple(function(*tensors))

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        higher_order = torch.is_grad_enabled()
        with torch.enable_grad():
            tensors = [t.view_as(t) for t in ctx.saved_tensors]  # new nodes, at which the graph is cut
            results = ctx.function(*tensors)
        pairs = [(r, g) for r, g in zip(results, given, strict=True) if g is not None and r.requires_grad]
        if not pairs:
            return (None,) * (1 + len(tensors))
        outputs, seeds = zip(*pairs, strict=True)
        wanted = [t for t in tensors if t.requires_grad]
        found = iter(
            torch.autograd.grad(outputs, wanted, seeds, create_graph=higher_order, allow_unused=True)
        )
        return None, *(next(found) if t.requires_grad else None for t in tensors)
